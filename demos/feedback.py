"""The mould's plan against a predictive controller, on a mould that is not quite the model.

The real heaters deliver 85% of their power, the clamp draws half as much again, and the five
thermocouples under the face have a noise of 0.2 K. See mould.py for the problem.
"""

from dataclasses import replace
from itertools import pairwise

import common
import mould
import numpy as np

import stoc_dolfinx as stoc

SENSORS, NOISE = [(x, 0.06, 0.037) for x, _ in mould.HEATERS.values()], 0.2

args = common.parse(common.parser(__doc__, size=20, steps=40, regularization=1e-11))
meshed, times = mould.mould_mesh(args.size), np.linspace(0, 1200, args.steps + 1)
problem = replace(mould.mould(args, meshed), times=times, scheme="dg1")
plant = replace(mould.mould(args, meshed, strength=0.85, clamp=180.0), scheme="dg1")
model, noise = stoc.reduce(problem, sensors=SENSORS, rtol=1e-4), np.random.default_rng(0)


def run(decide):
    """The plant's readings and powers, and its face's error at the end."""
    state, readings, powers = mould.ROOM, [np.full(len(SENSORS), mould.ROOM)], []
    for start, end in pairwise(times):
        powers.append(decide(start, end, readings[-1] + noise.normal(0, NOISE, len(SENSORS))))
        equation = replace(plant.equation, initial=state)
        step = stoc.simulate(replace(plant, equation=equation, times=[start, end]), powers[-1])
        state = step.state(end)
        readings.append(step.probe(SENSORS)[-1])
    return np.array(readings), np.array(powers), mould.face_error(problem, state)


plan, controller = model.solve(), stoc.Controller(model, noise=NOISE)
runs = {
    "open loop": run(lambda start, end, readings: plan.control(end)),
    "closed loop": run(lambda start, end, readings: controller.step(start, readings)),
}
for name, (_, _, error) in runs.items():
    common.say(plan, f"{name}: the face is off by {error:.2f} K (rms)")


def draw(left, right):
    for colour, (name, (readings, powers, _)) in enumerate(runs.items()):
        left.plot(times, readings, color=f"C{colour}", linewidth=1)[0].set_label(name)
        right.stairs(powers.sum(axis=1), times, baseline=None, label=name)
    left.axhline(mould.TARGET, color="k", linestyle="--", linewidth=1)
    left.set(xlabel="t in s", ylabel="K", title="The thermocouples")
    right.set(xlabel="t in s", ylabel="W", title="All heaters together")
    left.legend()


common.chart(args.output / "feedback.png", draw, 2)
