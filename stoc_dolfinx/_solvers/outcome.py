"""From an iterate on a system's unknowns to a `Solution`."""

from __future__ import annotations

import numpy as np

from stoc_dolfinx._discretization.system import System
from stoc_dolfinx._linalg.separated import Separated
from stoc_dolfinx._results.series import Series
from stoc_dolfinx._results.solution import Solution
from stoc_dolfinx._solvers.bounded import BoundsReport
from stoc_dolfinx._solvers.run import Iterate, Run


def solution_of(
    system: System, run: Run, iterate: Iterate, report: BoundsReport | None = None
) -> Solution:
    """Evaluate the cost, and extend all fields to the spaces that users see."""
    if report is None:
        report = BoundsReport({}, Separated(system.control_shape), Separated(system.shape))
    V, times = system.space.V, system.grid.times
    with run.phase("cost"):
        control_cost = system.control_cost(iterate.u)
        cost = system.misfit_cost(iterate.y) + control_cost
    if not np.isfinite(cost):
        run.failure = run.failure or "the cost is not finite: the state overflows"
    target = np.full(system.space.size, np.nan)
    for term in sorted(system.observations, key=lambda term: term.final):
        values = term.final_target(times[-1])
        target = np.where(np.isnan(values), target, values)
    series = [
        Series("state", V, times, system.state(iterate.y)),
        Series("adjoint", V, times, system.extend(iterate.z)),
        control_series(system, "control", iterate.u.in_time(system.hold)),
        control_series(
            system, "control_multiplier", report.control_multiplier.in_time(system.hold)
        ),
        Series("state_multiplier", V, times, system.extend(report.state_multiplier)),
        Series("target", V, times[[0, -1]], Separated.full(target[None])),
    ]
    statistics = {
        "cost": cost,
        "control_cost": control_cost,
        "regularization": system.regularization,
        "method": run.method,
        "iterations": run.iterations,
        "residuals": run.residuals,
        "timings": run.timings,
        "unknowns": 2 * system.grid.K * system.M.shape[0]
        + len(system.durations) * system.control.mass.shape[0],
    }
    return Solution(series, statistics | report.statistics, system.problem)


def control_series(system: System, name: str, values: Separated) -> Series:
    """Values at the control's dofs, extended by zero, or for actuators copied to all ranks."""
    control, times = system.control, system.grid.times
    if (space := control.space) is None:
        return Series(name, None, times, values.in_space(system.comm.bcast))
    nodes = space.subset(control.nodes)
    return Series(name, space.V, times, values.in_space(lambda block: space.embed(block, nodes)))
