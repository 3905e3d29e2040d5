"""A rational Krylov Galerkin method, whose solution stays factored."""

from __future__ import annotations

from typing import Any

import numpy as np

from stoc_dolfinx._discretization.system import System
from stoc_dolfinx._linalg.basis import Subspace, principal_directions
from stoc_dolfinx._linalg.separated import Separated
from stoc_dolfinx._linalg.shifted import TIGHTEST
from stoc_dolfinx._parallel import total
from stoc_dolfinx._solvers.projected import Projection, spatial_factors, subspace_for
from stoc_dolfinx._solvers.run import Iterate, Run

# The error bound adds up the residuals of all steps as if nothing decayed, and overestimates by
# orders of magnitude. It is held to the accuracy that is promised, not to the stricter one.
_SLACK = 100.0
_DIRECTIONS = 6
_STALLED_ROUNDS = 5


def solve_lowrank(system: System, run: Run, seed: np.ndarray | None, max_rank: int) -> Iterate:
    """Solve the projected system, and grow the basis by resolvents of the full residual.

    Args:
        system: The problem.
        run: Its record. An iteration is one enlargement of the basis.
        seed: Spatial vectors to start the basis with.
        max_rank: The basis size at which to give up.
    """
    pencil, K = system.pencil, system.grid.K
    poles = _poles(system)
    # The residual is computed exactly, so an inexact direction only makes the basis less apt.
    pencil.tolerance = 1e-7
    subspace = subspace_for(system)
    if seed is not None:
        subspace.extend(seed)
    errors: list[float] = []
    while True:
        with run.phase("projected solve"):
            model = Projection(system, subspace)
            y = z = np.zeros((K, 0))
            size = 0.0
            if subspace.size:
                loads = [load.in_space(model.coordinates).expand() for load in (system.g, system.h)]
                y, z = model.solver()(*loads)
                size = np.sqrt(max(np.vdot(z, system.P.terms[0][0] @ z @ model.gram), 0.0))
                # Where next to no control is needed, round-off in the state sets the floor.
                size = max(size, 1e-8 * np.sqrt(np.max(np.sum(y @ model.observed * y, axis=1))))
                y, z = y @ model.rotation, z @ model.rotation
        with run.phase("spatial solves"):
            error, loads, directions = _measure(model, _residuals(system, subspace, y, z), size)
            if not subspace.size and not any(len(block) for block in loads):
                error = 0.0
            errors.append(error)
            run.residuals.append(min(error, 1.0))
            run.report(f"rank {subspace.size}, error bound {error:.2e}")
            if error <= min(_SLACK * run.accuracy, np.sqrt(run.rtol)):
                break
            earlier = errors[-1 - _STALLED_ROUNDS] if len(errors) > _STALLED_ROUNDS else np.inf
            stalled = error > earlier / 2 and error < 1
            if stalled and error <= 1e-4:
                break
            if (
                stalled
                or subspace.size >= max_rank
                or run.remaining(1) <= 0
                or run.iterations > 200
            ):
                run.failure = (
                    f"lowrank stopped at rank {subspace.size} after {run.iterations} iterations, "
                    f"with an error bound of {error:.1e}. Raise max_iterations, or use "
                    "method='auto' if the solution is not of low rank"
                )
                break
            if system.A.symmetric:
                directions += pencil.solve_each(poles, [np.vstack(loads)] * len(poles))
            else:
                for block, transpose in zip(loads, (True, False), strict=True):
                    directions += pencil.solve_each(
                        poles, [block] * len(poles), transpose=transpose
                    )
        with run.phase("basis"):
            subspace.extend(np.vstack(directions))
        run.iterations += 1
    pencil.tolerance = TIGHTEST
    adjoint = Separated.product(z, subspace.basis)
    return Iterate(Separated.product(y, subspace.basis), adjoint, system.recover_control(adjoint))


def _poles(system: System) -> list[float]:
    """Shifts spread over the spectrum, beside the one of a time step, which the bound uses."""
    slowest, step = 4 / system.grid.duration, 2 / system.grid.steps.min()
    fastest = max(2 * system.pencil.eigenvalue_scale(), slowest)
    count = int(np.clip(np.ceil(np.log10(fastest / slowest) / 2), 1, 5))
    poles = np.geomspace(slowest, fastest, 2 * count + 1)[1::2]
    distances = np.abs(np.log(poles / step))
    if distances.min() < np.log(5):
        poles = np.delete(poles, distances.argmin())
    return poles.tolist()


def _residuals(system: System, subspace: Subspace, y: np.ndarray, z: np.ndarray) -> list[Separated]:
    """g − D y − Bᵀz and h − B y + P z, factored."""
    C, N, M, A = system.grid.C, system.grid.N, system.M, system.A
    (gram, share), *observed = spatial_factors(system)
    adjoint: dict[Any, Any] = {M: -C.T @ z, A.T: -N.T @ z}
    for term, (mass, factor) in zip(system.observations, observed, strict=True):
        adjoint[mass] = adjoint.get(mass, 0.0) - factor * (term.temporal @ y)
    state: dict[Any, Any] = {M: -C @ y, A: -N @ y}
    state[gram] = state.get(gram, 0.0) + share * (system.P.terms[0][0] @ z)
    return [
        load + Separated(system.shape, [(t, subspace.image(x)) for x, t in terms.items()])
        for load, terms in ((system.g, adjoint), (system.h, state))
    ]


def _measure(
    model: Projection, residuals: list[Separated], size: float
) -> tuple[float, list[np.ndarray], list[np.ndarray]]:
    """A bound on the control's relative error, the residuals' main loads, and their responses.

    Step k's residual moves the sweep by E⁻¹r_k, with E = M + τA/2, and later steps do not amplify
    that in the norm of M. The sum over k, times the gain from z to u or from y to the objective,
    bounds √λ‖u − u*‖, and `size` is √λ‖u‖.
    """
    system = model.system
    comm, grid, step = system.comm, system.grid, system.grid.steps.min()
    drifts, loads, responses = [], [], []
    for residual, transpose in zip(residuals, (True, False), strict=True):
        temporal, spatial = residual.principal_factors(comm, 1 / system.M.diagonal, 1e-3, 32)
        response = 2 / step * system.pencil.solve(2 / step, spatial, transpose=transpose)
        weighted = system.M.apply(response)
        squares = np.einsum("ki,ki->k", temporal @ total(comm, response @ weighted.T), temporal)
        drifts.append(np.sqrt(np.maximum(squares, 0.0)).sum())
        main = principal_directions(comm, response, weighted, 0.02)[1][:_DIRECTIONS]
        loads.append(main @ spatial)
        responses.append(main @ response)
    if not len(model.A):
        return np.inf, loads, responses
    gains = [
        np.sqrt(grid.duration * np.linalg.norm(model.gram, 2) / system.regularization),
        np.sqrt(np.linalg.norm(model.observed, 2)),
    ]
    parts = np.multiply(gains, drifts)
    # A residual far below the other one can wait.
    for block in np.flatnonzero(parts < 0.03 * parts.max()):
        loads[block], responses[block] = loads[block][:0], responses[block][:0]
    return parts.sum() / size if size else np.inf, loads, responses
