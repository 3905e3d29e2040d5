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


args = common.parse(common.parser(__doc__, size=30, steps=60, regularization=1e-11))
mesh, cell_tags, facet_tags = mould_mesh(args.size)
dx = ufl.Measure("dx", domain=mesh, subdomain_data=cell_tags)


def integral(f, name):
    return mesh.comm.allreduce(fem.assemble_scalar(fem.form(f * dx(cell_tags.names[name]))))


equation = stoc.HeatEquation(
    mesh,
    diffusion=material(45.0, 167.0),
    capacity=material(3.6e6, 2.4e6),
    initial=ROOM,
    # The clamp at one end draws more heat than the air, so the heaters cannot all do the same.
    boundary=[stoc.Robin(120, 120 * ROOM, on="clamp"), stoc.Robin(10, 10 * ROOM, on="air")],
    cell_tags=cell_tags,
    facet_tags=facet_tags,
)
times = np.linspace(0, 900, args.steps + 1)
heaters = stoc.Actuators(
    # A shape of 1/volume makes each control a power in watts.
    [{name: 1 / integral(1, name)} for name in HEATERS],
    args.regularization,
    # Power that is held for two steps cannot exploit the ringing of Crank–Nicolson.
    times=np.union1d(times[::2], 900),
    names=list(HEATERS),
)
ideal = stoc.ControlProblem(equation, heaters, stoc.Terminal(TARGET, on="face"), times)
real = replace(heaters, lower=0, upper=MAX_POWER, rate=MAX_RATE, total=SUPPLY)
limited = replace(ideal, control=real)
safe = replace(limited, state_bounds=stoc.StateBounds(upper=HOTTEST))

for name, problem in {"no limits": ideal, "real heaters": limited, "and 453 K": safe}.items():
    solution = stoc.solve(problem, method=args.method)
    error = np.sqrt(integral((solution.state(900) - TARGET) ** 2, "face") / integral(1, "face"))
    powers = np.array([solution.control(t) for t in solution.times])
    peak = mesh.comm.allreduce(
        max(solution.state(t).x.array.max() for t in solution.times), MPI.MAX
    )
    common.say(
        solution,
        f"{name:12} cost {solution.cost:.4e}, face off by {error:.2f} K (rms), "
        f"{powers.min():.0f} to {powers.max():.0f} W, hottest {peak:.1f} K",
    )
common.report(solution, args.output / "mould")
