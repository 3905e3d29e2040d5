"""One field over time."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from stoc_dolfinx._discretization.space import as_function
from stoc_dolfinx._errors import ProblemError
from stoc_dolfinx._linalg.separated import Separated


@dataclass(frozen=True, eq=False)
class Series:
    """A field that is linear in time if it has one row per time, and constant on steps otherwise.

    Step k is (t_{k−1}, t_k], and t_0 counts to the first step.

    Attributes:
        V: The function space, or None for actuators, whose values all ranks hold.
        labels: The names of the actuators, or what a picture calls the field.
    """

    name: str
    V: Any
    times: np.ndarray
    values: Separated
    labels: Sequence[str] | None = None

    def sampling(self, times: np.ndarray) -> sp.csr_array:
        """The matrix from the rows to the values at `times`, which are clipped to the interval."""
        grid = self.times
        slack = 1e-9 * np.diff(grid).min()
        steps = np.clip(np.searchsorted(grid, times - slack) - 1, 0, len(grid) - 2)
        rows, shape = np.arange(len(times)), (len(times), self.values.shape[0])
        if shape[1] < len(grid):
            return sp.csr_array((np.ones(len(times)), (rows, steps)), shape=shape)
        share = np.clip((times - grid[steps]) / (grid[steps + 1] - grid[steps]), 0.0, 1.0)
        indices = (np.tile(rows, 2), np.concatenate([steps, steps + 1]))
        return sp.csr_array((np.concatenate([1 - share, share]), indices), shape=shape)

    def require_time(self, t: float) -> None:
        """Raise unless t lies in the interval."""
        start, end = self.times[[0, -1]]
        slack = _round_off(t) * max(abs(start), abs(end))
        if not (isinstance(t, numbers.Real) and start - slack <= t <= end + slack):
            raise ProblemError(f"t must be a time in [{start:g}, {end:g}], got {t!r}")

    def at(self, t: float) -> np.ndarray:
        """The local values at time t."""
        self.require_time(t)
        nearest = self.times[np.abs(self.times - t).argmin()]
        exact = nearest if abs(nearest - float(t)) <= _round_off(t) * abs(nearest) else float(t)
        return self.values.in_time(self.sampling(np.array([exact]))).row(0)

    def __call__(self, t: float) -> Any:
        """A new Function, or for actuators an array, at time t."""
        values = self.at(t)
        return values if self.V is None else as_function(self.V, values, self.name)


def _round_off(t: Any) -> float:
    return 3e-7 if isinstance(t, np.float32) else 1e-12


def control_name(index: int | None) -> str:
    """What a control's series is called: "control", or for one in a list "control_0" and so on."""
    return "control" if index is None else f"control_{index}"


def control_series_of(series: Mapping[str, Series], suffix: str = "") -> list[Series]:
    """A field that each control has, in the order of the controls."""
    names = map(control_name, (None, *range(len(series))))
    return [series[name + suffix] for name in names if name in series]
