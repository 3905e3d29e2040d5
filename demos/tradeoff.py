"""How even can the mould's face get in how much time? One reduced model answers hundreds of times.

The heating time and the clamp's film coefficient vary. See mould.py for the problem.
"""

import time

import common
import mould
import numpy as np

import stoc_dolfinx as stoc

flags = common.parser(__doc__, size=20, steps=30, regularization=1e-11)
flags.add_argument("--durations", type=int, default=50, help="heating times per curve")
args = common.parse(flags)
meshed = mould.mould_mesh(args.size)
clamp = stoc.Parameter(meshed.mesh, "clamp", 120, lower=20, upper=300)
problem = mould.mould(args, meshed, clamp=clamp)
model, volume = stoc.reduce(problem, rtol=1e-4), mould.integral(problem.equation, 1, "face")

start, durations, errors = time.perf_counter(), np.linspace(600, 1500, args.durations), {}
for film in (20, 60, 120, 300):
    grids = (np.linspace(0, end, args.steps + 1) for end in durations)
    plans = [model.solve({"clamp": film}, times=times) for times in grids]
    errors[film] = [np.sqrt(2 * (plan.cost - plan.control_cost) / volume) for plan in plans]
common.say(
    model,
    f"{4 * len(durations)} solves at rank {model.rank} took {time.perf_counter() - start:.1f} s. "
    f"With the usual clamp, the face is off by {errors[120][0]:.2f} K after 10 minutes, and off by "
    f"{errors[120][-1]:.2f} K after 25",
)


def draw(axes):
    for film, curve in errors.items():
        axes.semilogy(durations / 60, curve, label=f"clamp of {film} W/(m² K)")
    axes.set(xlabel="heating time in minutes", ylabel="the face's error in K (rms)")
    axes.legend()


common.chart(args.output / "tradeoff.png", draw)
