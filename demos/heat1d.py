"""The paper's 1D example: heat a rod so that its temperature ends with a steep step."""

from mpi4py import MPI

import common
import dolfinx
import numpy as np

import stoc_dolfinx as stoc


def target(x):
    return np.tanh(50 * x[0])


def mu(x):
    return x[0] + 1.3


def eta(x, t):
    return t**2 * (np.sign(x[0]) * 50 / np.cosh(50 * x[0]) + mu(x) * target(x))


def problem(mesh, steps, regularization):
    """ẏ − y″ = u with ∂_ν y + μy = η, and J = ½‖y(1) − target‖² + λ/2 ∫‖u‖² dt."""
    return stoc.ControlProblem(
        equation=stoc.HeatEquation(mesh, boundary=[stoc.Robin(mu, eta)]),
        control=stoc.DistributedControl(regularization),
        objective=stoc.Terminal(target),
        times=np.linspace(0, 1, steps + 1),
    )


if __name__ == "__main__":
    args = common.parse(common.parser(__doc__, size=100, steps=50, regularization=1e-3))
    mesh = dolfinx.mesh.create_interval(MPI.COMM_WORLD, args.size, [-1, 1])
    solution = stoc.solve(problem(mesh, args.steps, args.regularization), method=args.method)
    common.report(solution, args.output / "heat1d")
