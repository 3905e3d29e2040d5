"""The problems of the benchmarks: the paper's 2D example, and variations of it."""

from dataclasses import dataclass

from mpi4py import MPI

import dolfinx
import numpy as np

import stoc_dolfinx as stoc


def saddle(x):
    return np.tanh(10 * (x[0] - 0.5) * (x[1] - 0.5))


def rough(x):
    """A target with jumps and no symmetry."""
    return np.sign(np.sin(9 * x[0] + 1) * np.cos(7 * x[1] ** 2 + x[2])) + (x[0] > 0.7)


def bump(a, b):
    return lambda x: np.exp(-20 * ((x[0] - a) ** 2 + (x[1] - b) ** 2))


def robin_coefficient(x):
    return 0.25 * np.cosh(x[0] * x[1]) + 0.25


def robin_value(x, t):
    return t**2 * (x[0] - x[1])


@dataclass(frozen=True)
class Case:
    """Cells per side, steps, λ, and what else sets a problem apart."""

    n: int
    K: int
    lam: float = 1e-3
    target: str = "saddle"
    tracking: bool = False
    dim: int = 2
    heated_boundary: bool = True
    control: str = "distributed"
    bound: float | None = None
    convection: bool = False

    def problem(self):
        create = dolfinx.mesh.create_unit_square if self.dim == 2 else dolfinx.mesh.create_unit_cube
        mesh = create(MPI.COMM_WORLD, *[self.n] * self.dim)
        shape = {"saddle": saddle, "rough": rough}[self.target]
        if self.tracking:
            objective = stoc.Tracking(lambda x, t: np.sin(3 * t) * shape(x) + t * x[0])
        else:
            objective = stoc.Terminal(shape)
        if self.control == "boundary":
            control = stoc.BoundaryControl(self.lam, on=lambda x: np.isclose(x[1], 0))
        elif self.control == "subdomain":
            control = stoc.DistributedControl(self.lam, on=lambda x: x[0] <= 0.5)
        elif self.control == "actuators":
            control = stoc.Actuators([bump(0.25, 0.25), bump(0.75, 0.25)], self.lam)
        else:
            lower = None if self.bound is None else -self.bound
            control = stoc.DistributedControl(self.lam, lower=lower, upper=self.bound)
        robin = stoc.Robin(robin_coefficient, robin_value if self.heated_boundary else 0)
        flow = {"diffusion": 0.1, "velocity": (1, 0.5)} if self.convection else {}
        equation = stoc.HeatEquation(mesh, boundary=[robin], **flow)
        return stoc.ControlProblem(equation, control, objective, np.linspace(0, 1, self.K + 1))
