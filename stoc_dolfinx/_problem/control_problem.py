"""The whole problem."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

from stoc_dolfinx._errors import ProblemError
from stoc_dolfinx._problem.checks import increasing_times, instances, require_instance
from stoc_dolfinx._problem.controls import Actuators, BoundaryControl, Control, DistributedControl
from stoc_dolfinx._problem.equation import HeatEquation
from stoc_dolfinx._problem.objective import Terminal, Tracking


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
        control: What can be varied.
        objective: A `Terminal` or `Tracking` term, or a list of them.
        times: The time grid, any increasing sequence.
        state_bounds: Bounds on the state.
    """

    equation: HeatEquation
    control: Control
    objective: Any
    times: Any
    _: KW_ONLY
    state_bounds: StateBounds | None = None

    def __post_init__(self) -> None:
        require_instance("equation", self.equation, (HeatEquation,))
        require_instance("control", self.control, (DistributedControl, BoundaryControl, Actuators))
        if self.state_bounds is not None:
            require_instance("state_bounds", self.state_bounds, (StateBounds,))
        terms = instances("objective", self.objective, (Terminal, Tracking))
        if not any(term.weight > 0 for term in terms):
            raise ProblemError("objective needs at least one term with a positive weight")
        object.__setattr__(self, "objective", terms)
        object.__setattr__(self, "times", increasing_times("times", self.times))


def has_bounds(problem: ControlProblem) -> bool:
    """Whether the problem bounds its control or its state."""
    bounded = (problem.control, problem.state_bounds or StateBounds())
    return any(part.lower is not None or part.upper is not None for part in bounded)
