"""Heat the air in a duct through part of its wall, so that the outlet follows a schedule.

The duct is 400 × 50 mm, and the air flows at up to 0.2 m/s. It takes seconds to get from the
heater to the outlet, so the best heating runs ahead of the schedule. All numbers are in SI units.
"""

from mpi4py import MPI

import common
import numpy as np
import shapes
from matplotlib.figure import Figure

import stoc_dolfinx as stoc

LENGTH, HEIGHT, INFLOW, CAPACITY = 0.4, 0.05, 293.0, 1200.0


def velocity(x):
    """The equation's velocity carries heat, so it is the flow times the capacity."""
    return CAPACITY * 0.2 * 4 * x[1] * (HEIGHT - x[1]) / HEIGHT**2, 0


def schedule(x, t):
    return np.interp(t, [0, 8, 16, 28, 34], INFLOW + np.array([0, 0, 20, 20, 10]))


args = common.parse(common.parser(__doc__, size=120, steps=90, regularization=1e-9))
mesh, cell_tags, facet_tags = shapes.tagged_mesh(
    MPI.COMM_WORLD,
    *shapes.rectangle(LENGTH, HEIGHT, LENGTH / args.size, breaks=(0.04, 0.16)),
    {"outlet": lambda x: x[0] > 0.37, "duct": lambda x: True},
    {"inlet": lambda x: x[0] < 1e-9, "heater": lambda x: (x[1] < 1e-9) & (abs(x[0] - 0.1) < 0.06)},
)
problem = stoc.ControlProblem(
    equation=stoc.HeatEquation(
        mesh,
        capacity=CAPACITY,
        diffusion=0.8,  # W/(m K), with the mixing of a flow straightener
        velocity=velocity,
        initial=INFLOW,
        boundary=[stoc.Dirichlet(INFLOW, on="inlet")],
        cell_tags=cell_tags,
        facet_tags=facet_tags,
    ),
    control=stoc.BoundaryControl(args.regularization, on="heater"),
    objective=stoc.Tracking(schedule, on="outlet"),
    times=np.linspace(0, 45, args.steps + 1),
)
solution = stoc.solve(problem, method=args.method)
common.report(solution, args.output / "channel")

times = solution.times
outlet = solution.state(0).function_space.tabulate_dof_coordinates()[:, 0] > 0.999 * LENGTH
history = np.hstack(mesh.comm.allgather([solution.state(t).x.array[outlet] for t in times]))
if mesh.comm.rank == 0:
    print(f"the outlet is within {abs(history.T - schedule(None, times)).max():.1f} K of schedule")
    axes = Figure((7, 3), layout="constrained").subplots()
    axes.fill_between(times, history.min(axis=1), history.max(axis=1), label="across the outlet")
    axes.plot(times, schedule(None, times), "k--", linewidth=1, label="schedule")
    axes.set(xlabel="t in s", ylabel="temperature in K")
    axes.legend()
    axes.figure.savefig(args.output / "channel_outlet.png", dpi=130)
