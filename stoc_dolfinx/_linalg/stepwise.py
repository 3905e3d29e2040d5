"""Solves with matrices that change from step to step, of which none is kept."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from stoc_dolfinx import _costs as costs
from stoc_dolfinx._errors import ConvergenceError
from stoc_dolfinx._linalg.dynamics import blocks_of
from stoc_dolfinx._linalg.options import configure
from stoc_dolfinx._linalg.pencil import Pencil, parallel_package
from stoc_dolfinx._linalg.shifted import TIGHTEST, preconditioner_options, reason_name
from stoc_dolfinx._linalg.spatial import SpatialMatrix
from stoc_dolfinx._parallel import stop_if_interrupted

# An earlier step's preconditioner serves until it takes this many times its first iterations.
_STALE, _FEW_ITERATIONS = 2, 6
_MOST_ITERATIONS = 1000


class Pattern:
    """A sparsity pattern, in which a matrix is the array of this rank's entries."""

    def __init__(self, matrices: Sequence[SpatialMatrix]) -> None:
        self.comm, self.mat = matrices[0].comm, matrices[0].mat.duplicate()
        for matrix in matrices[1:]:
            self.mat.axpy(
                1.0, matrix.mat.duplicate(), PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN
            )
        self.starts, self.columns, _ = self.mat.getValuesCSR()
        self.rows = np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))
        self.is_diagonal = self.rows + self.mat.getOwnershipRange()[0] == self.columns

    def entries(self, matrix: SpatialMatrix) -> np.ndarray:
        """Those of a matrix whose pattern is within this one."""
        self.mat.zeroEntries()
        self.mat.axpy(1.0, matrix.mat, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        return self.mat.getValuesCSR()[2]

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The positions of some entries, given by local row and global column."""
        width = np.int64(self.mat.getSize()[1])
        return np.searchsorted(self.rows * width + self.columns, rows * width + columns)

    def fill(self, entries: np.ndarray, mat: PETSc.Mat) -> PETSc.Mat:
        """Write them into a duplicate of `self.mat`."""
        mat.setValuesCSR(self.starts, self.columns, entries)
        mat.assemble()
        return mat

    def matrix(self, entries: np.ndarray) -> SpatialMatrix:
        """A new matrix with these entries."""
        return SpatialMatrix(self.fill(entries, self.mat.duplicate()), self.comm)


def step_solver(pencil: Pencil, shifts: np.ndarray, tolerance: float) -> costs.SpatialSolver:
    """The cheapest preconditioner. An earlier step's factorization takes a few iterations."""
    shift, sizes = float(np.median(shifts)), pencil.sizes
    best = pencil.choose([shift], _FEW_ITERATIONS * len(shifts), blocks=False)
    condition = 1 + pencil.eigenvalue_scale / shift
    incomplete = sizes.iterative_solvers(condition, tolerance)[0]
    return incomplete if incomplete.solve < _FEW_ITERATIONS * best.solve else best


class StepSolver:
    """GMRES on one step's matrix at a time, preconditioned by that of a recent step.

    Args:
        pattern: That of each block.
        count: The rows of a step, so that its matrix has count² blocks.
        solver: What the cost model picks for a like matrix.
    """

    def __init__(self, pattern: Pattern, count: int, solver: costs.SpatialSolver) -> None:
        self.comm, size, width = pattern.comm, len(pattern.starts) - 1, pattern.mat.getSize()[1]
        i, j, entry = np.indices((count, count, len(pattern.columns))).reshape(3, -1)
        places = (count * pattern.rows[entry] + i, count * pattern.columns[entry] + j)
        numbered = sp.csr_array((np.arange(len(i)) + 1.0, places), (count * size, count * width))
        self._mat = SpatialMatrix.from_rows(self.comm, numbered, count * size).mat
        *self._layout, order = self._mat.getValuesCSR()
        self._order, self._vectors = order.astype(int) - 1, self._mat.createVecs()
        self._ksp = ksp = PETSc.KSP().create(self.comm)
        ksp.setOperators(self._mat)
        ksp.setType("gmres")
        package = "petsc" if solver.kind == "petsc" else parallel_package()
        self._defaults = preconditioner_options(solver.kind, False, self.comm.size)
        if solver.factors:
            # Each rank factors a small matrix whole, as distributed triangular solves are slower.
            inner = "redundant_" if solver.gathered else ""
            self._defaults = {
                "pc_type": "redundant",
                f"{inner}pc_type": "lu",
                f"{inner}pc_factor_mat_solver_type": package,
                f"{inner}pc_factor_zeropivot": 0.0,
            }
        self._is_cheap, self._first, self._latest = solver.kind == "incomplete", 0, 0

    def update(self, blocks: np.ndarray) -> None:
        """Take the entries of a new matrix, of shape (count, count, entries)."""
        self._mat.setValuesCSR(*self._layout, blocks.ravel()[self._order])
        self._mat.assemble()
        if self._defaults:
            configure(self._ksp, "step_", self._defaults, self._set_up)
            self._defaults = {}
        if self._is_cheap or self._latest > max(_STALE * self._first, _FEW_ITERATIONS):
            self._first = 0

    def _set_up(self) -> None:
        self._ksp.setUp()
        self._ksp.setUpOnBlocks()

    def solve(self, rhs: np.ndarray, tolerance: float, transpose: bool = False) -> np.ndarray:
        """The solution for the rows of one step."""
        ksp, (x, b) = self._ksp, self._vectors
        b.array[:] = rhs.T.ravel()
        while True:
            is_fresh = self._first == 0
            limit = _MOST_ITERATIONS if is_fresh else _STALE**2 * max(self._first, _FEW_ITERATIONS)
            ksp.getPC().setReusePreconditioner(not is_fresh)
            ksp.setTolerances(rtol=max(tolerance, TIGHTEST), atol=0.0, max_it=limit)
            (ksp.solveTranspose if transpose else ksp.solve)(b, x)
            self._latest = max(ksp.getIterationNumber(), 1)
            if (reason := ksp.getConvergedReason()) > 0:
                self._first = self._first or self._latest
                return x.array_r.reshape(-1, len(rhs)).T.copy()
            self._first = 0
            if is_fresh:
                raise ConvergenceError(
                    f"the solver of a time step failed: {reason_name(reason)}. Shorter steps or "
                    "petsc_options={'step_pc_type': 'lu'} may cure it"
                )


class VaryingSweeps:
    """`Sweeps` for a block lower bidiagonal Σ T_i ⊗ X_i with any number of terms."""

    def __init__(
        self, pencil: Pencil, terms: Sequence[tuple[Any, Any]], shifts: np.ndarray
    ) -> None:
        self.pencil, self._terms, self._count = pencil, terms, terms[0][0].shape[0] // len(shifts)
        self.solver = step_solver(pencil, shifts, 1e-10)
        self.seconds = _FEW_ITERATIONS * pencil.sizes.sweep(self.solver, len(shifts))

    @cached_property
    def _parts(self) -> tuple[Any, ...]:
        pattern = Pattern([matrix for _, matrix in self._terms])
        entries = np.array([pattern.entries(matrix) for _, matrix in self._terms])
        own, below = (
            np.stack([blocks_of(temporal, self._count, offset) for temporal, _ in self._terms], -1)
            for offset in (0, 1)
        )
        return pattern, entries, own, below[:, :, -1], StepSolver(pattern, self._count, self.solver)

    def forward(self, array: np.ndarray, tolerance: float = TIGHTEST) -> np.ndarray:
        """Apply the inverse in place, and return the array."""
        return self._sweep(array, tolerance, transpose=False)

    def backward(self, array: np.ndarray, tolerance: float = TIGHTEST) -> np.ndarray:
        """Apply the inverse of the transpose in place, and return the array."""
        return self._sweep(array, tolerance, transpose=True)

    def _sweep(self, array: np.ndarray, tolerance: float, transpose: bool) -> np.ndarray:
        pattern, entries, own, below, solver = self._parts
        steps, (source, product) = (
            array.reshape(len(own), self._count, -1),
            pattern.mat.createVecs(),
        )
        for k in reversed(range(len(own))) if transpose else range(len(own)):
            stop_if_interrupted(pattern.comm)
            # below[k] takes the last row of step k to the rows of step k + 1.
            for i, weights in enumerate(below[k] if transpose else below[k - 1]):
                if weights.any():
                    mat = pattern.fill(weights @ entries, pattern.mat)
                    source.array[:] = steps[k + 1, i] if transpose else steps[k - 1, -1]
                    (mat.multTranspose if transpose else mat.mult)(source, product)
                    steps[k, -1 if transpose else i] -= product.array_r
            solver.update(own[k] @ entries)
            steps[k] = solver.solve(steps[k], tolerance, transpose)
        return array
