"""A problem with a state bound as one sparse quadratic programme, for PIQP and for Ipopt.

They get the matrices for nothing: only their own set-up and solve are timed.
"""

import time
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

import stoc_dolfinx as stoc


def sparse(mat):
    return sp.csr_array(mat.getValuesCSR()[::-1], mat.getSize())


def programme(problem):
    """H, c, E, e and the bounds of: minimize ½ xᵀH x + cᵀx with E x = e, for x = (y, u).

    It takes equal steps, unit capacity, and one term of the objective on the whole domain.
    Walls are the two ends of a rod.
    """
    has_walls, control = isinstance(problem.control, stoc.DirichletControl), problem.control
    if has_walls:
        problem = replace(problem, control=stoc.Actuators(control.regions, control.regularization))
    system, (term,), times = stoc.operators(problem), problem.objective, problem.times
    M, A, K, tau = sparse(system.M), sparse(system.A), len(times) - 1, times[1] - times[0]
    one, below, last = sp.eye_array(K), sp.eye_array(K, k=-1), sp.diags_array(np.eye(K)[-1])
    B = sp.kron(one - below, M) + sp.kron(tau / 2 * (one + below), A)
    seen = (
        last
        if isinstance(term, stoc.Terminal)
        else tau / 6 * (4 * one - 2 * last + below + below.T)
    )
    N = mass = M
    if isinstance(problem.control, stoc.Actuators):
        u, load = system.coupling.createVecs()
        columns = []
        for j in range(len(problem.control.shapes)):
            u.array[:] = np.arange(u.size) == j
            system.coupling.mult(u, load)
            columns.append(load.array[: M.shape[0]] / tau)
        N, mass = sp.csr_array(np.transpose(columns)), sp.eye_array(len(columns))
    H = sp.block_diag(
        [term.weight * sp.kron(seen, M), problem.control.regularization * tau * sp.kron(one, mass)]
    )
    (g, h), controls = system.reduced_rhs.array.reshape(2, -1), K * N.shape[1]
    x, limits = system.space.tabulate_dof_coordinates().T, []
    for bound, fill in (
        (problem.state_bounds.lower, -np.inf),
        (problem.state_bounds.upper, np.inf),
    ):
        given = fill if bound is None else bound
        rows = [given(x, t) if callable(given) else np.full(x.shape[1], given) for t in times[1:]]
        limits.append(np.append(rows, np.full(controls, fill)))
    E = sp.hstack([B, -tau * sp.kron(one, N)])
    if has_walls:
        ends = sp.csr_array(np.transpose([x[0] == x[0].min(), x[0] == x[0].max()]), dtype=float)
        held = sp.kron(one, ends @ ends.T)
        E = sp.hstack([B - held @ B + held, -sp.kron(one, ends)])
    return sp.csc_matrix(H), np.append(-g, np.zeros(controls)), sp.csc_matrix(E), h.copy(), *limits


def _timed(solver, problem):
    H, c, *rest = programme(problem)
    start = time.perf_counter()
    x, steps = solver(H, c, *rest)
    seconds, idle = time.perf_counter() - start, stoc.simulate(problem)
    y = np.ravel([idle.state(t).x.array for t in problem.times[1:]])
    y = np.pad(y, (0, len(x) - len(y)))
    cost = idle.cost + (x - y) @ (H @ (x + y) / 2 + c)
    return {"seconds": seconds, "newton_steps": steps, "cost": cost}


def _piqp(H, c, E, e, lower, upper):
    import piqp

    solver = piqp.SparseSolver()
    solver.setup(H, c, E, e, x_l=lower, x_u=upper)
    if (status := solver.solve()) != piqp.PIQP_SOLVED:
        raise RuntimeError(f"PIQP ended with {status}")
    return solver.result.x, solver.result.info.iter


def _ipopt(H, c, E, e, lower, upper):
    import casadi

    x = casadi.MX.sym("x", len(c))
    H, E = casadi.DM(H), casadi.DM(E)
    constant = dict.fromkeys(["hessian_constant", "jac_c_constant"], "yes")
    options = {"print_level": 0, "sb": "yes", "mu_strategy": "adaptive", **constant}
    stated = {"x": x, "f": casadi.bilin(H, x, x) / 2 + casadi.dot(casadi.DM(c), x), "g": E @ x}
    solver = casadi.nlpsol("programme", "ipopt", stated, {"ipopt": options, "print_time": False})
    found = solver(lbx=lower, ubx=upper, lbg=e, ubg=e)
    return found["x"].full().ravel(), solver.stats()["iter_count"]


def by_piqp(problem):
    return _timed(_piqp, problem)


def by_ipopt(problem):
    return _timed(_ipopt, problem)
