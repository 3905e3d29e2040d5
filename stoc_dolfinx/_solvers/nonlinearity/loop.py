"""The Gauss–Newton method with a line search, in which every iterate satisfies the state equation.

Each step solves the linear-quadratic problem about the iterate, with all limits. The line search
is on the Lagrangian with that problem's multipliers, so that curved bounds do not cut steps short.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from stoc_dolfinx._discretization.control_limits import control_limits
from stoc_dolfinx._discretization.linearization import linearized
from stoc_dolfinx._discretization.system import System
from stoc_dolfinx._errors import Breakdown
from stoc_dolfinx._linalg.separated import Separated
from stoc_dolfinx._parallel import anywhere, dot
from stoc_dolfinx._problem.control_problem import has_limits
from stoc_dolfinx._solvers.guess import Guess
from stoc_dolfinx._solvers.limits.hot_spots import Excess
from stoc_dolfinx._solvers.limits.loop import solve_limited
from stoc_dolfinx._solvers.model.growth import tolerances
from stoc_dolfinx._solvers.nonlinearity.march import state_for
from stoc_dolfinx._solvers.optimality.loop import solve_unconstrained
from stoc_dolfinx._solvers.outcome import solution_of
from stoc_dolfinx._solvers.run import Result, Run

_MAX_STEPS, _SHORTEST = 100, 1e-6
# A step must gain this share of what the linearization promises.
_SUFFICIENT = 0.05
# The inner problem is solved to this share of the last step.
_FORCING = 0.01
# The inner problem's own error is as large as its tolerance, so the last step may exceed that.
_NOISE_ROOM = 2.5
# Limits that cannot be met about so many iterates in a row cannot be met.
_MOST_FAILURES = 4
# Anderson's method combines so many steps, once they are below this share of the control.
_HISTORY, _LOCAL = 5, 0.1


@dataclass(frozen=True)
class _Iterate:
    u: np.ndarray
    y: np.ndarray
    cost: float


def optimum(system: System, run: Run, method: str, guess: Guess | None) -> tuple[System, Result]:
    """The optimum, or a stationary point with the system that is linearized about it."""
    inner = solve_limited if has_limits(system.problem) else solve_unconstrained
    if not system.coefficients.nonlinear:
        return system, inner(system, run, method, guess)
    controls, limits = system.controls, control_limits(system.controls)
    start = guess.control() if guess else controls.join(control.origin for control in controls)
    with run.phase("simulation"):
        now = _simulated(system, limits.clip(start), None)
    z, optimality, failures, steps = None, 1.0, 0, 0
    goal, history = _NOISE_ROOM * tolerances(run).control, list[tuple[np.ndarray, np.ndarray]]()
    for step in range(1, _MAX_STEPS + 1):
        with run.phase("linearization"):
            linear = linearized(system, now.y, now.u, z)
        rough = replace(run, rtol=max(run.rtol, (_FORCING * min(optimality, 1.0)) ** 2))
        result = inner(linear, rough, method, guess)
        run.iterations, z, steps = (
            rough.iterations,
            result.z,
            steps + result.statistics.get("newton_steps", 0),
        )
        target = controls.join(part.expand() for part in result.u)
        size = max(controls.norm(target), np.sqrt(run.rtol * now.cost), 1e-150)
        optimality = controls.norm(target - now.u) / size
        run.report("nonlinear", f"step {step}, cost {now.cost:.9e}, optimality {optimality:.2e}")
        failures = failures + 1 if result.failure else 0
        is_last = optimality <= goal and rough.rtol == run.rtol and (step > 1 or not optimality)
        history = [*history[1 - _HISTORY :], (target, target - now.u)] * (optimality < _LOCAL)
        with run.phase("simulation"):
            is_free = is_last or anywhere(
                system.comm, limits.rows @ now.u > limits.bounds + goal * size
            )
            reached = _line_search(
                system,
                linear,
                now,
                result,
                _combined(system, history, target) if not is_last else target,
                is_free,
                run.rtol,
            )
        history, now = (
            history * (reached is not None and reached[1]),
            now if reached is None else reached[0],
        )
        excess = result.bounds and Excess(result.bounds, Separated.full(now.y))
        if is_last and (not excess or excess.worst <= 2 * excess.allowed(run.accuracy)):
            break
        if failures >= _MOST_FAILURES or (failures and (is_last or run.remaining(1) <= 0)):
            break
        if reached is None or step == _MAX_STEPS:
            cause = "its line search finds no lower cost" if reached is None else "it is too slow"
            failure = f"the Gauss–Newton method stopped after {step} steps, as {cause}; the "
            result = replace(
                result,
                failure=f"{failure}optimality is {optimality:.2e}. Raise rtol or the regularization",
            )
            break
        guess = Guess(linear, solution_of(linear, rough, result)[0])
    statistics = result.statistics | {"outer_iterations": step, "newton_steps": steps}
    statistics |= {"optimality_residual": optimality, "violation": excess.worst if excess else 0.0}
    y, u = Separated.full(now.y), controls.separated(now.u)
    return linear, replace(result, y=y, u=u, statistics=statistics)


def _simulated(system: System, u: np.ndarray, start: np.ndarray | None) -> _Iterate:
    y = state_for(system, u, start)
    cost = system.misfit_cost(Separated.full(y)) + system.controls.cost(
        system.controls.separated(u)
    )
    return _Iterate(u, y, cost)


def _combined(
    system: System, history: list[tuple[np.ndarray, np.ndarray]], target: np.ndarray
) -> np.ndarray:
    """The combination of recent targets whose steps cancel best (Anderson, 1965).

    It makes up for the curvature that Gauss–Newton leaves out.
    """
    if len(history) < 2:
        return target
    targets, steps = (np.array(part) for part in zip(*history, strict=True))
    changes, metric = steps[:-1] - steps[-1], system.controls.metric
    products = np.array(
        [[dot(system.comm, a, metric * b) for b in (*changes, steps[-1])] for a in changes]
    )
    weights = np.linalg.lstsq(products[:, :-1], -products[:, -1], rcond=1e-10)[0]
    return target + weights @ (targets[:-1] - target)


def _line_search(
    system: System,
    linear: System,
    now: _Iterate,
    result: Result,
    first: np.ndarray,
    is_free: bool,
    rtol: float,
) -> tuple[_Iterate, bool] | None:
    """The next iterate and whether it is the `first` one tried, or None if there is none.

    A step that `is_free` need not lower the cost, but only keep the state in its range.
    """
    controls, y = system.controls, result.y.expand()
    target, ends = controls.join(part.expand() for part in result.u), system.grid.ends

    def gain(cost: float, state: np.ndarray) -> float:
        moved = Separated.full(state[ends] - now.y[ends])
        return (
            now.cost
            - cost
            - (moved.inner(system.comm, result.pressure) if result.pressure else 0.0)
        )

    promised = gain(linear.misfit_cost(result.y) + controls.cost(result.u), y)
    lengths = [1.0] * (1 + anywhere(system.comm, first != target))
    u, is_first = first, True
    while (length := lengths.pop()) > _SHORTEST:
        shorter = length / 2
        try:
            trial = _simulated(system, u, now.y + length * (y - now.y))
            gained = gain(trial.cost, trial.y)
            if is_free or gained >= _SUFFICIENT * length * promised - rtol * now.cost:
                return trial, is_first
            # The minimum of the parabola with the promised slope.
            slope = 2 * promised * length
            shorter = length * float(np.clip(slope / (2 * (slope - gained)), 0.1, 0.5))
        except Breakdown:
            if length / 2 <= _SHORTEST:
                raise
        lengths, is_first = lengths or [shorter], False
        u = now.u + lengths[-1] * (target - now.u)
    return None
