"""Heat a steel shaft to 1,100 K for hardening, in a furnace with three radiant zones.

The shaft is 400 mm long and 100 mm thick, and has half an hour. Its surface must stay below
1,130 K. The properties are those of carbon steel in EN 1993-1-2, with the peak of its phase change
at 1,008 K. The demo then tries the control that a linear model would have given.
All numbers are in SI units.
"""

from dataclasses import replace

from mpi4py import MPI

import common
import dolfinx
import numpy as np

import stoc_dolfinx as stoc

RADIUS, HALF_LENGTH, ROOM, TARGET, HOTTEST = 0.05, 0.2, 293.0, 1100.0, 1130.0
CONDUCTIVITY = stoc.Table([293, 1073], [53.3, 27.3])
CAPACITY = stoc.Table(
    273 + np.array([20, 200, 400, 600, 700, 720, 735, 750, 800, 900]),
    7850 * np.array([440, 530, 606, 760, 1008, 1388, 5000, 1483, 803, 650]),
)
ZONES = {
    "middle": lambda x: (x[0] > 0.999 * RADIUS) * (x[1] < HALF_LENGTH / 2),
    "ends": lambda x: (x[0] > 0.999 * RADIUS) * (x[1] > HALF_LENGTH / 2),
    "doors": lambda x: x[1] > 0.999 * HALF_LENGTH,
}


def surface(x):
    """All but the plane of symmetry."""
    return (x[0] > 0.999 * RADIUS) | (x[1] > 0.999 * HALF_LENGTH)


args = common.parse(common.parser(__doc__, size=24, steps=30, regularization=1e-14, accuracy=3e-2))
cells = [args.size // 3, args.size]
mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [RADIUS, HALF_LENGTH]], cells)
steel = stoc.HeatEquation(
    mesh,
    diffusion=CONDUCTIVITY(stoc.State(mesh)),
    capacity=CAPACITY(stoc.State(mesh)),
    initial=ROOM,
    boundary=[stoc.Radiation(0.8, ROOM, on=surface)],
    axisymmetric=True,
)
zones = stoc.Actuators(
    [stoc.Pointwise(zone) for zone in ZONES.values()],
    args.regularization,
    on_boundary=True,
    lower=0,
    upper=1.5e5,  # the absorbed flux, in W/m²
    rate=500,
    names=list(ZONES),
)
problem = stoc.ControlProblem(
    steel,
    zones,
    stoc.Terminal(TARGET),
    np.linspace(0, 1800, args.steps + 1),
    state_bounds=stoc.StateBounds(upper=HOTTEST),
)
solution = stoc.solve(problem, method=args.method, accuracy=args.accuracy)

# The linear model takes the properties and the radiation's film coefficient of 700 K.
film = 0.8 * 5.67e-8 * (700**2 + ROOM**2) * (700 + ROOM)
mean = {"diffusion": CONDUCTIVITY(700), "capacity": CAPACITY(700)}
linear = replace(steel, boundary=[stoc.Robin(film, film * ROOM, on=surface)], **mean)
plan = stoc.solve(replace(problem, equation=linear), accuracy=args.accuracy)
runs = {"real model": solution, "linear model": stoc.simulate(solution.problem, plan)}
curves = {name: run.probe([[0, 0], [RADIUS, HALF_LENGTH]]) for name, run in runs.items()}
for name, run in runs.items():
    error = np.sqrt(2 * (run.cost - run.control_cost) / (np.pi * RADIUS**2 * HALF_LENGTH))
    common.say(solution, f"with the control of the {name}, the shaft is off by {error:.2f} K (rms)")
powers = np.array([solution.control(t) for t in solution.times[1:]])


def draw(left, right):
    for colour, (name, (core, corner)) in enumerate((n, c.T) for n, c in curves.items()):
        left.plot(solution.times, core, color=f"C{colour}", label=f"control of the {name}")
        left.plot(solution.times, corner, ":", color=f"C{colour}")
    left.axhline(TARGET, color="k", linestyle="--", linewidth=1)
    left.set(xlabel="t in s", ylabel="K", title="The core, and dotted a corner")
    left.legend()
    for name, power in zip(ZONES, powers.T, strict=True):
        right.stairs(power / 1e3, solution.times, baseline=None, label=name)
    right.set(xlabel="t in s", ylabel="kW/m²", title="The zones")
    right.legend()


common.chart(args.output / "furnace.png", draw, 2)
solution.write(args.output / "furnace")
