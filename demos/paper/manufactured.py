"""A problem whose optimum is known, and the errors of a solution in the paper's norms.

On the unit square, with ∂_ν y + y = η, let φ(x) = ψ(x₁)ψ(x₂), where ψ(s) = cos(ω(s − ½)) and
ω tan(ω/2) = 1. Then φ satisfies the homogeneous condition and −Δφ = σφ with σ = 2ω². The adjoint
z = λ e^{σ(t−1)} φ, the control u = z/λ and the state y = sin(2t) φ solve the optimality system for
the source and the target below.
"""

from itertools import pairwise

from mpi4py import MPI  # noqa: F401

import numpy as np
import scipy.optimize
import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

import stoc_dolfinx as stoc

OMEGA = scipy.optimize.brentq(lambda omega: omega * np.tan(omega / 2) - 1, 0.1, 3)
SIGMA = 2 * OMEGA**2


def optimum(mesh, t):
    """y, ẏ and u."""
    x = ufl.SpatialCoordinate(mesh)
    phi = ufl.cos(OMEGA * (x[0] - 0.5)) * ufl.cos(OMEGA * (x[1] - 0.5))
    return ufl.sin(2 * t) * phi, 2 * ufl.cos(2 * t) * phi, ufl.exp(SIGMA * (t - 1)) * phi


def problem(mesh, steps, lam):
    y, rate, u = optimum(mesh, stoc.TimeCoordinate(mesh))
    return stoc.ControlProblem(
        stoc.HeatEquation(mesh, source=rate + SIGMA * y - u, boundary=[stoc.Robin(1)]),
        stoc.DistributedControl(lam),
        stoc.Terminal(y + fem.Constant(mesh, lam) * u),
        np.linspace(0, 1, steps + 1),
    )


def errors(solution):
    """‖y − y_δ‖_Y, ‖z − z_δ‖_Z and ‖u − u_δ‖_U. The V′ norm is taken with cubic elements."""
    mesh, t = solution.mesh, stoc.TimeCoordinate(solution.mesh)
    y, rate, u = optimum(mesh, t)
    y_h, rate_h, u_h = (solution.state(0) for _ in range(3))
    dx, ds = (measure(domain=mesh, degree=6) for measure in (ufl.dx, ufl.ds))

    def a(v, w):
        return ufl.inner(ufl.grad(v), ufl.grad(w)) * dx + v * w * ds

    rich = fem.functionspace(mesh, ("Lagrange", 3))
    v, w, representer = ufl.TrialFunction(rich), ufl.TestFunction(rich), fem.Function(rich)
    matrix, riesz = assemble_matrix(fem.form(a(v, w))), PETSc.KSP().create(mesh.comm)
    matrix.assemble()
    riesz.setOperators(matrix)
    riesz.setType("preonly")
    riesz.getPC().setType("lu")
    load = fem.form((rate - rate_h) * w * dx)
    forms = fem.form(
        [
            a(y - y_h, y - y_h) + a(representer, representer),
            a(u - u_h, u - u_h),
            (u - u_h) ** 2 * dx,
        ]
    )
    squares = np.zeros(3)
    for start, end in pairwise(solution.times):
        rate_h.x.array[:] = (solution.state(end).x.array - solution.state(start).x.array) / (
            end - start
        )
        u_h.x.array[:] = solution.control(end).x.array
        for point, weight in zip(*np.polynomial.legendre.leggauss(2), strict=True):
            t.value = start + (end - start) * (point + 1) / 2
            y_h.x.array[:] = solution.state(float(t.value)).x.array
            rhs = fem.assemble_vector(load)
            rhs.scatter_reverse(la.InsertMode.add)
            riesz.solve(rhs.petsc_vec, representer.x.petsc_vec)
            representer.x.scatter_forward()
            squares += (
                weight * (end - start) / 2 * np.array([fem.assemble_scalar(f) for f in forms])
            )
    t.value, y_h.x.array[:] = 1.0, solution.state(1).x.array
    squares[0] += fem.assemble_scalar(fem.form((y - y_h) ** 2 * dx))
    return np.sqrt(mesh.comm.allreduce(squares)) * [1, solution.regularization, 1]
