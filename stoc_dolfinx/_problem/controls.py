"""The three kinds of control."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from stoc_dolfinx._errors import ProblemError
from stoc_dolfinx._problem.checks import increasing_times, positive_number
from stoc_dolfinx._problem.data import Datum


@dataclass(frozen=True, eq=False)
class DistributedControl:
    """A source u(x, t) on the cells `on`, with cost regularization/2 ∫ ‖u‖² dt.

    Args:
        regularization: The weight λ > 0 of the control's cost.
        on: Where the control acts. None means everywhere.
        lower: A lower bound at the nodes. It may vary in space and time.
        upper: An upper bound, likewise.
        times: The times at which the control may switch, a subset of the problem's with the
            same ends. None means at every step.
        cellwise: Make the control constant on each cell, instead of continuous.
    """

    regularization: float
    _: KW_ONLY
    on: Any = None
    lower: Any = None
    upper: Any = None
    times: Any = None
    cellwise: bool = False

    def __post_init__(self) -> None:
        _check(self)


@dataclass(frozen=True, eq=False)
class BoundaryControl:
    """A flux u(x, t) added on the exterior facets `on`. See `DistributedControl`."""

    regularization: float
    _: KW_ONLY
    on: Any = None
    lower: Any = None
    upper: Any = None
    times: Any = None

    def __post_init__(self) -> None:
        _check(self)


@dataclass(frozen=True, eq=False)
class Actuators:
    """The source Σ u_j(t)·shapes[j](x), with cost regularization/2 ∫ Σ u_j² dt.

    Args:
        shapes: One function of space per actuator.
        regularization: The weight λ > 0 of the control's cost.
        on_boundary: Apply the sum as a flux on the boundary.
        lower: A number or f(t), for all actuators or in a list with one for each.
        upper: Likewise.
        times: As for `DistributedControl`.
    """

    shapes: Sequence[Any]
    regularization: float
    _: KW_ONLY
    on_boundary: bool = False
    lower: Any = None
    upper: Any = None
    times: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.shapes, list | tuple) or not self.shapes:
            raise ProblemError("shapes must be a non-empty list, with one shape per actuator")
        object.__setattr__(self, "shapes", tuple(self.shapes))
        for j, shape in enumerate(self.shapes):
            Datum(f"shapes[{j}]", shape, steady=True)
        _check(self)


Control = DistributedControl | BoundaryControl | Actuators


def _check(control: Control) -> None:
    regularization = positive_number("regularization", control.regularization)
    object.__setattr__(control, "regularization", regularization)
    if control.times is not None:
        object.__setattr__(control, "times", increasing_times("control times", control.times))
