"""The whole problem."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any, get_args

from stoc_dolfinx._errors import ProblemError
from stoc_dolfinx._problem.checks import increasing_times, instances, require_instance
from stoc_dolfinx._problem.controls import Control, is_limited
from stoc_dolfinx._problem.equation import HeatEquation
from stoc_dolfinx._problem.objective import Terminal, Tracking, counts
from stoc_dolfinx._schemes import SCHEMES


@dataclass(frozen=True, eq=False)
class StateBounds:
    """lower ≤ y ≤ upper at t_1 … t_K, at the nodes of the cells `on`."""

    lower: Any = None
    upper: Any = None
    _: KW_ONLY
    on: Any = None


@dataclass(frozen=True, eq=False)
class ControlProblem:
    """Minimize the objective plus the control's cost, subject to the equation and the bounds.

    Args:
        equation: The state equation.
        control: What can be varied: one control, or a list of them.
        objective: A `Terminal` or `Tracking` term, or a list of them.
        times: The time grid, any increasing sequence.
        state_bounds: A `StateBounds`, or a list of them.
        scheme: The state in time: "cg1", continuous and piecewise linear; "dg0", piecewise
            constant; or "dg1", piecewise linear with jumps.
    """

    equation: HeatEquation
    control: Any
    objective: Any
    times: Any
    _: KW_ONLY
    state_bounds: Any = None
    scheme: str = "cg1"

    def __post_init__(self) -> None:
        require_instance("equation", self.equation, (HeatEquation,))
        if not (controls := instances("control", self.control, get_args(Control))):
            raise ProblemError("control must not be an empty list")
        if isinstance(self.control, list):
            object.__setattr__(self, "control", controls)
        if not isinstance(self.scheme, str) or self.scheme not in SCHEMES:
            raise ProblemError(f"scheme must be one of {', '.join(SCHEMES)}; got {self.scheme!r}")
        if self.state_bounds is not None:
            bounds = instances("state_bounds", self.state_bounds, (StateBounds,))
            if not isinstance(self.state_bounds, StateBounds):
                object.__setattr__(self, "state_bounds", bounds)
        terms = instances("objective", self.objective, (Terminal, Tracking))
        if not any(map(counts, terms)):
            raise ProblemError("objective needs at least one term with a positive weight")
        object.__setattr__(self, "objective", terms)
        object.__setattr__(self, "times", increasing_times("times", self.times))


def controls_of(problem: ControlProblem) -> dict[str, Control]:
    """Each control, under the name that messages give it."""
    return _named("control", problem.control)


def state_bounds_of(problem: ControlProblem) -> dict[str, StateBounds]:
    """Each `StateBounds` that bounds anything, under the name that messages give it."""
    named = _named("state_bounds", problem.state_bounds or ())
    return {name: b for name, b in named.items() if b.lower is not None or b.upper is not None}


def has_limits(problem: ControlProblem) -> bool:
    """Whether the problem has a bound, a rate, a total or a price."""
    return bool(state_bounds_of(problem)) or any(map(is_limited, controls_of(problem).values()))


def _named(name: str, given: Any) -> dict[str, Any]:
    if isinstance(given, tuple):
        return {f"{name}[{index}]": item for index, item in enumerate(given)}
    return {name: given}
