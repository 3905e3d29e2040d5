"""Checks of plain arguments."""

import numbers
from typing import Any

import numpy as np

from stoc_dolfinx._errors import ProblemError


def positive_number(name: str, value: Any, *, allow_zero: bool = False) -> float:
    """`value` as a float, if it is finite and positive."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if np.isfinite(number) and (number > 0 or (allow_zero and number == 0)):
            return number
    sign = "non-negative" if allow_zero else "positive"
    raise ProblemError(f"{name} must be a finite {sign} number, got {value!r}")


def increasing_times(name: str, times: Any) -> np.ndarray:
    """`times` as a read-only array, if it is a finite and strictly increasing sequence."""
    try:
        grid = np.array(times, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ProblemError(f"{name} must be a sequence of numbers: {error}") from error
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
    grid.flags.writeable = False
    return grid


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
