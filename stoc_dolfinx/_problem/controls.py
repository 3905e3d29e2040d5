"""The kinds of control."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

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
        price: Adds ∫∫ price·|u| to the cost. It may vary in space and time.
    """

    regularization: float
    _: KW_ONLY
    on: Any = None
    lower: Any = None
    upper: Any = None
    times: Any = None
    cellwise: bool = False
    price: Any = 0

    def __post_init__(self) -> None:
        _check(self)


@dataclass(frozen=True, eq=False)
class BoundaryControl:
    """A flux u(x, t) added on the facets `on`. See `DistributedControl`."""

    regularization: float
    _: KW_ONLY
    on: Any = None
    lower: Any = None
    upper: Any = None
    times: Any = None
    price: Any = 0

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
        rate: The largest change of u_j between neighbouring intervals, over the distance of their
            midpoints. One number, or one per actuator.
        total: An upper bound on Σ u_j, a number or f(t).
        names: Labels for files, plots and messages.
        price: Adds ∫ Σ price·|u_j| dt to the cost. It is given like `lower`.
    """

    shapes: Sequence[Any]
    regularization: float
    _: KW_ONLY
    on_boundary: bool = False
    lower: Any = None
    upper: Any = None
    times: Any = None
    rate: Any = None
    total: Any = None
    names: Sequence[str] | None = None
    price: Any = 0

    def __post_init__(self) -> None:
        if not isinstance(self.shapes, list | tuple) or not self.shapes:
            raise ProblemError("shapes must be a non-empty list, with one shape per actuator")
        object.__setattr__(self, "shapes", tuple(self.shapes))
        for j, shape in enumerate(self.shapes):
            Datum(f"shapes[{j}]", shape, steady=True)
        _check_curves(self, len(self.shapes))


@dataclass(frozen=True, eq=False)
class DirichletControl:
    """y = u_j(t) on the facets `regions[j]`, with cost regularization/2 ∫ Σ u_j² dt.

    A wall has the control's value at the end of each step. The other arguments are those of
    `Actuators`.
    """

    regions: Sequence[Any]
    regularization: float
    _: KW_ONLY
    lower: Any = None
    upper: Any = None
    rate: Any = None
    times: Any = None
    names: Sequence[str] | None = None
    price: Any = 0

    def __post_init__(self) -> None:
        if not isinstance(self.regions, list | tuple) or not self.regions:
            raise ProblemError("regions must be a non-empty list, with one region per wall")
        object.__setattr__(self, "regions", tuple(self.regions))
        _check_curves(self, len(self.regions))


Curves = Actuators | DirichletControl
Control = DistributedControl | BoundaryControl | Curves


def _check(control: Control) -> None:
    regularization = positive_number("regularization", control.regularization)
    object.__setattr__(control, "regularization", regularization)
    if control.times is not None:
        object.__setattr__(control, "times", increasing_times("control times", control.times))


def _check_curves(control: Curves, count: int) -> None:
    _check(control)
    if control.rate is not None:
        is_list = isinstance(control.rate, list | tuple) or np.ndim(control.rate) > 0
        if is_list and len(control.rate) != count:
            raise ProblemError(f"rate has {len(control.rate)} entries for {count} actuators")
        for rate in control.rate if is_list else [control.rate]:
            if rate is not None and not (isinstance(rate, numbers.Real) and float(rate) >= 0):
                raise ProblemError(f"rate must be a non-negative number, got {rate!r}")
    if (names := control.names) is not None:
        if not isinstance(names, Iterable) or isinstance(names, str):
            raise ProblemError(f"names must be a list of strings, got {names!r}")
        names = tuple(names)
        if len(names) != count:
            raise ProblemError(f"names has {len(names)} entries for {count} actuators")
        if not all(isinstance(name, str) and name for name in names) or len(set(names)) < count:
            raise ProblemError(f"names must be distinct, non-empty strings, got {names!r}")
        object.__setattr__(control, "names", tuple(map(str, names)))


def has_price(control: Control) -> bool:
    """Whether the price is anything but the number zero."""
    return not (control.price is None or (np.isscalar(control.price) and control.price == 0))


def is_limited(control: Control) -> bool:
    """Whether the control has a bound, a rate, a total or a price."""
    limits = (getattr(control, name, None) for name in ("lower", "upper", "rate", "total"))
    return has_price(control) or any(limit is not None for limit in limits)
