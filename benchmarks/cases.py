"""The problems of the benchmarks: the paper's 2D example and its variations, a press, and a rod."""

import warnings
from dataclasses import dataclass, replace

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

import stoc_dolfinx as stoc

# These cases time the discrete problem, on the equal steps that the other packages take too.
warnings.filterwarnings("ignore", "the control leans on the ringing")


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
    state_bound: float | None = None
    cubic: bool = False
    scheme: str = "cg1"

    def tiny(self):
        return replace(self, n=4, K=4, lam=1.0)

    def simulation(self):
        """Neither the target nor λ plays a part in a forward solve."""
        return Case(self.n, self.K)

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
        flow |= {"reaction": stoc.State(mesh) ** 2} if self.cubic else {}
        equation = stoc.HeatEquation(mesh, boundary=[robin], **flow)
        bounds = self.state_bound and stoc.StateBounds(upper=self.state_bound)
        times = np.linspace(0, 1, self.K + 1)
        return stoc.ControlProblem(
            equation, control, objective, times, state_bounds=bounds, scheme=self.scheme
        )


@dataclass(frozen=True)
class Press:
    """A steel platen of 300 × 200 × 50 mm, whose top cells are to reach 450 K in 20 minutes.

    It has (6n + 1)(4n + 1)(n + 1) nodes. `limits` is "none", "power" or "both": 3,200 W shared
    evenly among the heaters, and 465 K.
    """

    n: int
    K: int
    limits: str = "none"
    tracking: bool = False
    heaters: int = 8

    def tiny(self):
        return replace(self, n=2, K=4, limits="none")

    def simulation(self):
        return Press(self.n, self.K, heaters=self.heaters)

    def problem(self):
        cells = [6 * self.n, 4 * self.n, self.n]
        mesh = dolfinx.mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [0.3, 0.2, 0.05]], cells)
        columns, rows = {8: (4, 2), 64: (8, 8)}[self.heaters]
        widths, shapes = np.array([0.012, 0.03, 0.01]), []
        for i, j in np.ndindex(columns, rows):
            centre = (0.3 * (i + 0.5) / columns, 0.2 * (j + 0.5) / rows, 0.02)
            offset = ufl.SpatialCoordinate(mesh) - dolfinx.fem.Constant(mesh, centre)
            exponent = sum((offset[axis] / widths[axis]) ** 2 for axis in range(3))
            shapes.append(ufl.exp(-exponent) / (np.pi**1.5 * widths.prod()))
        cooling = [stoc.Robin(12, 12 * 293), stoc.Robin(150, 150 * 293, on=clamp)]
        steel = stoc.HeatEquation(mesh, diffusion=45, capacity=3.6e6, initial=293, boundary=cooling)
        kind, weight = (stoc.Tracking, 1 / 1200) if self.tracking else (stoc.Terminal, 1)
        power = {} if self.limits == "none" else {"lower": 0, "upper": 3200 / self.heaters}
        return stoc.ControlProblem(
            steel,
            stoc.Actuators(shapes, 1e-11, **power),
            kind(450, weight=weight, on=lambda x: x[2] > 0.05 * (1 - 1 / self.n) - 1e-9),
            np.linspace(0, 1200, self.K + 1),
            state_bounds=stoc.StateBounds(upper=465) if self.limits == "both" else None,
        )


@dataclass(frozen=True)
class HotPress:
    """The press at 900 K, with 3 kW per heater, a limit of 980 K, radiation, and k(T)."""

    n: int
    K: int

    def tiny(self):
        return HotPress(2, 4)

    def simulation(self):
        return self

    def problem(self):
        cold = Press(self.n, self.K).problem()
        steel, (goal,) = cold.equation, cold.objective
        conductivity = stoc.Table([293, 1000], [45, 27])(stoc.State(steel.mesh))
        walls = [*steel.boundary, stoc.Radiation(0.8, 293)]
        return replace(
            cold,
            equation=replace(steel, diffusion=conductivity, boundary=walls),
            control=replace(cold.control, lower=0, upper=3000),
            objective=replace(goal, target=900),
            state_bounds=stoc.StateBounds(upper=980),
        )


def clamp(x):
    return x[0] < 1e-9


def press_power(t):
    """What the forward solves of the press simulate."""
    return 200 + 100 * np.sin(t / 100)


@dataclass(frozen=True)
class Rod:
    """Betts' rod under a moving lower bound. Its ends are walls, or have a film of 1e4."""

    n: int
    K: int
    walls: bool = False

    def tiny(self):
        return Rod(4, 4, self.walls)

    def problem(self):
        mesh = dolfinx.mesh.create_interval(MPI.COMM_WORLD, self.n, [0, np.pi])
        ends = [lambda x: 1e4 * (x[0] < 1), lambda x: 1e4 * (x[0] > 1)]
        return stoc.ControlProblem(
            stoc.HeatEquation(mesh, boundary=[] if self.walls else [stoc.Robin(1e4)]),
            stoc.DirichletControl(ends, 2e-3)
            if self.walls
            else stoc.Actuators(ends, 2e-3, on_boundary=True),
            stoc.Tracking(0, weight=2),
            np.linspace(0, 5, self.K + 1),
            state_bounds=stoc.StateBounds(lambda x, t: np.sin(x[0]) * np.sin(np.pi * t / 5) - 0.7),
        )


KINDS = {kind.__name__: kind for kind in (Case, Press, HotPress, Rod)}


def parametric_press(n, K, limits="power", tracking=False):
    """The press with its conductivity, its film coefficient and its target as parameters."""
    problem = Press(n, K, limits, tracking).problem()
    steel, (goal,) = problem.equation, problem.objective
    conductivity = stoc.Parameter(steel.mesh, "conductivity", 45, lower=30, upper=60)
    film = stoc.Parameter(steel.mesh, "film", 12, lower=5, upper=25)
    target = stoc.Parameter(steel.mesh, "target", 450, lower=420, upper=460)
    walls = [stoc.Robin(film, 293 * film), steel.boundary[1]]
    equation = replace(steel, diffusion=conductivity, boundary=walls)
    problem = replace(problem, equation=equation, objective=replace(goal, target=target))
    return problem, (conductivity, film, target)
