"""Bounds, prices and given controls, as values at nodes or of curves."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from stoc_dolfinx._discretization.sampling import nodal_function
from stoc_dolfinx._discretization.space import Space
from stoc_dolfinx._errors import ProblemError
from stoc_dolfinx._parallel import shared_errors
from stoc_dolfinx._problem.data import Datum
from stoc_dolfinx._problem.regions import Region


def region_function(
    space: Space, datum: Datum, region: Region, fill: float
) -> Callable[[float], np.ndarray]:
    """t ↦ nodal values, with `fill` off the region. Making it is collective, calling it is not.

    Where the groups of a bound by tag meet, the tighter one holds.
    """
    pieces = []
    for part, value in region.pieces(datum):
        nodes = space.nodes(part)
        pieces.append((nodes, nodal_function(space, value, nodes)))

    def evaluate(t: float) -> np.ndarray:
        row = np.full(space.size, fill)
        for nodes, function in pieces:
            given = function(t)
            if np.isinf(fill):
                given = (np.minimum if fill > 0 else np.maximum)(row[nodes], given)
            row[nodes] = given
        return row

    return evaluate


def on_region(
    space: Space, datum: Datum, region: Region, times: np.ndarray, fill: float
) -> np.ndarray:
    """`region_function` with one row per time, or one for all times."""
    evaluate = region_function(space, datum, region, fill)
    with shared_errors(space.comm):
        values = [evaluate(t) for t in (times if datum.depends_on_time else times[:1]).tolist()]
    return np.array(values)


def curves(name: str, value: Any, count: int, times: np.ndarray, fill: float) -> np.ndarray:
    """One column per curve, from a number or f(t), or from a list of those."""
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
            rows.append(np.array(np.broadcast_to(row, count)))
        except Exception as error:
            raise ProblemError(
                f"{name} must give one number, or one per actuator, at t = {t:g}: {error}"
            ) from error
    return Datum(name, np.array(rows), unbounded=bool(np.isinf(fill))).value
