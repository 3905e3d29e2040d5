"""The unit of cost: one Crank–Nicolson simulation, written as tightly as Python allows."""

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg
import ufl
from cases import clamp, press_power, robin_coefficient, robin_value
from dolfinx import fem
from dolfinx import mesh as meshes
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

import stoc_dolfinx as stoc

FACTORING, ITERATIVE = ("petsc", "mumps", "superlu"), ("icc", "jacobi")
# Relative to loads at 293 K. The press then ends within 2e-5 K of its exact discrete state.
TOLERANCE = 1e-8


def interpolated(V, function, kind=fem.Function):
    field = kind(V)
    field.interpolate(function)
    return field


def assembled(form):
    matrix = assemble_matrix(fem.form(form))
    matrix.assemble()
    return matrix


def plate(problem, V, tau):
    """M, A, the initial value, and what adds a step's load, for the paper's example."""
    y, v, mesh = ufl.TrialFunction(V), ufl.TestFunction(V), V.mesh
    robin = interpolated(V, robin_coefficient) * y * v * ufl.ds
    facets = meshes.exterior_facet_indices(mesh.topology)
    nodes = fem.locate_dofs_topological(V, mesh.topology.dim - 1, facets)
    x = V.tabulate_dof_coordinates()[nodes].T
    surface = sp.csr_array(assembled(y * v * ufl.ds).getValuesCSR()[::-1])[nodes][:, nodes]
    points, weights = np.polynomial.legendre.leggauss(3)

    def add_load(t, rhs):
        flux = weights @ [robin_value(x, t + tau * (point + 1) / 2) for point in points]
        rhs[nodes] += tau / 2 * (surface @ flux)

    stiffness = ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx + robin
    return assembled(y * v * ufl.dx), assembled(stiffness), 0.0, add_load


def press(problem, V, tau):
    """The same for the press, with all heaters at one power."""
    y, v, mesh = ufl.TrialFunction(V), ufl.TestFunction(V), V.mesh
    tags = meshes.meshtags(mesh, 2, meshes.locate_entities_boundary(mesh, 2, clamp), 1)
    ds = ufl.Measure("ds", subdomain_data=tags)
    shapes = sum(
        fem.assemble_vector(fem.form(s * v * ufl.dx)).array for s in problem.control.shapes
    )
    air = fem.assemble_vector(fem.form(293 * (12 * v) * ds + 293 * (150 * v) * ds(1))).array

    def add_load(t, rhs):
        rhs += tau * air + tau * press_power(t + tau / 2) * shapes

    stiffness = (
        45 * ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx + 12 * y * v * ds + 150 * y * v * ds(1)
    )
    return assembled(3.6e6 * y * v * ufl.dx), assembled(stiffness), 293.0, add_load


def step_solver(kind, matrix):
    """(rhs, state) ↦ None. An iterative solver starts from the state of the step before."""
    if kind == "superlu":
        factors = scipy.sparse.linalg.splu(
            sp.csc_array(matrix.getValuesCSR()[::-1]),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
        return lambda rhs, state: state.setArray(factors.solve(rhs.array_r))
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    if kind in ITERATIVE:
        ksp.setType("cg")
        ksp.getPC().setType(kind)
        ksp.setTolerances(rtol=TOLERANCE)
        ksp.setInitialGuessNonzero(True)
    else:
        ksp.setType("preonly")
        ksp.getPC().setType("cholesky")
        ksp.getPC().setFactorSolverType(kind)
        if kind == "petsc":
            ksp.getPC().setFactorOrdering("nd")
    return ksp.solve


def forward_solve(kind, problem):
    V, times = fem.functionspace(problem.equation.mesh, ("Lagrange", 1)), problem.times
    tau, is_press = times[1] - times[0], isinstance(problem.control, stoc.Actuators)
    M, A, initial, add_load = (press if is_press else plate)(problem, V, tau)
    solve, explicit = step_solver(kind, M + tau / 2 * A), M - tau / 2 * A
    state, rhs = M.createVecs()
    state.set(initial)
    for t in times[:-1]:
        explicit.mult(state, rhs)
        add_load(t, rhs.array)
        solve(rhs, state)
    return {"final_norm": state.norm()}


def newton_simulation(problem):
    """The hot press at 1.5 kW per heater: the implicit midpoint rule, with Newton's method."""
    mesh, times = problem.equation.mesh, problem.times
    V, tau = fem.functionspace(mesh, ("Lagrange", 1)), times[1] - times[0]
    new, old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    tags = meshes.meshtags(mesh, 2, meshes.locate_entities_boundary(mesh, 2, clamp), 1)
    ds, y = ufl.Measure("ds", subdomain_data=tags), (new + old) / 2
    conductivity = 45 - 18 * (y - 293) / 707
    form = (
        3.6e6 * (new - old) / fem.Constant(mesh, tau) * v
        + conductivity * ufl.inner(ufl.grad(y), ufl.grad(v))
    ) * ufl.dx
    form += (12 * (y - 293) + 0.8 * 5.670374419e-8 * (y**4 - 293**4)) * v * ds
    form += 150 * (y - 293) * v * ds(1)
    residual, jacobian = fem.form(form), fem.form(ufl.derivative(form, new))
    shapes = (fem.form(shape * v * ufl.dx) for shape in problem.control.shapes)
    load = 1500 * sum(fem.assemble_vector(shape).array for shape in shapes)
    new.x.array[:] = old.x.array[:] = 293
    matrix = assembled(jacobian)
    (correction, rhs), ksp = matrix.createVecs(), PETSc.KSP().create(mesh.comm)
    ksp.setOperators(matrix)
    ksp.setTolerances(rtol=1e-6)
    for _ in times[1:]:
        new.x.array[:], old.x.array[:] = 2 * new.x.array - old.x.array, new.x.array.copy()
        while True:
            rhs.array[:] = load - fem.assemble_vector(residual).array
            if rhs.norm() <= 100 * TOLERANCE * np.linalg.norm(load):
                break
            matrix.zeroEntries()
            assemble_matrix(matrix, jacobian).assemble()
            ksp.solve(rhs, correction)
            new.x.array[:] += correction.array
    return {"final_norm": float(np.linalg.norm(new.x.array))}
