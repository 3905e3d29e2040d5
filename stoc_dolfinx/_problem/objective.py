"""The terms of the objective."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from stoc_dolfinx._problem.checks import positive_number
from stoc_dolfinx._problem.data import Datum


@dataclass(frozen=True, eq=False)
class Term:
    """A weighted squared distance of the state from a target, in L² of the cells `on`."""

    target: Any
    _: KW_ONLY
    weight: float = 1
    on: Any = None

    def __post_init__(self) -> None:
        kind = type(self).__name__
        Datum(f"{kind} target", self.target)
        weight = positive_number(f"{kind} weight", self.weight, allow_zero=True)
        object.__setattr__(self, "weight", weight)


class Terminal(Term):
    """weight/2 ‖y(T) − target‖², in L² of the cells `on`."""


class Tracking(Term):
    """weight/2 ∫ ‖y − target‖² dt, in L² of the cells `on`. The target may depend on time."""
