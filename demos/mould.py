"""Preheat a mould: five cartridge heaters must bring its working face to an even 450 K.

The mould is a steel block of 200 × 120 × 30 mm under a 10 mm aluminium plate. It has 15 minutes.
The demo solves it with ideal heaters, then with real ones, which ramp slowly and share a supply,
and then with a temperature limit too.
All numbers are in SI units.
"""

from dataclasses import replace

from mpi4py import MPI

import common
import numpy as np
import shapes
import ufl
from dolfinx import fem

import stoc_dolfinx as stoc

ROOM, TARGET, HOTTEST = 293.0, 450.0, 453.0
MAX_POWER, MAX_RATE, SUPPLY = 200.0, 2.0, 750.0  # W, W/s and W
HEATERS = {f"heater {j}": (x, 0.015) for j, x in enumerate((0.02, 0.06, 0.1, 0.14, 0.18))}
RADIUS = 0.005


def mould_mesh(size):
    spacing = 0.2 / size
    bores = [shapes.circle(centre, RADIUS, spacing) for centre in HEATERS.values()]
    section = shapes.rectangle(0.2, 0.04, spacing, levels=(0.03, 0.035), features=bores)
    cells = {
        name: lambda x, c=centre: np.hypot(x[0] - c[0], x[2] - c[1]) < 0.9 * RADIUS
        for name, centre in HEATERS.items()
    }
    cells |= {
        "face": lambda x: x[2] > 0.035,
        "plate": lambda x: x[2] > 0.03,
        "block": lambda x: True,
    }
    facets = {"clamp": lambda x: x[0] < 1e-9, "air": lambda x: True}
    solid = shapes.extruded(*section, 0.12, 3 * spacing)
    return shapes.tagged_mesh(MPI.COMM_WORLD, *solid, cells, facets)


def material(steel, aluminium):
    return dict.fromkeys(["block", *HEATERS], steel) | dict.fromkeys(["plate", "face"], aluminium)


def integral(equation, f, name):
    dx = ufl.Measure("dx", domain=equation.mesh, subdomain_data=equation.cell_tags)
    form = fem.form(f * dx(equation.cell_tags.names[name]))
    return equation.mesh.comm.allreduce(fem.assemble_scalar(form))


def face_error(problem, state):
    """The root mean square of the face's distance from the target, in K."""
    square, volume = (integral(problem.equation, f, "face") for f in ((state - TARGET) ** 2, 1))
    return np.sqrt(square / volume)


def mould(args, meshed=None, strength=1.0, clamp=120.0):
    """The problem with real heaters, which deliver `strength` times their rated power."""
    mesh, cell_tags, facet_tags = meshed or mould_mesh(args.size)
    equation = stoc.HeatEquation(
        mesh,
        diffusion=material(45.0, 167.0),
        capacity=material(3.6e6, 2.4e6),
        initial=ROOM,
        # The clamp at one end draws more heat than the air, so the heaters cannot all do the same.
        boundary=[stoc.Robin(clamp, clamp * ROOM, on="clamp"), stoc.Robin(10, 10 * ROOM, on="air")],
        cell_tags=cell_tags,
        facet_tags=facet_tags,
    )
    heaters = stoc.Actuators(
        # A shape of 1/volume makes each control a power in watts.
        [{name: strength / integral(equation, 1, name)} for name in HEATERS],
        args.regularization,
        names=list(HEATERS),
        lower=0,
        upper=MAX_POWER,
        rate=MAX_RATE,
        total=SUPPLY,
    )
    times = np.linspace(0, 900, args.steps + 1)
    return stoc.ControlProblem(equation, heaters, stoc.Terminal(TARGET, on="face"), times)


if __name__ == "__main__":
    args = common.parse(
        common.parser(__doc__, size=30, steps=20, regularization=1e-11, accuracy=1e-2)
    )
    real = mould(args)
    ideal = replace(
        real, control=replace(real.control, lower=None, upper=None, rate=None, total=None)
    )
    safe = replace(real, state_bounds=stoc.StateBounds(upper=HOTTEST))
    for name, problem in {"no limits": ideal, "real heaters": real, "and 453 K": safe}.items():
        solution = stoc.solve(problem, method=args.method, accuracy=args.accuracy)
        powers = np.array([solution.control(t) for t in solution.times])
        peak = max(solution.state(t).x.array.max() for t in solution.times)
        common.say(
            solution,
            f"{name:12} cost {solution.cost:.4e}, face off by "
            f"{face_error(problem, solution.state(900)):.2f} K (rms), {powers.min():.0f} to "
            f"{powers.max():.0f} W, hottest {solution.mesh.comm.allreduce(peak, MPI.MAX):.1f} K",
        )
    common.report(solution, args.output / "mould")
