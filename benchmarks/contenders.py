"""What is timed. `python contenders.py NAME CASE` prints one result as JSON.

Each contender first runs on a tiny problem, so that no form is compiled on the clock. The mesh is
made beforehand; function spaces, assembly and factorization count.
"""

import json
import resource
import sys
import time
from dataclasses import replace
from functools import partial
from unittest import mock

from mpi4py import MPI

import numpy as np
import scipy.optimize
import scipy.sparse as sp
import scipy.sparse.linalg
import ufl
from cases import Case, robin_coefficient, robin_value
from dolfinx import fem
from dolfinx import mesh as meshes
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc
from threadpoolctl import threadpool_limits

import stoc_dolfinx as stoc
from stoc_dolfinx._discretization.nodal import control_box
from stoc_dolfinx._discretization.system import System
from stoc_dolfinx._solvers import preconditioners
from stoc_dolfinx._solvers.reduced import ReducedCost
from stoc_dolfinx._solvers.run import Run

COMM = MPI.COMM_WORLD


def interpolated(V, function, kind=fem.Function):
    field = kind(V)
    field.interpolate(function)
    return field


def forward_solve(package, problem):
    """One Crank–Nicolson simulation, written as tightly as Python allows."""
    mesh, times = problem.equation.mesh, problem.times
    V, tau = fem.functionspace(mesh, ("Lagrange", 1)), times[1] - times[0]
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    robin = interpolated(V, robin_coefficient) * y * v * ufl.ds
    forms = (y * v * ufl.dx, ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx + robin, y * v * ufl.ds)
    M, A, surface = (assemble_matrix(fem.form(form)) for form in forms)
    for matrix in (M, A, surface):
        matrix.assemble()
    implicit, explicit = M + tau / 2 * A, M - tau / 2 * A
    state, rhs = M.createVecs()
    if package == "superlu":
        factors = scipy.sparse.linalg.splu(
            sp.csc_array(implicit.getValuesCSR()[::-1]),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
    else:
        ksp = PETSc.KSP().create(mesh.comm)
        ksp.setOperators(implicit)
        ksp.setType("preonly")
        ksp.getPC().setType("cholesky")
        ksp.getPC().setFactorSolverType(package)
        if package == "petsc":
            ksp.getPC().setFactorOrdering("nd")
    facets = meshes.exterior_facet_indices(mesh.topology)
    nodes = fem.locate_dofs_topological(V, mesh.topology.dim - 1, facets)
    x = V.tabulate_dof_coordinates()[nodes].T
    surface = sp.csr_array(surface.getValuesCSR()[::-1])[nodes][:, nodes]
    points, weights = np.polynomial.legendre.leggauss(3)
    for t in times[:-1]:
        flux = weights @ [robin_value(x, t + tau * (point + 1) / 2) for point in points]
        explicit.mult(state, rhs)
        rhs.array[nodes] += tau / 2 * (surface @ flux)
        if package == "superlu":
            state.array[:] = factors.solve(rhs.array_r)
        else:
            ksp.solve(rhs, state)
    return {"final_norm": state.norm()}


def ours(method, problem):
    # With bounds, the contenders stop at 1e-4 in the control, which this rtol guarantees.
    rtol = 1e-8 if problem.control.upper is None else 1e-6
    solution = stoc.solve(problem, method=method, rtol=rtol, progress=False)
    keys = ("cost", "method", "iterations", "unknowns", "rank", "newton_steps", "active_share")
    return {key: getattr(solution, key) for key in keys} | {"phases": solution.timings}


def plain_sweeps(problem):
    """GMRES with the sweeps alone as its preconditioner."""
    with mock.patch.object(preconditioners, "_CoarseCorrection", lambda _: lambda rows: None):
        return ours("gmres", problem)


class Reached(Exception):
    """Ends an optimizer that has come close enough to the optimum."""


def minimized(objective, start, bounds=None):
    """Run L-BFGS-B until `objective` raises Reached, and count its evaluations."""
    count = 0

    def evaluate(x):
        nonlocal count
        count += 1
        return objective(x)

    options = {"maxiter": 20000, "maxfun": 20000, "ftol": 0, "gtol": 0}
    try:
        scipy.optimize.minimize(
            evaluate, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
    except Reached as reached:
        return {"iterations": count, "cost": reached.args[0]}
    raise RuntimeError("L-BFGS-B stopped short of the accuracy")


def lbfgs(problem, optimum):
    """L-BFGS on our sweeps, in variables scaled by the mass.

    It stops at 1e-6 in the cost, or with bounds at 1e-4 in the control.
    """
    system = System(problem)
    reduced, box = ReducedCost(system, Run(COMM), penalized=False), control_box(system)
    root, g = np.sqrt(reduced.metric), system.g.row(-1)
    offset = system.misfit_cost(0.0 * system.h)
    bounds = best = None
    if problem.control.upper is not None:
        bounds = scipy.optimize.Bounds((root * box.lower).ravel(), (root * box.upper).ravel())
        best = np.array([optimum.control(t).x.array for t in problem.times[1:]])

    def objective(x):
        point = reduced.at(x.reshape(root.shape) / root)
        energy = system.D.energy(point.y) + reduced.control_hessian.energy(point.u)
        cost = energy / 2 - g @ point.y[-1] + offset
        if best is None:
            error = (cost / optimum.cost - 1) / 1e-6
        else:
            error = reduced.norm(point.u - best) / reduced.norm(best) / 1e-4
        if error <= 1:
            raise Reached(cost)
        return cost, (point.gradient / root).ravel()

    return minimized(objective, np.zeros(root.size), bounds)


def adjoint_tool(problem, optimum):
    """A time loop taped by dolfinx-adjoint, and L-BFGS, to 1e-6 in the cost."""
    import dolfinx_adjoint as taped
    import pyadjoint

    pyadjoint.set_working_tape(pyadjoint.Tape())
    mesh, K, lam = problem.equation.mesh, len(problem.times) - 1, problem.control.regularization
    V, tau = fem.functionspace(mesh, ("Lagrange", 1)), 1 / K
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    mu = interpolated(V, robin_coefficient, taped.Function)
    target = interpolated(V, problem.objective[0].target, taped.Function)
    old, new, u = taped.Function(V), taped.Function(V), taped.Function(V)

    def a(w):
        return ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx + mu * w * v * ufl.ds

    lu = {"ksp_type": "preonly", "pc_type": "lu"}
    step = taped.LinearProblem(
        y * v * ufl.dx + tau / 2 * a(y),
        (old + tau * u) * v * ufl.dx - tau / 2 * a(old),
        u=new,
        petsc_options=lu,
        adjoint_petsc_options=lu,
    )
    controls, J = [taped.Function(V) for _ in range(K)], 0.0
    for control in controls:
        taped.assign(control, u)
        step.solve()
        taped.assign(new, old)
        J += taped.assemble_scalar(lam * tau / 2 * control**2 * ufl.dx)
    J += taped.assemble_scalar(0.5 * (old - target) ** 2 * ufl.dx)
    functional = pyadjoint.ReducedFunctional(J, [pyadjoint.Control(c) for c in controls])
    root = np.sqrt(lam * tau * fem.assemble_vector(fem.form(v * ufl.dx)).array)

    def objective(x):
        for control, values in zip(controls, x.reshape(K, -1), strict=True):
            control.x.array[:] = values / root
        cost = float(functional(controls))
        if cost <= optimum.cost * (1 + 1e-6):
            raise Reached(cost)
        return cost, np.concatenate([part.x.array / root for part in functional.derivative()])

    return minimized(objective, np.zeros(K * len(root)))


CONTENDERS = {
    **{f"forward-{name}": partial(forward_solve, name) for name in ("petsc", "mumps", "superlu")},
    **{name: partial(ours, name) for name in ("auto", "gmres", "schur", "lowrank", "direct")},
    "plain-sweeps": plain_sweeps,
    "lbfgs": lbfgs,
    "dolfinx-adjoint": adjoint_tool,
}


def measure(name, case):
    """The best of up to five runs, within a few seconds."""

    def timed(case):
        problem = case.problem()
        needs_optimum = name in ("lbfgs", "dolfinx-adjoint")
        arguments = [stoc.solve(problem, progress=False)] if needs_optimum else []
        problem.equation.mesh.topology.create_connectivity(case.dim - 1, case.dim)
        COMM.Barrier()
        start = time.perf_counter()
        result = CONTENDERS[name](problem, *arguments)
        return result | {"seconds": COMM.allreduce(time.perf_counter() - start, MPI.MAX)}

    timed(replace(case, n=4, K=case.K if name == "dolfinx-adjoint" else 4, lam=1.0))
    results = [timed(case)]
    peak = COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9)
    while len(results) < 5 and sum(result["seconds"] for result in results) < 2.5 + 5 * (
        len(results) < 2
    ):
        results.append(timed(case))
    return min(results, key=lambda result: result["seconds"]) | {"peak_gb": peak}


if __name__ == "__main__":
    with threadpool_limits(1):
        result = measure(sys.argv[1], Case(**json.loads(sys.argv[2])))
    if COMM.rank == 0:
        print(json.dumps(result))
