"""A reduced model of the press: what it costs, how right it is, and its controller.

python benchmarks/models.py [CELLS ACROSS THE HEIGHT] [RANDOM POINTS]
"""

import importlib.util
import sys
import time
import warnings

import numpy as np
import scipy.signal
from cases import Press, parametric_press
from forward import forward_solve
from threadpoolctl import threadpool_limits

import stoc_dolfinx as stoc

SENSORS = [(0.0375 + 0.075 * i, 0.05 + 0.1 * j, 0.05) for i in range(4) for j in range(2)]
HORIZON, STEPS = 20, 12


def timed(action, *arguments, **options):
    start = time.perf_counter()
    return action(*arguments, **options), time.perf_counter() - start


def accuracy_and_speed(problem, parameters, model, count):
    random, rows = np.random.default_rng(0), []
    for _ in range(count):
        for parameter in parameters:
            parameter.value = random.uniform(parameter.lower, parameter.upper)
        reduced, fast = timed(model.solve, {p.name: float(p.value) for p in parameters})
        full, slow = timed(stoc.solve, problem, progress=False)
        rows.append(
            (abs(reduced.cost / full.cost - 1), reduced.estimated_error["model"], fast, slow)
        )
    error, estimate, fast, slow = np.transpose(rows)
    print(
        f"{count} random points: error at most {error.max():.1e}, estimate/error at least ", end=""
    )
    print(f"{(estimate / error).min():.1f} and typically {np.median(estimate / error):.1f}")
    print(
        f"model.solve {np.median(fast):.3f} s, {np.median(slow / fast):.0f} times faster than solve"
    )


def our_steps(model):
    """The controller on its own model, as a plant."""
    plant = model.state_space().to_discrete(model.times[1])
    controller, x, seconds = stoc.Controller(model, horizon=HORIZON), np.zeros(len(plant.A)), []
    for t in model.times[:STEPS]:
        u, spent = timed(controller.step, t, plant.C @ x + plant.D[:, -1])
        x = plant.A @ x + plant.B @ np.append(u, 1)
        seconds.append(spent)
    return np.median(seconds)


def do_mpc_steps(model):
    """The same rank, horizon and limits, with the face's temperature taken at the sensors."""
    import casadi
    import do_mpc

    whole, rank = model.state_space(), model.rank
    # The slowest modes come first, and A is diagonal, which is the best case for a sparse solver.
    part = scipy.signal.StateSpace(
        whole.A[:rank, :rank], whole.B[:rank], whole.C[:, :rank], whole.D
    )
    plant, peer = part.to_discrete(model.times[1]), do_mpc.model.Model("discrete")
    x, u = peer.set_variable("_x", "x", (rank, 1)), peer.set_variable("_u", "u", (8, 1))
    peer.set_rhs("x", np.diag(plant.A) * x + plant.B[:, :-1] @ u + plant.B[:, -1])
    peer.setup()
    mpc = do_mpc.controller.MPC(peer)
    mpc.settings.n_horizon, mpc.settings.t_step = HORIZON, model.times[1]
    mpc.settings.supress_ipopt_output()
    misfit = casadi.sumsqr(plant.C @ peer.x["x"] + plant.D[:, -1] - 450)
    mpc.set_objective(mterm=misfit, lterm=4e-6 * casadi.sumsqr(peer.u["u"]))
    mpc.set_rterm(u=0)
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = 0, 400
    mpc.setup()
    mpc.x0, seconds = (state := np.zeros(rank)), []
    mpc.set_initial_guess()
    for _ in range(STEPS):
        powers, spent = timed(mpc.make_step, state)
        state = plant.A @ state + plant.B @ np.append(powers, 1)
        seconds.append(spent)
    return np.median(seconds)


def main(n=12, count=50):
    stoc.reduce(parametric_press(2, 4)[0], sensors=SENSORS)
    forward_solve("icc", Press(2, 4).problem())
    unit = timed(forward_solve, "icc", Press(n, 300).problem())[1]
    problem, parameters = parametric_press(n, 100)
    model, seconds = timed(stoc.reduce, problem, sensors=SENSORS)
    print(f"reduce: rank {model.rank}, {seconds:.1f} s = {seconds / unit:.1f} FS", flush=True)
    print(f"controller.step: {(ours := our_steps(model)):.4f} s", flush=True)
    if importlib.util.find_spec("do_mpc"):
        print(
            f"do-mpc: {(theirs := do_mpc_steps(model)):.3f} s, {theirs / ours:.0f} times that",
            flush=True,
        )
    accuracy_and_speed(problem, parameters, model, count)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        main(*map(int, sys.argv[1:]))
