"""A coarse model of what the control can do, for preconditioning any problem.

The reduced Hessian is λ M_u plus a compact part, and only the directions in which that part
exceeds λ slow a Krylov method down. A rational Krylov space of the control's shapes, or of the
observed region if that is smaller, holds them.
"""

from __future__ import annotations

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from stoc_dolfinx._discretization.system import System
from stoc_dolfinx._linalg.basis import Subspace, principal_directions
from stoc_dolfinx._linalg.memory import available_bytes
from stoc_dolfinx._parallel import dot, total
from stoc_dolfinx._solvers.projected import GramianSolver, Projection, subspace_for

_PROBE_SIZE = 16
_LEVELS = 21


def coarse_model(system: System, *, bounded: bool = False, penalized: bool = False) -> Projection:
    """A projection that is as large as the problem is hard, and as pays.

    Args:
        system: The problem.
        bounded: The model will be refactored for many active sets.
        penalized: State bounds will add large weights to D.
    """
    dofs, affordable = system.M.shape[0], _affordable_size(system, bounded, penalized)
    if dofs <= affordable:
        start = system.M.mat.getOwnershipRange()[0]
        subspace = subspace_for(system)
        subspace.extend(np.eye(dofs, system.shape[1], k=-start))
        return Projection(system, subspace)
    tolerance, system.pencil.tolerance = system.pencil.tolerance, 1e-6
    size = affordable
    if not penalized:
        model = Projection(system, _krylov_space(system, _PROBE_SIZE, penalized))
        size = int(min(_PROBE_SIZE + hardness(model) / 4, affordable))
    if penalized or size > 2 * _PROBE_SIZE:
        model = Projection(system, _krylov_space(system, size, penalized))
    system.pencil.tolerance = tolerance
    return model


def hardness(model: Projection) -> float:
    """An estimate of ‖D W‖, the condition number of the reduced Hessian."""
    if not len(model.A):
        return 0.0
    gramian = GramianSolver(model, model.system.regularization, None).gramian
    return float(np.linalg.norm(model.observed @ gramian))


def excess(
    comm: MPI.Comm, preconditioned: Callable[[np.ndarray], np.ndarray], start: np.ndarray
) -> float:
    """The factor by which a model's λ should be raised, from a few power iterations.

    A model with error ε spreads the eigenvalues over [λ/ε², ε²/λ]. With ε² in place of its λ, they
    lie in about [λ/ε², 1], and the condition number falls to its square root.
    """
    vector, growth = start, 1.0
    for _ in range(4):
        if (length := np.sqrt(dot(comm, vector, vector))) == 0:
            break
        vector = preconditioned(vector / length)
        growth = np.sqrt(dot(comm, vector, vector))
    return max(growth / 5, 1.0)


def _affordable_size(system: System, bounded: bool, penalized: bool) -> int:
    """The basis size r whose dense algebra costs about as much as ten to twenty iterations."""
    K, dofs = system.grid.K, system.M.shape[0]
    memory = available_bytes(system.comm) / 4
    # A solve takes about 1500 flops' time per dof with a factorization, and far more without.
    solve_work = (1500 if system.pencil.is_direct else 30000) * (dofs + 500)
    sizes = [np.sqrt(3 * K * solve_work / dofs), 20 * K, memory / (80 * dofs), 1200]
    if penalized or not (system.A.symmetric and system.terminal_only):
        sizes += [
            (solve_work * (10 if penalized else 1 if bounded else 3)) ** (1 / 3),
            np.sqrt(memory / (40 * K)),
        ]
    if bounded:
        sizes += [np.sqrt((40 if penalized else 8) * solve_work / dofs), np.sqrt(memory / (16 * K))]
    return max(int(min(sizes)), _PROBE_SIZE)


def _krylov_space(system: System, size: int, penalized: bool) -> Subspace:
    """About `size` vectors from a block rational Krylov space."""
    pencil, control, grid, comm = system.pencil, system.control, system.grid, system.comm
    seen = sum(term.mass.diagonal for term in system.observations) != 0
    inputs, outputs = control.mass.shape[0], int(total(comm, np.count_nonzero(seen)))
    backward = not control.thin and not penalized and 2 * outputs < inputs
    count = outputs if backward else inputs
    thin = control.thin or count < size

    def through_region(vectors: np.ndarray) -> np.ndarray:
        if backward:
            return np.sum([term.mass.apply(vectors) for term in system.observations], axis=0)
        return control.gram.apply(vectors)

    # A surface reaches into the body on all scales, while a volume mostly needs smooth modes.
    # Either way, the inputs with the most effect get the most levels.
    profile = np.minimum(((3 if thin else 1.5) / np.arange(1, _LEVELS + 1)) ** 1.5, 1.0)
    scales = np.geomspace(1, 100 * size, 400)[:, None]
    candidates = np.minimum(scales * profile, count).round().astype(int)
    widths = candidates[np.count_nonzero(candidates[1:].sum(axis=1) <= size)]
    slowest = 2 / grid.duration
    fastest = max(min(pencil.eigenvalue_scale(), 2 * grid.K**2 / grid.duration), 4 * slowest)
    order = (0, 4, 7, 2, 1, 5.5, 3) if thin else (0, 2, 4, 1, 6)
    poles = [slowest * (fastest / slowest) ** (eighths / 8) for eighths in order]

    def resolve(pole: float, loads: np.ndarray) -> np.ndarray:
        return pencil.solve(pole, loads, transpose=backward)

    subspace, smooth = subspace_for(system), Subspace(system.M)
    noise = np.random.default_rng(comm.rank).standard_normal((widths[0], system.shape[1]))
    smooth.extend(resolve(poles[0], through_region(noise / np.sqrt(system.mass_diagonal))))
    loads = through_region(smooth.basis)
    loads = principal_directions(comm, smooth.basis, loads, 1e-7)[1] @ loads
    blocks: list[np.ndarray] = []
    for level, width in enumerate(widths[widths > 0]):
        if level >= len(poles):
            loads = system.M.apply(blocks[level - len(poles)][:width])
        blocks.append(resolve(poles[level % len(poles)], loads[:width]))
        subspace.extend(blocks[-1])
    return subspace
