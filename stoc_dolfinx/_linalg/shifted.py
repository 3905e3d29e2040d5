"""Solvers for A + s·M on one communicator, set up once per shift s."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from petsc4py import PETSc

from stoc_dolfinx._errors import ConvergenceError, ProblemError
from stoc_dolfinx._linalg.options import configure
from stoc_dolfinx._linalg.spatial import SpatialMatrix

FACTORIZATIONS = ("lu", "cholesky", "redundant")
TIGHTEST = 1e-13
_MUMPS_ORDERING, _MINIMUM_FILL = 7, 2


@dataclass(frozen=True)
class Strategy:
    """How to solve.

    Attributes:
        preconditioner: A factorization, or what preconditions a Krylov method.
        package: The PETSc package that factors.
        definite: Whether A + s·M is symmetric positive definite for s > 0.
        prefix: The prefix of the options that override all this.
        budget: The bytes that kept solvers may take.
        blocks_by_mumps: Whether `solve` has factors of its own, by MUMPS. In 2D it factors five
            times faster than PETSc and solves blocks as fast, but takes twice as long in a sweep.
    """

    preconditioner: Literal["factor", "multigrid", "jacobi"]
    package: str
    definite: bool
    prefix: str
    budget: float
    blocks_by_mumps: bool


class ShiftedSolvers:
    """PETSc solvers for A + s·M, kept as far as the memory budget goes."""

    def __init__(self, A: SpatialMatrix, M: SpatialMatrix, strategy: Strategy) -> None:
        self.A, self.M, self.strategy = A, M, strategy
        self._kept: dict[tuple[float, bool, bool], PETSc.KSP] = {}
        self._bytes = 0.0
        self._rhs, self._solution = M.mat.createVecs()
        self._product = self._rhs.duplicate()

    def solve(self, shift: float, rhs: np.ndarray, transpose: bool, tolerance: float) -> np.ndarray:
        """The solutions for a block of right-hand sides."""
        solutions = np.empty(rhs.shape)
        if self.strategy.blocks_by_mumps and len(rhs) and (shift, False, False) not in self._kept:
            columns = [
                PETSc.Mat().createDense(rhs.shape[::-1], array=rows.ravel(), comm=self.M.comm)
                for rows in (rhs, solutions)
            ]
            self._ksp(shift, False, True).matSolve(*columns)
            return solutions
        solve = self._solver(shift, transpose, tolerance)
        for k, vector in enumerate(rhs):
            self._rhs.array[:] = vector
            solve(self._rhs, self._solution)
            solutions[k] = self._solution.array_r
        return solutions

    def march(
        self,
        steps: np.ndarray,
        array: np.ndarray,
        carry: np.ndarray,
        transpose: bool,
        tolerance: float,
    ) -> None:
        """Overwrite the rows f_k of `array` with the solutions x_k of a two-term recursion.

        With (s, b, p, q) = steps[k], it solves (A + s M) x_k = r_k = (f_k − carry)/b and then
        sets carry = p M x_k + q r_k. As A x_k = r_k − s M x_k, no product with A is needed.
        """
        current, solve = None, None
        for (shift, divisor, of_mass, of_rhs), row in zip(steps.tolist(), array, strict=True):
            if solve is None or shift != current:
                current, solve = shift, self._solver(shift, transpose, tolerance)
            rhs = self._rhs.array
            np.subtract(row, carry, out=rhs)
            rhs /= divisor
            solve(self._rhs, self._solution)
            row[:] = self._solution.array_r
            self.M.mat.mult(self._solution, self._product)
            self._product.axpby(of_rhs, of_mass, self._rhs)
            carry[:] = self._product.array_r

    def _solver(
        self, shift: float, transpose: bool, tolerance: float
    ) -> Callable[[PETSc.Vec, PETSc.Vec], None]:
        transpose = transpose and not self.A.symmetric
        # A factorization serves the transpose too.
        transposed = transpose and self.strategy.preconditioner != "factor"
        ksp = self._ksp(shift, transposed, False)
        run = ksp.solveTranspose if transpose and not transposed else ksp.solve
        if ksp.getType() == "preonly":
            return run
        ksp.setTolerances(rtol=min(ksp.getAttr("loosest"), max(tolerance, TIGHTEST)))

        def checked(rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
            run(rhs, solution)
            if (reason := ksp.getConvergedReason()) < 0:
                raise ConvergenceError(
                    f"the {self.strategy.prefix[:-1]} solver ({ksp.getType()} with "
                    f"{ksp.getPC().getType()}) failed: {reason_name(reason)}. Try "
                    f"petsc_options={{'{self.strategy.prefix}pc_type': 'lu'}}"
                )

        return checked

    def _ksp(self, shift: float, transpose: bool, for_blocks: bool) -> PETSc.KSP:
        key = (shift, transpose, for_blocks)
        ksp = self._kept.get(key)
        if ksp is None:
            ksp = self._create(*key)
            self._bytes += self._size(ksp)
            if self._bytes < self.strategy.budget or not self._kept:
                self._kept[key] = ksp
        return ksp

    def _create(self, shift: float, transpose: bool, for_blocks: bool) -> PETSc.KSP:
        strategy = self.strategy
        mat = (self.A.T if transpose else self.A).mat.copy()
        mat.axpy(shift, self.M.mat)
        mat.setOption(PETSc.Mat.Option.SYMMETRIC, self.A.symmetric)
        if strategy.definite:
            mat.setOption(PETSc.Mat.Option.SPD, True)
        ksp = PETSc.KSP().create(self.M.comm)
        ksp.setOperators(mat)
        pc = ksp.getPC()
        if strategy.preconditioner == "factor":
            ksp.setType("preonly")
            use_cholesky = strategy.definite and strategy.package != "superlu_dist"
            pc.setType("cholesky" if use_cholesky else "lu")
            pc.setFactorSolverType("mumps" if for_blocks else strategy.package)
            if for_blocks:
                pc.setFactorSetUpSolverType()
                pc.getFactorMatrix().setMumpsIcntl(_MUMPS_ORDERING, _MINIMUM_FILL)
            elif strategy.package == "petsc":
                # PETSc's test for zero pivots is absolute, and would depend on the units.
                pc.setFactorOrdering("nd")
                pc.setFactorPivot(zeropivot=0.0)
        else:
            ksp.setType("cg" if strategy.definite else "gmres")
            ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
            ksp.setTolerances(rtol=0.1, atol=0.0, max_it=2000)
            multigrid = "hypre" if PETSc.Sys.hasExternalPackage("hypre") else "gamg"
            pc.setType("jacobi" if strategy.preconditioner == "jacobi" else multigrid)
        configure(ksp, strategy.prefix)
        ksp.setAttr("loosest", ksp.getTolerances()[0])
        if ksp.getType() == "preonly" and pc.getType() not in FACTORIZATIONS:
            raise ProblemError(
                f"petsc_options: {strategy.prefix}ksp_type preonly needs an exact factorization, "
                f"which {pc.getType()} is not"
            )
        try:
            ksp.setUp()
        except PETSc.Error as error:
            raise ProblemError(
                f"petsc_options: PETSc cannot set up the {strategy.prefix[:-1]} solver: {error}"
            ) from error
        if pc.getFailedReason():
            raise ConvergenceError(
                "the matrix of a time step is singular. Shorter steps cure this where the "
                "reaction or a Robin coefficient is negative"
            )
        return ksp

    @staticmethod
    def _size(ksp: PETSc.KSP) -> float:
        """A rough count of the bytes that a solver holds."""
        entries = 3 * ksp.getOperators()[0].getInfo()["nz_used"]
        if ksp.getPC().getType() in ("lu", "cholesky"):
            entries = max(entries, ksp.getPC().getFactorMatrix().getInfo()["nz_used"])
        return 16 * ksp.comm.tompi4py().allreduce(entries) / ksp.comm.size


def reason_name(reason: int) -> str:
    """PETSc's name for a KSP convergence reason."""
    names = vars(PETSc.KSP.ConvergedReason)
    return next((name for name, code in names.items() if code == reason), str(reason))
