"""The inverse heat conduction problem: find a surface's heat flux from buried thermocouples.

A steel wall of 20 mm is hit by an unknown flux. Two thermocouples, 3 and 8 mm deep, are read twice
a second with a noise of 0.5 K. The control is the flux that explains them. All is in SI units.
"""

from mpi4py import MPI

import common
import dolfinx
import numpy as np

import stoc_dolfinx as stoc

DEPTHS, NOISE = [[0.003], [0.008]], 0.5
TRUE_FLUX = stoc.Table([5, 15, 22, 30, 40, 48], [0, 3e5, 1e5, 2e5, 2e5, 0])


def wall(cells, times, objective):
    mesh = dolfinx.mesh.create_interval(MPI.COMM_WORLD, cells, [0, 0.02])
    steel = stoc.HeatEquation(mesh, diffusion=45, capacity=3.6e6, initial=293)
    # The flux keeps these intervals, which smooths it more than a large λ could without bias.
    flux = stoc.Actuators(
        [lambda x: x[0] < 1e-9], args.regularization, on_boundary=True, times=times
    )
    return stoc.ControlProblem(steel, flux, objective, times)


args = common.parse(common.parser(__doc__, size=40, steps=30, regularization=1e-10, accuracy=1e-2))
# The measurements come from a finer model than the one that explains them.
truth = wall(4 * args.size, np.linspace(0, 60, 1201), stoc.Terminal(0))
stamps, clean = truth.times[::10], stoc.simulate(truth, TRUE_FLUX).probe(DEPTHS)[::10]
readings = clean + np.random.default_rng(0).normal(0, NOISE, clean.shape)

measured = stoc.Tracking([stoc.Table(stamps, column) for column in readings.T], at=DEPTHS)
problem = wall(args.size, np.linspace(0, 60, args.steps + 1), measured)
solution = stoc.solve(problem, method=args.method, accuracy=args.accuracy)
middles = (problem.times[1:] + problem.times[:-1]) / 2
found = np.ravel([solution.control(t) for t in middles])
error = np.linalg.norm(found - TRUE_FLUX(middles)) / np.linalg.norm(TRUE_FLUX(middles))
common.say(solution, f"the flux is off by {100 * error:.1f}% (rms)")
fitted = solution.probe(DEPTHS)


def draw(left, right):
    left.plot(stamps, readings, ".", markersize=3)
    left.plot(solution.times, fitted, "k", linewidth=1)
    left.set(xlabel="t in s", ylabel="K", title="Thermocouples, and their fit")
    right.stairs(found / 1e3, problem.times, label="found")
    right.plot(stamps, TRUE_FLUX(stamps) / 1e3, "k--", linewidth=1, label="true")
    right.set(xlabel="t in s", ylabel="kW/m²", title="The surface's heat flux")
    right.legend()


common.chart(args.output / "thermocouples.png", draw, 2)
