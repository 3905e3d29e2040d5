"""Which methods fit a problem and the machine, and which of them `"auto"` runs."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from stoc_dolfinx._discretization.system import System
from stoc_dolfinx._errors import ProblemError
from stoc_dolfinx._linalg.options import option
from stoc_dolfinx._solvers.capacity import refusal
from stoc_dolfinx._solvers.direct import solve_direct
from stoc_dolfinx._solvers.guess import Guess
from stoc_dolfinx._solvers.krylov import solve_gmres, solve_minres, solve_schur
from stoc_dolfinx._solvers.lowrank import solve_lowrank
from stoc_dolfinx._solvers.run import Iterate, Run

METHODS = ("auto", "gmres", "minres", "schur", "direct", "lowrank")

_FULL_RANK: dict[str, Callable[[System, Run, np.ndarray | None], Iterate]] = {
    "gmres": solve_gmres,
    "minres": solve_minres,
    "schur": solve_schur,
    "direct": solve_direct,
}
_LARGEST_RANK = 600


def require_fit(system: System, method: str, bounded: bool) -> None:
    """Raise, with the reason, if a named method cannot solve the problem."""
    reason = None
    if bounded:
        if method in ("lowrank", "schur"):
            reason = "it cannot hold bounds"
        elif method == "minres":
            reason = "with bounds, the Newton steps need a residual that MINRES does not measure"
    elif method == "minres" and not system.acts_everywhere:
        reason = (
            "its preconditioner needs a continuous DistributedControl on the whole domain that "
            "switches at every step"
        )
    elif method == "schur" and not system.terminal_only:
        reason = "it needs an objective of Terminal terms only"
    if reason:
        raise ProblemError(f"method {method!r} does not fit this problem: {reason}. Use 'auto'")


def solve_unconstrained(system: System, run: Run, method: str, guess: Guess | None) -> Iterate:
    """Run a named method, or the fastest that fits, with a full-rank one behind low rank."""
    full_rank = "schur" if system.terminal_only else "gmres"
    seed = guess.spatial_factors() if guess is not None and method in ("auto", "lowrank") else None
    if method == "lowrank":
        run.method = method
        return solve_lowrank(system, run, seed, _LARGEST_RANK)
    if method == "auto":
        too_large = refusal(system.problem, full_rank)
        rank = _LARGEST_RANK if too_large else _rank_that_pays(system)
        if rank:
            run.method = "lowrank"
            iterate = solve_lowrank(system, run, seed, rank)
            if not run.failure or too_large or run.remaining(1) <= 0:
                return iterate
            run.report("the rank grows, so a full-rank method takes over")
            run.failure = None
        if too_large:
            raise ProblemError(too_large)
        method = full_rank
    run.method = method
    adjoint = None if guess is None or method == "direct" else guess.adjoint()
    return _FULL_RANK[method](system, run, adjoint)


def _rank_that_pays(system: System) -> int:
    """The rank up to which the low-rank method beats sweeps, or 0 if it is not worth trying."""
    K, dofs = system.grid.K, system.M.shape[0]
    # Options for the Krylov method show that the user expects one to run.
    if option("ksp_type") is not None or not (system.g.is_low_rank and system.h.is_low_rank):
        return 0
    rank = min(3 * K if system.pencil.is_direct else 6 * K, dofs // 3, 150)
    if not (system.A.symmetric and (system.terminal_only or system.decouples)):
        # Each round then runs a Riccati recursion, at r³ per step.
        rank = min(rank, int((60 * dofs) ** (1 / 3)))
    return rank if rank >= 30 + 2 * (system.g.rank + system.h.rank) else 0
