"""GMRES and MINRES on the MatNest L, and GMRES on its terminal Schur complement.

Write r for the residual of the adjoint equation at an iterate that satisfies the other two.
Duality gives λ‖u − u*‖² ≤ ‖r‖² in the norm of D⁻¹. So the methods stop once that norm is at most
`accuracy`·√λ‖u‖, a test that knows neither units nor the size of λ.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from stoc_dolfinx._discretization.system import System
from stoc_dolfinx._linalg.kronecker import nest
from stoc_dolfinx._linalg.memory import available_bytes
from stoc_dolfinx._linalg.separated import Separated
from stoc_dolfinx._linalg.shifted import TIGHTEST
from stoc_dolfinx._parallel import dot
from stoc_dolfinx._solvers.preconditioners import BlockDiagonalPreconditioner, SweepPreconditioner
from stoc_dolfinx._solvers.run import Iterate, Run

_ROUND_OFF = 1e-14
_REFINEMENTS = 4


def iterate_of(system: System, y: np.ndarray, z: np.ndarray) -> Iterate:
    """The iterate with the control that belongs to z."""
    adjoint = Separated.full(z)
    return Iterate(Separated.full(y), adjoint, system.recover_control(adjoint))


class ResidualScale:
    """Row weights, in time and in space, under which L's residual has the norm that matters.

    The adjoint rows get diag(D)^(−1/2). The state rows get the size, as seen by D, of the change
    in y that would remove their residual.
    """

    def __init__(self, system: System) -> None:
        diagonals = np.array([term.temporal.diagonal() for term in system.observations])
        if all(term.region.whole for term in system.observations):
            observed = diagonals.sum(axis=0)
        else:
            observed = np.where(diagonals > 0, diagonals, diagonals.max()).min(axis=0)
        observed[observed == 0] = observed.max()
        root = np.sqrt(system.mass_diagonal)
        step = system.M.diagonal + system.grid.steps.max() / 2 * np.abs(system.A.diagonal)
        self.comm = system.comm
        self.in_time = np.array([observed**-0.5, np.full(len(observed), observed.min() ** 0.5)])
        self.in_space = np.array([1 / root, root / step])

    def apply(self, pair: np.ndarray) -> np.ndarray:
        """Weight both blocks of a residual in place."""
        pair *= self.in_time[:, :, None]
        pair *= self.in_space[:, None, :]
        return pair

    def norm(self, residual: np.ndarray, block: int = 0) -> float:
        """The weighted norm of the last rows of one block."""
        squares = np.einsum("ki,ki,i->k", residual, residual, self.in_space[block] ** 2)
        return np.sqrt(dot(self.comm, squares, self.in_time[block, -len(residual) :] ** 2))


class GMRES:
    """Flexible GMRES on L, preconditioned from the right by sweeps."""

    def __init__(self, system: System, run: Run) -> None:
        self.system, self.run, self.scale = system, run, ResidualScale(system)
        with run.phase("preconditioner"):
            self.preconditioner = SweepPreconditioner(system)
        weights = zip(self.scale.in_time, self.scale.in_space, strict=True)
        self.L = nest(
            [
                [block.row_scaled(*weight) for block in row if block is not None]
                for row, weight in zip(system.reduced_blocks, weights, strict=True)
            ]
        )
        vector_bytes = 16 * system.grid.K * system.M.shape[0]
        self.restart = int(np.clip(available_bytes(system.comm) / (4 * vector_bytes), 4, 300))
        if self.preconditioner.is_optimal:
            # PETSc allocates many Krylov vectors at a time, which costs more than a few iterations.
            self.restart = min(self.restart, 4 if system.terminal_only else 10)

    def _precondition(self, residual: np.ndarray, out: np.ndarray) -> None:
        shape = (2, *self.system.shape)
        residual, out = residual.reshape(shape), out.reshape(shape)
        in_time, in_space = 1 / self.scale.in_time, 1 / self.scale.in_space
        for block, result in enumerate(out[::-1]):
            np.multiply(residual[block], in_space[block], out=result)
            result *= in_time[block][:, None]
        self.preconditioner(*out)

    def solve(self, g: Separated, h: Separated, x: np.ndarray) -> np.ndarray:
        """Improve x = (y, z) in place, which should satisfy the state equation, and return it."""
        system, run, scale = self.system, self.run, self.scale
        residual, floor, previous = np.empty_like(x), 0.0, np.inf

        def target(correction: np.ndarray) -> float:
            z = x[1] + correction.reshape(x.shape)[1]
            return max(run.accuracy * control_norm(system, z), floor)

        for attempt in range(_REFINEMENTS + 1):
            g.expand(residual[0])
            h.expand(residual[1])
            floor = floor or _ROUND_OFF * scale.norm(residual[0])
            subtract_product(system, x, residual)
            scale.apply(residual)
            norm = np.sqrt(dot(system.comm, residual, residual))
            floor = max(floor, _ROUND_OFF * norm)
            # Round-off may keep the true residual above the recurrence's. The bound has room.
            if attempt and norm <= 10 * max(run.accuracy * control_norm(system, x[1]), floor):
                return x
            if attempt == _REFINEMENTS or norm > previous / 2:
                break
            previous = norm
            correction, reason = run.krylov(
                "fgmres",
                self.L,
                self._precondition,
                residual,
                target,
                first_check=run.accuracy,
                restart=self.restart,
                reorthogonalize=not self.preconditioner.is_optimal,
                on_residual=_relaxation(system),
            )
            system.pencil.tolerance = TIGHTEST
            x += correction
            if reason:
                run.fail(reason)
                return x
        if not norm <= max(1e-5 * control_norm(system, x[1]), 1e3 * floor):
            run.fail("round-off keeps the true residual from falling")
        return x


def subtract_product(system: System, x: np.ndarray, out: np.ndarray) -> None:
    """out −= L x, for pairs of space-time arrays."""
    for row, result in zip(system.reduced_blocks, out, strict=True):
        for block, source in zip(row, x, strict=True):
            if block is not None:
                (-block).add_product(source, result)


def control_norm(system: System, z: np.ndarray) -> float:
    """√λ‖u‖ = (zᵀP z)^(1/2)."""
    return np.sqrt(max(system.P.energy(z), 0.0))


def solve_gmres(system: System, run: Run, guess: np.ndarray | None) -> Iterate:
    """Solve L (y, z) = (g, h) by GMRES, from the uncontrolled state or a guessed adjoint."""
    gmres = GMRES(system, run)
    with run.phase("solve"):
        x = np.zeros((2, *system.shape))
        system.h.expand(x[0])
        if guess is not None:
            x[1] = guess
            system.P.add_product(x[1], x[0])
        system.pencil.tolerance = _tight_enough(system, run)
        system.sweeps.forward(x[0])
        return iterate_of(system, *gmres.solve(system.g, system.h, x))


def solve_schur(system: System, run: Run, guess: np.ndarray | None) -> Iterate:
    """For terminal cost: z = B⁻ᵀ e_K p, where (I + D_KK W_KK) p = g_K − D_KK (B⁻¹h)_K.

    The Krylov vectors are spatial. Each carries W_KK p beside p, which the preconditioner has
    computed anyway, so that λ‖u‖² = pᵀW_KK p is known for every iterate.
    """
    scale = ResidualScale(system)
    weight = scale.in_time[0, -1] * scale.in_space[0]
    with run.phase("preconditioner"):
        correct = SweepPreconditioner(system).correct
    y, z = np.empty(system.shape), np.empty(system.shape)

    def respond(p: np.ndarray) -> np.ndarray:
        """Fill z from p, add its response to the loads in y, and return y_K."""
        z[:-1], z[-1] = 0.0, p
        if dot(system.comm, p, p):
            system.P.add_product(system.sweeps.backward(z), y)
        return system.sweeps.forward(y)[-1]

    def observe(state: np.ndarray) -> np.ndarray:
        terms = system.observations
        return np.sum([term.weight * term.mass.apply(state[None])[0] for term in terms], axis=0)

    def precondition(residual: np.ndarray, out: np.ndarray) -> None:
        p, response = out.reshape(2, -1)
        p[:] = residual[: len(p)] / weight
        correct(p[None])
        y[:] = 0.0
        response[:] = respond(p)

    def multiply(x: np.ndarray, out: np.ndarray) -> None:
        p, response = x.reshape(2, -1)
        out[: len(p)], out[len(p) :] = weight * (p + observe(response)), 0.0

    def target(x: np.ndarray) -> float:
        p, response = x.reshape(2, -1)
        return max(run.accuracy * max(known, np.sqrt(abs(dot(system.comm, p, response)))), floor)

    with run.phase("solve"):
        g = system.g.row(-1)
        p = np.zeros_like(g) if guess is None else (system.B.T @ guess)[-1]
        floor, previous = _ROUND_OFF * scale.norm(g[None]), np.inf
        for attempt in range(_REFINEMENTS + 1):
            system.pencil.tolerance = _tight_enough(system, run)
            system.h.expand(y)
            residual = g - p - observe(respond(p))
            norm, known = scale.norm(residual[None]), control_norm(system, z)
            floor = max(floor, _ROUND_OFF * norm)
            if run.failure or norm <= (10 if attempt else 1) * max(run.accuracy * known, floor):
                break
            if attempt == _REFINEMENTS or not norm < previous / 2:
                if not norm <= max(1e-5 * known, 1e3 * floor):
                    run.fail("round-off keeps the true residual from falling")
                break
            previous = norm
            correction, reason = run.krylov(
                "fgmres",
                multiply,
                precondition,
                np.array([weight * residual, 0 * residual]),
                target,
                first_check=run.accuracy,
                restart=500,
                on_residual=_relaxation(system),
            )
            p += correction[0]
            if reason:
                run.fail(reason)
    return iterate_of(system, y, z)


def solve_minres(system: System, run: Run, guess: np.ndarray | None) -> Iterate:
    """Solve L (y, z) = (g, h) by MINRES.

    Its residual norm bounds the error of u, but at small λ that error can still move the state.
    So y is replaced by the simulation of u, and the iteration goes on while that changes the cost.
    """
    with run.phase("preconditioner"):
        preconditioner = BlockDiagonalPreconditioner(system)
    with run.phase("solve"):
        L = nest(system.reduced_blocks)
        x = np.zeros((2, *system.shape))
        if guess is not None:
            x[1] = guess
        g, h = system.g.expand(), system.h.expand()
        system.sweeps.forward(system.P.add_product(x[1], system.h.expand(x[0])))
        floor = _ROUND_OFF * ResidualScale(system).norm(g) * 0.01
        accuracy = run.accuracy

        def target(correction: np.ndarray) -> float:
            z = x[1] + correction.reshape(x.shape)[1]
            return max(accuracy * control_norm(system, z), floor)

        def precondition(residual: np.ndarray, out: np.ndarray) -> None:
            preconditioner(residual.reshape(x.shape), out.reshape(x.shape))

        for _ in range(_REFINEMENTS):
            residual = np.array([g, h])
            subtract_product(system, x, residual)
            correction, reason = run.krylov(
                "minres", L, precondition, residual, target, first_check=run.accuracy
            )
            x += correction
            y = system.sweeps.forward(system.P.add_product(x[1], h.copy()))
            drift = np.sqrt(max(system.D.energy(y - x[0]), 0.0))
            allowed = max(np.sqrt(run.accuracy) / 10 * control_norm(system, x[1]), 1e4 * floor)
            if reason or drift <= allowed:
                break
            accuracy *= allowed / drift / 10
        else:
            reason = "the simulated state stays away from the iterate"
        if reason:
            run.fail(reason)
    return iterate_of(system, y, x[1])


def _tight_enough(system: System, run: Run) -> float:
    """The tolerance of iterative spatial solves in a sweep whose result is kept."""
    return run.accuracy * 1e-4 / np.sqrt(system.grid.K)


def _relaxation(system: System) -> Callable[[float, float], None]:
    """Loosen the spatial solves as the residual falls: their error enters in proportion to it."""

    def relax(residual: float, target: float) -> None:
        system.pencil.tolerance = min(0.01 * target / residual / np.sqrt(system.grid.K), 1e-4)

    return relax
