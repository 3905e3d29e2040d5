"""The settings and the record of one solve, and the one place that drives a PETSc KSP."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from stoc_dolfinx._linalg.garbage import PythonContext
from stoc_dolfinx._linalg.options import configure
from stoc_dolfinx._linalg.separated import Separated
from stoc_dolfinx._linalg.shifted import reason_name
from stoc_dolfinx._parallel import stop_if_interrupted

ArrayMap = Callable[[np.ndarray, np.ndarray], None]
"""A linear map on flat local arrays: it reads the first and fills the second."""

_QUIET_SECONDS = 3.0


@dataclass
class Iterate:
    """A state, adjoint and control on the unknowns of a `System`."""

    y: Separated
    z: Separated
    u: Separated


@dataclass
class Run:
    """What the user asked of a solve, and what has happened so far.

    Attributes:
        failure: Why the solve failed, or None.
        residuals: Relative residuals, one per iteration and one for the start of each Krylov run.
    """

    comm: MPI.Comm
    rtol: float = 1e-8
    max_iterations: int | None = None
    progress: bool | None = False
    method: str = ""
    iterations: int = 0
    failure: str | None = None
    residuals: list[float] = field(default_factory=list)
    timings: dict[str, float] = field(default_factory=dict)
    started: float = field(default_factory=time.perf_counter)
    _last_report: float = 0.0

    @property
    def accuracy(self) -> float:
        """The relative error of the control, in L², that the stopping tests allow."""
        return min(100 * self.rtol, np.sqrt(self.rtol))

    def remaining(self, default: int) -> int:
        """How many more iterations may be taken, if the user's limit or `default` holds."""
        return default if self.max_iterations is None else self.max_iterations - self.iterations

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Add the block's time to `timings`."""
        start = time.perf_counter()
        try:
            yield
        finally:
            self.timings[name] = self.timings.get(name, 0.0) + time.perf_counter() - start

    def report(self, text: str) -> None:
        """Print on rank 0: always, never, or by default once a second if the solve is long."""
        elapsed = time.perf_counter() - self.started
        due = elapsed > max(_QUIET_SECONDS, self._last_report + 1)
        if self.comm.rank == 0 and (self.progress or (self.progress is None and due)):
            print(f"[{elapsed:6.1f} s] {self.method}: {text}", file=sys.stderr, flush=True)
            self._last_report = elapsed

    def krylov(
        self,
        kind: str,
        operator: PETSc.Mat | ArrayMap,
        preconditioner: ArrayMap,
        rhs: np.ndarray,
        target: Callable[[np.ndarray], float],
        *,
        first_check: float = 0.0,
        restart: int = 30,
        reorthogonalize: bool = True,
        limit: int = 2000,
        on_residual: Callable[[float, float], None] | None = None,
    ) -> tuple[np.ndarray, str | None]:
        """Solve from zero, until the residual norm is at most `target(x)`.

        Args:
            kind: The KSP type.
            operator: The matrix, or its action.
            preconditioner: The action of an approximate inverse.
            rhs: The local right-hand side.
            target: The residual norm that is good enough for the iterate x.
            first_check: The iterate is first formed when the residual has fallen by this factor.
            restart: The restart length of GMRES.
            reorthogonalize: Whether GMRES orthogonalizes twice, as long runs need.
            limit: The limit on iterations, unless the user set one.
            on_residual: Told the residual and the latest target before each iteration.

        Returns:
            The last iterate, and PETSc's reason if it did not converge.
        """
        errors: list[BaseException] = []
        b = PETSc.Vec().createWithArray(rhs.reshape(-1), (rhs.size, None), comm=self.comm)
        solution = np.zeros(rhs.size)
        x = PETSc.Vec().createWithArray(solution, b.getSizes(), comm=self.comm)
        formed = PETSc.Vec().createWithArray(np.empty(rhs.size), b.getSizes(), comm=self.comm)
        if not isinstance(operator, PETSc.Mat):
            sizes = (b.getSizes(), b.getSizes())
            operator = PETSc.Mat().createPython(sizes, Callback(operator, errors), comm=self.comm)
            operator.setUp()
        ksp = PETSc.KSP().create(self.comm)
        ksp.setOperators(operator)
        ksp.setType(kind)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(Callback(preconditioner, errors))
        ksp.setTolerances(max_it=max(self.remaining(limit), 0))
        if kind == "fgmres":
            ksp.setGMRESRestart(restart)
        refinement = "refine_always" if reorthogonalize else "refine_never"
        configure(ksp, "", {"ksp_gmres_cgs_refinement_type": refinement})
        # The stopping tests of all but MINRES are written for the true residual.
        if kind != "minres" and ksp.getType() != "minres":
            if ksp.getType() not in ("cg", "fcg"):
                ksp.setPCSide(PETSc.PC.Side.RIGHT)
            ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        first, goal, done, recorded = 0.0, 0.0, self.iterations, -1

        def test(ksp: PETSc.KSP, iteration: int, norm: float) -> Any:
            nonlocal first, goal, recorded
            reasons = PETSc.KSP.ConvergedReason
            if recorded < 0:
                first = norm
            if errors or not np.isfinite(norm):
                return reasons.DIVERGED_NANORINF
            if iteration > recorded:
                recorded = iteration
                self.residuals.append(norm / first if first else 0.0)
                self.report(f"iteration {done + iteration}, residual {self.residuals[-1]:.2e}")
            try:
                stop_if_interrupted(self.comm)
                if iteration == 0 or norm <= goal:
                    is_formed = iteration == 0 or ksp.getType() in ("cg", "fcg", "minres")
                    goal = target((x if is_formed else ksp.buildSolution(formed)).array_r)
                    if norm <= goal:
                        return reasons.CONVERGED_ATOL
                if iteration == 0:
                    goal = max(goal, first_check * norm)
            except BaseException as error:
                errors.append(error)
                return reasons.DIVERGED_NANORINF
            if on_residual is not None:
                on_residual(norm, goal)
            return reasons.ITERATING

        ksp.setConvergenceTest(test)
        try:
            ksp.solve(b, x)
            self.iterations += ksp.getIterationNumber()
            reason = ksp.getConvergedReason()
        finally:
            ksp.destroy()
        if errors:
            raise errors.pop()
        return solution.reshape(rhs.shape), reason_name(reason) if reason < 0 else None

    def fail(self, reason: str) -> None:
        """Record that a Krylov method gave up."""
        self.failure = (
            f"{self.method} did not converge in {self.iterations} iterations ({reason}); the "
            f"relative residual is {self.residuals[-1] if self.residuals else np.nan:.2e}. Raise "
            "max_iterations, rtol or the regularization, or try another method"
        )


class Callback(PythonContext):
    """A Python matrix or preconditioner that keeps its exceptions away from PETSc's C stack."""

    def __init__(self, action: ArrayMap, errors: list[BaseException]) -> None:
        self.action, self.errors = action, errors

    def apply(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if not self.errors:
            try:
                self.action(x.array_r, y.array)
            except BaseException as error:
                self.errors.append(error)
        if self.errors:
            x.copy(y)

    mult = apply
