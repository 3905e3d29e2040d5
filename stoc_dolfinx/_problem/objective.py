"""The terms of the objective."""

import numbers
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from stoc_dolfinx._errors import ProblemError
from stoc_dolfinx._problem.checks import plain_numbers, positive_number
from stoc_dolfinx._problem.data import Datum


@dataclass(frozen=True, eq=False)
class Term:
    """A weighted squared distance of the state from a target.

    Args:
        target: Any scalar datum. At points, also a list with one for each.
        weight: Likewise, and not negative.
        on: The cells, or the facets, over which the distance is integrated.
        on_boundary: Whether `on` means facets.
        at: Points of shape (count, gdim), over which the distance is summed instead.
    """

    target: Any
    _: KW_ONLY
    weight: Any = 1
    on: Any = None
    on_boundary: bool = False
    at: Any = None

    def __post_init__(self) -> None:
        kind, count = type(self).__name__, None
        if isinstance(self.weight, numbers.Real | str | None):
            weight = positive_number(f"{kind} weight", self.weight, allow_zero=True)
            object.__setattr__(self, "weight", weight)
        if self.at is not None:
            if self.on is not None or self.on_boundary:
                raise ProblemError(f"at of {kind} excludes on and on_boundary")
            points = plain_numbers(f"at of {kind}", self.at)
            object.__setattr__(self, "at", points)
            count = len(points) if points.ndim == 2 else None
        for name in ("target", "weight"):
            if self.at is None:
                Datum(f"{kind} {name}", getattr(self, name))
            elif count is not None:
                per_point(f"{kind} {name}", getattr(self, name), count)


class Terminal(Term):
    """½ ∫ weight·(y(T) − target)² over a region, or its sum over points."""


class Tracking(Term):
    """The same at all times, integrated over time."""


def counts(term: Term) -> bool:
    """Whether a term's weight is anything but the number zero."""
    return not isinstance(term.weight, float) or term.weight > 0


def per_point(name: str, value: Any, count: int) -> list[Datum]:
    """One datum for all points, or one for each."""
    if not (isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim)):
        return [Datum(name, value)]
    if len(value) != count:
        raise ProblemError(f"{name} has {len(value)} entries for {count} points")
    return [Datum(f"{name}[{i}]", entry) for i, entry in enumerate(value)]
