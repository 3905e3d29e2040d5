"""Problems with bounds: the start, the choice of loop, and the report."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from stoc_dolfinx._discretization.nodal import Box, control_box, state_box
from stoc_dolfinx._discretization.system import System
from stoc_dolfinx._linalg.separated import Separated
from stoc_dolfinx._parallel import anywhere, largest, total
from stoc_dolfinx._solvers.central_path import CentralPath
from stoc_dolfinx._solvers.newton import BoxNewton, SlowProgress
from stoc_dolfinx._solvers.reduced import Point, ReducedCost
from stoc_dolfinx._solvers.run import Iterate, Run
from stoc_dolfinx._solvers.state_bounds import AugmentedLagrangian


@dataclass
class BoundsReport:
    """What `Solution` tells about bounds. Multipliers are densities, positive at upper bounds."""

    statistics: dict[str, float]
    control_multiplier: Separated
    state_multiplier: Separated


def solve_bounded(
    system: System,
    run: Run,
    unconstrained: Callable[[], Iterate],
    control: np.ndarray | None,
    multiplier: np.ndarray | None,
) -> tuple[Iterate, BoundsReport]:
    """Solve the quadratic programme, from a guessed control and state multiplier if given."""
    box, bounds = control_box(system), state_box(system)
    none = Separated(system.control_shape), Separated(system.shape)
    method = run.method
    if control is None:
        free = unconstrained()
        control = free.u.expand()
        inside = _contains(system, box, control)
        if run.failure or (
            inside and (bounds is None or _contains(system, bounds, free.y.expand()))
        ):
            return free, BoundsReport({}, *none)
    else:
        control = _snapped(system, box, control)
    run.method = "newton" if method == "auto" else method
    system.pencil.tolerance = 1e-5 * run.accuracy

    cost = ReducedCost(system, run, penalized=bounds is not None)
    newton = BoxNewton(cost, box)
    lagrangian = None if bounds is None else AugmentedLagrangian(newton, bounds, multiplier)
    point = _minimize(newton, lagrangian, cost.at(control))
    state_multiplier, violation = np.zeros(system.shape), 0.0
    if lagrangian is not None:
        state_multiplier = lagrangian.multiplier
        violation = max(largest(system.comm, np.abs(lagrangian.violation(point.y))), 0.0)

    pressed = newton.pressed(point)
    measure = np.outer(system.durations, system.control.lumped)
    counts = total(
        system.comm,
        [
            np.sum(measure * pressed),
            measure.sum(),
            np.count_nonzero(state_multiplier),
            point.y.size,
        ],
    )
    statistics = {
        "newton_steps": newton.steps,
        "optimality_residual": newton.residual(point) / (cost.norm(point.u) or 1.0),
        "active_share": counts[0] / counts[1],
        "state_active_share": counts[2] / counts[3],
        "violation": violation,
    }
    fields = (point.y, point.z, point.u, -point.gradient * pressed / measure, state_multiplier)
    y, z, u, *multipliers = (Separated.full(field) for field in fields)
    if bounds is None:
        multipliers[1] = none[1]
    return Iterate(y, z, u), BoundsReport(statistics, *multipliers)


def _minimize(newton: BoxNewton, lagrangian: AugmentedLagrangian | None, start: Point) -> Point:
    """Run the active set method, and if it is slow, again from the end of the central path."""
    run = newton.cost.run

    def finish(point: Point) -> Point:
        if lagrangian is None:
            return newton.minimize(point, run.accuracy)
        if not _contains(lagrangian.system, newton.box, point.u):
            point = newton.minimize(point, 0.01)
        return lagrangian.minimize(point)

    guess = None if lagrangian is None else lagrangian.multiplier
    newton.patience = 20 if lagrangian is None else 3
    with suppress(SlowProgress):
        return finish(start)
    start = CentralPath(newton, lagrangian, start, guess).follow()
    newton.patience = 50
    with suppress(SlowProgress):
        return start if run.failure else finish(start)
    run.failure = (
        f"the Newton method did not converge in {newton.steps} steps. Raise the regularization, "
        "loosen the bounds, or raise rtol"
    )
    return start


def _contains(system: System, box: Box, values: np.ndarray) -> bool:
    return not anywhere(system.comm, values != box.clip(values))


def _snapped(system: System, box: Box, control: np.ndarray) -> np.ndarray:
    """A guess, put back on the bounds that interpolation has moved it off."""
    noise = 1e-10 * largest(system.comm, np.abs(control))
    for bound in (box.lower, box.upper):
        control = np.where(np.abs(control - bound) <= noise, bound, control)
    return control
