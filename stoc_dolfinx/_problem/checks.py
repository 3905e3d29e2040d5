"""Checks of plain arguments."""

import datetime
import numbers
from typing import Any

import numpy as np

from stoc_dolfinx._errors import ProblemError

# Times this close, relative to their size, differ by round-off alone.
_SAME_TIME = 1e-13


def positive_number(name: str, value: Any, *, allow_zero: bool = False) -> float:
    """`value` as a float, if it is finite and positive."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if np.isfinite(number) and (number > 0 or (allow_zero and number == 0)):
            return number
    sign = "non-negative" if allow_zero else "positive"
    raise ProblemError(f"{name} must be a finite {sign} number, got {value!r}")


def plain_numbers(name: str, given: Any) -> np.ndarray:
    """A new float64 array. Single precision stands for the decimals that it prints as."""
    try:
        array = np.asarray(given)
        stamps = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)
        if array.size and isinstance(array.flat[0], stamps):
            raise TypeError(
                "these are time stamps, and the equation's unit of time is not known. Convert "
                "them, to seconds by (stamps - stamps[0]) / np.timedelta64(1, 's')"
            )
        if array.dtype.kind == "c":
            raise TypeError("these are complex")
        return np.array(array.astype(str) if array.dtype == np.float32 else array, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ProblemError(f"{name} must be a sequence of numbers: {error}") from error


def increasing_times(name: str, times: Any) -> np.ndarray:
    """`times` as a read-only array, if it is a finite and strictly increasing sequence.

    Times that differ only by round-off count as one.
    """
    grid = plain_numbers(name, times)
    if grid.ndim != 1 or grid.size < 2:
        raise ProblemError(f"{name} must be a sequence of at least two times, got {times!r}")
    if not np.isfinite(grid).all():
        raise ProblemError(f"{name} must be finite, but holds {grid[~np.isfinite(grid)][0]}")
    if (backward := np.flatnonzero(np.diff(grid) <= 0)).size:
        k = backward[0]
        raise ProblemError(
            f"{name} must be strictly increasing, but entry {k + 1} is {grid[k + 1]:g} "
            f"after {grid[k]:g}"
        )
    if np.asarray(times).dtype == np.float32:
        even = np.linspace(grid[0], grid[-1], len(grid))
        grid = even if np.allclose(grid, even, rtol=2 * np.finfo(np.float32).eps, atol=0) else grid
    apart = np.diff(grid) > _SAME_TIME * np.abs(grid[1:])
    if apart.any():
        grid = np.append(grid[:-1][apart], grid[-1])
    grid.flags.writeable = False
    return grid


def point_array(name: str, points: Any, gdim: int) -> np.ndarray:
    """Points with three coordinates each. One point, or on a line a plain list, does too."""
    array = plain_numbers(name, points)
    if array.ndim < 2:
        array = array.reshape((-1, 1) if gdim == 1 else (1, -1))
    if array.ndim > 2 or not array.size or array.shape[1] not in (gdim, 3):
        raise ProblemError(f"{name} must have the shape (count, {gdim}), not {np.shape(points)}")
    if not np.isfinite(array).all():
        raise ProblemError(f"{name} must be finite")
    return np.pad(array, ((0, 0), (0, 3 - array.shape[1])))


def instances(name: str, given: Any, kinds: tuple[type, ...]) -> tuple[Any, ...]:
    """One object or a list of them, as a tuple, if each is of one of the `kinds`."""
    items = tuple(given) if isinstance(given, list | tuple) else (given,)
    for item in items:
        require_instance(name, item, kinds)
    return items


def require_instance(name: str, given: Any, kinds: tuple[type, ...]) -> None:
    """Raise unless `given` is of one of the `kinds`."""
    if not isinstance(given, kinds):
        expected = " or ".join(kind.__name__ for kind in kinds)
        raise ProblemError(f"{name}: expected {expected}, got {type(given).__name__}")
