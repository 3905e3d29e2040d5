"""Heat the air in a duct with a wire mesh, so that the whole outlet follows a schedule.

The duct is 400 × 50 mm, and the air flows at up to 5 m/s, so the cell Péclet number is about 100.
Air near the walls is slow, so it must be heated earlier, and less. All numbers are in SI units.
"""

from mpi4py import MPI

import common
import numpy as np
import shapes

import stoc_dolfinx as stoc

LENGTH, HEIGHT, INFLOW, CAPACITY, SPEED = 0.4, 0.05, 293.0, 1200.0, 5.0
SCHEDULE = stoc.Table([0.5, 1, 2, 2.5], INFLOW + np.array([0, 20, 20, 10]))


def velocity(x):
    """The equation's velocity carries heat, so it is the flow times the capacity."""
    return CAPACITY * SPEED * (1 - (2 * x[1] / HEIGHT - 1) ** 4), 0


args = common.parse(common.parser(__doc__, size=120, steps=12, regularization=1e-13, accuracy=1e-2))
mesh, cell_tags, facet_tags = shapes.tagged_mesh(
    MPI.COMM_WORLD,
    *shapes.rectangle(LENGTH, HEIGHT, LENGTH / args.size),
    {
        "outlet": lambda x: x[0] > 0.37,
        "mesh": lambda x: abs(x[0] - 0.1) < 0.02,
        "duct": lambda x: True,
    },
    {"inlet": lambda x: x[0] < 1e-9},
)
problem = stoc.ControlProblem(
    equation=stoc.HeatEquation(
        mesh,
        capacity=CAPACITY,
        diffusion=0.1,  # W/(m K), with some turbulent mixing
        velocity=velocity,
        initial=INFLOW,
        boundary=[stoc.Dirichlet(INFLOW, on="inlet")],
        cell_tags=cell_tags,
        facet_tags=facet_tags,
        stabilized=True,
    ),
    control=stoc.DistributedControl(args.regularization, on="mesh"),
    objective=stoc.Tracking(SCHEDULE, on="outlet"),
    times=np.linspace(0, 3, args.steps + 1),
)
solution = stoc.solve(problem, method=args.method, accuracy=args.accuracy)
common.report(solution, args.output / "channel")

times = solution.times
history = solution.probe([(0.385, y) for y in np.linspace(0, HEIGHT, 21)])
common.say(
    solution, f"the outlet is within {abs(history.T - SCHEDULE(times)).max():.1f} K of schedule"
)


def draw(axes):
    axes.fill_between(times, history.min(axis=1), history.max(axis=1), label="across the outlet")
    axes.plot(times, SCHEDULE(times), "k--", linewidth=1, label="schedule")
    axes.set(xlabel="t in s", ylabel="temperature in K")
    axes.legend()


common.chart(args.output / "channel_outlet.png", draw)
