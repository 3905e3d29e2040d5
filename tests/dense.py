"""Dense linear algebra to check against."""

import numpy as np
import scipy.linalg
import scipy.optimize

import stoc_dolfinx as stoc


def dense(mat, transpose=False):
    """A PETSc matrix on all ranks, found column by column from its action."""
    comm, (x, y) = mat.comm.tompi4py(), mat.createVecs()
    x, y, multiply = (y, x, mat.multTranspose) if transpose else (x, y, mat.mult)
    if mat.getType() == "nest":
        x, y = (type(v)().createMPI((v.getLocalSize(), None), comm=comm) for v in (x, y))
    columns = []
    for j in range(x.getSize()):
        x.array[:] = np.arange(*x.getOwnershipRange()) == j
        multiply(x, y)
        columns.append(y.array.copy())
    return np.hstack(comm.allgather(np.array(columns))).T


def quadratic_programme(problem, lower, upper, highest=np.inf):
    """The optimal control and cost of a serial problem, by least distance programming."""
    system = stoc.operators(problem)
    B, D, coupling, mass = map(dense, (system.B, system.D, system.coupling, system.control_mass))
    g, h = system.reduced_rhs.array.reshape(2, -1)
    S, free_state = np.linalg.solve(B, coupling), np.linalg.solve(B, h)
    H = problem.control.regularization * mass + S.T @ D @ S
    b = S.T @ (g - D @ free_state)
    identity, unconstrained = np.eye(len(b)), np.linalg.solve(H, b)
    rows = np.vstack([identity, -identity, -S])
    limits = np.concatenate([np.full(len(b), lower), np.full(len(b), -upper), free_state - highest])
    rows, limits = rows[np.isfinite(limits)], limits[np.isfinite(limits)]
    # With H = RᵀR and w = R (u − unconstrained), minimize ‖w‖ subject to rows·u ≥ limits.
    inverse = np.linalg.inv(scipy.linalg.cholesky(H))
    stacked = np.column_stack([rows @ inverse, limits - rows @ unconstrained]).T
    stacked /= np.linalg.norm(stacked, axis=0)
    last = np.eye(len(stacked))[-1]
    residual = stacked @ scipy.optimize.nnls(stacked, last, maxiter=10**5)[0] - last
    u = unconstrained - inverse @ residual[:-1] / residual[-1]
    return u, stoc.simulate(problem).cost + u @ H @ u / 2 - b @ u
