"""A coarse model of what the control can do, for preconditioning any problem.

The reduced Hessian is λ M_u plus a compact part, and only the directions in which that part
exceeds λ slow a Krylov method down. A rational Krylov space of the control's shapes, or of the
observed region if that is smaller, holds them.
"""

from __future__ import annotations

import numpy as np

from stoc_dolfinx._discretization.system import System
from stoc_dolfinx._linalg.basis import extend
from stoc_dolfinx._linalg.memory import available_bytes
from stoc_dolfinx._parallel import total
from stoc_dolfinx._solvers.projected import GramianSolver, Projection

_PROBE_SIZE = 16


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
        identity = np.eye(dofs, system.shape[1], k=-start)
        return Projection(system, extend(identity[:0], identity, system.M))
    tolerance, system.pencil.tolerance = system.pencil.tolerance, 1e-6
    size = affordable
    if not penalized:
        model = Projection(system, _krylov_basis(system, _PROBE_SIZE, penalized))
        size = int(min(_PROBE_SIZE + hardness(model) / 4, affordable))
    if penalized or size > 2 * _PROBE_SIZE:
        model = Projection(system, _krylov_basis(system, size, penalized))
    system.pencil.tolerance = tolerance
    return model


def hardness(model: Projection) -> float:
    """An estimate of ‖D W‖, the condition number of the reduced Hessian."""
    if not len(model.A):
        return 0.0
    gramian = GramianSolver(model, None).gramian
    return float(np.linalg.norm(model.observed @ gramian))


def _affordable_size(system: System, bounded: bool, penalized: bool) -> int:
    """The basis size r whose dense algebra costs about as much as ten to twenty iterations."""
    K, dofs = system.grid.K, system.M.shape[0]
    memory = available_bytes(system.comm) / 4
    # A solve takes about 1500 flops' time per dof with a factorization, and far more without.
    solve_work = (1500 if system.pencil.is_direct else 30000) * (dofs + 500)
    sizes = [np.sqrt(3 * K * solve_work / dofs), 20 * K, memory / (48 * dofs), 1200]
    if penalized or not (system.A.symmetric and system.terminal_only):
        sizes += [(solve_work * (1 if bounded else 3)) ** (1 / 3), np.sqrt(memory / (40 * K))]
    if bounded:
        sizes += [np.sqrt(8 * solve_work / dofs), np.sqrt(memory / (16 * K))]
    return max(int(min(sizes)), _PROBE_SIZE)


def _krylov_basis(system: System, size: int, penalized: bool) -> np.ndarray:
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

    # A surface reaches into the body on all scales. In a volume, the smooth modes are enough.
    width = min(count, max(size // (4 if thin else 2), 1))
    levels = min(size // width, 32)
    slowest = 2 / grid.duration
    fastest = max(pencil.eigenvalue_scale(), slowest)
    poles = np.geomspace(slowest, fastest, 2 * min(levels, 6) + 1)[1::2].tolist()

    def resolve(pole: float, loads: np.ndarray) -> np.ndarray:
        return pencil.solve(pole, loads, transpose=backward)

    empty = np.empty((0, system.shape[1]))
    noise = np.random.default_rng(comm.rank).standard_normal((width, system.shape[1]))
    block = resolve(poles[0], through_region(noise / np.sqrt(system.mass_diagonal)))
    if width < count:
        # One step of subspace iteration picks the inputs that have the most effect.
        block = resolve(poles[0], through_region(extend(empty, block, system.M)))
    basis = extend(empty, block, system.M)
    block = basis
    for level in range(1, levels):
        known = len(basis)
        block = resolve(poles[level % len(poles)], system.M.apply(block))
        basis = extend(basis, block, system.M)
        block = basis[known:]
    return basis
