"""Bounds and given controls, as full arrays of nodal values."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from stoc_dolfinx._discretization.coefficients import format_point
from stoc_dolfinx._discretization.sampling import nodal_function
from stoc_dolfinx._discretization.space import Space
from stoc_dolfinx._discretization.system import System
from stoc_dolfinx._errors import ProblemError
from stoc_dolfinx._parallel import shared_errors
from stoc_dolfinx._problem.data import Datum
from stoc_dolfinx._problem.regions import Region


@dataclass(frozen=True)
class Box:
    """lower ≤ · ≤ upper. Each has one row per time, or one for all times."""

    lower: np.ndarray
    upper: np.ndarray

    def clip(self, values: np.ndarray) -> np.ndarray:
        """The nearest values in the box."""
        return np.minimum(np.maximum(values, self.lower), self.upper)


def control_times(system: System) -> np.ndarray:
    """The midpoints of the control's intervals."""
    return system.grid.times[0] + np.cumsum(system.durations) - system.durations / 2


def control_values(system: System, name: str, value: Any, fill: float) -> np.ndarray:
    """Data at the control's dofs and its intervals' midpoints, or `fill` where none is given."""
    control, times = system.control, control_times(system)
    if value is None:
        return np.full((1, system.control_shape[1]), fill)
    if control.space is None or control.region is None:
        with shared_errors(system.comm):
            curves = _curves(name, value, control.mass.shape[0], times, fill)
        return curves[:, : system.control_shape[1]]
    datum = Datum(name, value, unbounded=bool(np.isinf(fill)))
    return _on_region(control.space, datum, control.region, times, fill)[:, control.nodes]


def control_box(system: System) -> Box:
    """The control's bounds, checked."""
    control, given = system.control, system.problem.control
    box = Box(
        control_values(system, "lower", given.lower, -np.inf),
        control_values(system, "upper", given.upper, np.inf),
    )
    points = None if control.space is None else _points(control.space)[control.nodes]
    _require_order(system, "the control's", box, control_times(system), points)
    return box


def state_box(system: System) -> Box | None:
    """The state's bounds at the free dofs, checked against the Dirichlet values."""
    bounds, space, times = system.problem.state_bounds, system.space, system.grid.times[1:]
    if bounds is None or (bounds.lower is None and bounds.upper is None):
        return None
    region = space.cells.where(bounds.on, "on of StateBounds")

    def values(name: str, value: Any, fill: float) -> np.ndarray:
        datum = Datum(f"StateBounds {name}", fill if value is None else value, unbounded=True)
        return _on_region(space, datum, region, times, fill)

    box = Box(values("lower", bounds.lower, -np.inf), values("upper", bounds.upper, np.inf))
    _require_order(system, "the state's", box, times, _points(space))
    if system.free is not None:
        fixed = np.setdiff1d(np.arange(space.size), system.free)
        given = system.lift.in_space(lambda block: block[:, fixed]).expand()[1:]
        excess = np.abs(given - Box(box.lower[:, fixed], box.upper[:, fixed]).clip(given))
        with shared_errors(system.comm):
            if excess.max(initial=0.0) > 1e-11 * np.abs(given).max(initial=0.0):
                k, i = np.unravel_index(excess.argmax(), excess.shape)
                raise ProblemError(
                    f"state_bounds: the Dirichlet value {given[k, i]:g} violates them by "
                    f"{excess[k, i]:g} at t = {times[k]:g}, "
                    f"x = {format_point(_points(space)[fixed[i]])}"
                )
    return Box(system.restrict(box.lower), system.restrict(box.upper))


def worst_place(system: System, values: np.ndarray) -> str:
    """Where an array on y's dofs is largest, as text."""
    place = (-np.inf, "")
    if values.size:
        k, i = np.unravel_index(values.argmax(), values.shape)
        point = system.restrict(_points(system.space).T)[:, i]
        place = (values[k, i], f"t = {system.grid.times[k + 1]:g}, x = {format_point(point)}")
    return max(system.comm.allgather(place))[1]


def _points(space: Space) -> np.ndarray:
    return space.points[: space.mesh.geometry.dim].T


def _on_region(
    space: Space, datum: Datum, region: Region, times: np.ndarray, fill: float
) -> np.ndarray:
    """Nodal values. Where the groups of a bound by tag meet, the tighter one holds."""
    times = times if datum.depends_on_time else times[:1]
    values = np.full((len(times), space.size), fill)
    for part, value in region.pieces(datum):
        nodes = space.nodes(part)
        evaluate = nodal_function(space, value, nodes)
        with shared_errors(space.comm):
            for row, t in zip(values, times.tolist(), strict=True):
                given = evaluate(t)
                if np.isinf(fill):
                    given = (np.minimum if fill > 0 else np.maximum)(row[nodes], given)
                row[nodes] = given
    return values


def _curves(name: str, value: Any, count: int, times: np.ndarray, fill: float) -> np.ndarray:
    """One column per actuator, from a number or f(t), or from a list of those."""
    is_list = isinstance(value, list | tuple) or np.ndim(value) > 0
    if is_list and len(value) != count:
        raise ProblemError(f"{name} has {len(value)} entries for {count} actuators")
    rows = []
    for t in times.tolist():
        try:
            if is_list:
                row = [fill if v is None else v(t) if callable(v) else v for v in value]
            else:
                row = value(t) if callable(value) else value
            rows.append(np.broadcast_to(row, count))
        except Exception as error:
            raise ProblemError(
                f"{name} must give one number, or one per actuator, at t = {t:g}: {error}"
            ) from error
    return Datum(name, np.array(rows), unbounded=bool(np.isinf(fill))).value


def _require_order(
    system: System, whose: str, box: Box, times: np.ndarray, points: np.ndarray | None
) -> None:
    lower, upper = np.broadcast_arrays(box.lower, box.upper)
    crossed = np.argwhere((lower > upper) | np.isposinf(lower) | np.isneginf(upper))
    with shared_errors(system.comm):
        if len(crossed):
            k, i = crossed[0]
            place = f"actuator {i}" if points is None else f"x = {format_point(points[i])}"
            raise ProblemError(
                f"{whose} bounds cross: lower = {lower[k, i]:g} and upper = {upper[k, i]:g} "
                f"leave no value at t = {times[k]:g}, {place}"
            )
