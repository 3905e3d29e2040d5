"""Measured series."""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl

from stoc_dolfinx._errors import ProblemError
from stoc_dolfinx._problem.checks import plain_numbers


class Table:
    """The function that is linear between the points, and constant beyond the first and the last.

    As a datum it is a function of time. It can also be called with numbers or with UFL.
    """

    def __init__(self, points: Any, values: Any) -> None:
        self.points, self.values = _column("points", points), _column("values", values)
        if (rows := len(self.points)) != len(self.values):
            raise ProblemError(
                f"Table has {rows} points and {len(self.values)} values: "
                f"row {min(rows, len(self.values))} is incomplete"
            )
        for row in np.flatnonzero(np.diff(self.points) <= 0)[:1] + 1:
            point, before = self.points[row], self.points[row - 1]
            cause = "is repeated" if point == before else f"is unsorted: it follows {before:g}"
            raise ProblemError(f"Table points must increase, but {point:g} in row {row} {cause}")

    def __repr__(self) -> str:
        return f"Table({len(self.points)} rows from {self.points[0]:g} to {self.points[-1]:g})"

    def __call__(self, t: Any) -> Any:
        """The values at a number or an array, or the table of a scalar UFL expression."""
        if not isinstance(t, ufl.core.expr.Expr):
            return np.interp(t, self.points, self.values)
        if t.ufl_shape:
            raise ProblemError(f"a Table takes a scalar expression, not shape {t.ufl_shape}")
        return self._branch(t, -1, len(self.points))

    def _branch(self, t: Any, start: int, stop: int) -> Any:
        """The pieces start … stop − 1 as a search tree, where piece i begins at point i."""
        points, values = self.points.tolist(), self.values.tolist()
        if stop - start > 1:
            middle = (start + stop) // 2
            halves = self._branch(t, start, middle), self._branch(t, middle, stop)
            return ufl.conditional(ufl.lt(t, points[middle]), *halves)
        if start < 0 or stop == len(points):
            return ufl.as_ufl(values[max(start, 0)])
        slope = (values[stop] - values[start]) / (points[stop] - points[start])
        return values[start] + slope * (t - points[start])


def _column(name: str, given: Any) -> np.ndarray:
    if np.ma.is_masked(given):
        given = np.ma.filled(given.astype(float), np.nan)
    try:
        column = plain_numbers(f"Table {name}", given)
    except ProblemError as error:
        for row, entry in enumerate(given if np.iterable(given) else ()):
            if entry is None or isinstance(entry, str):
                try:
                    float(entry or "")
                except ValueError:
                    message = f"Table {name}: row {row} is missing or no number, got {entry!r}"
                    raise ProblemError(message) from error
        raise
    if column.ndim != 1 or not column.size:
        raise ProblemError(f"Table {name} must be a sequence of numbers, not shape {column.shape}")
    for row in np.flatnonzero(~np.isfinite(column))[:1]:
        raise ProblemError(f"Table {name}: row {row} is missing or not finite, got {column[row]}")
    column.flags.writeable = False
    return column
