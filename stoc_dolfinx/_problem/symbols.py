"""Time, parameters and the state, as they stand in UFL expressions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms.analysis import extract_type

from stoc_dolfinx._errors import ProblemError
from stoc_dolfinx._problem.checks import plain_numbers, require_instance


class Clock:
    """Something in a UFL expression that follows the time t once its `value` is set to t."""

    value: Any


class TimeCoordinate(fem.Constant, Clock):
    """The time t, for use in UFL expressions on `mesh`."""

    def __init__(self, mesh: Any) -> None:
        super().__init__(mesh, np.float64(0.0))


class Parameter(fem.Constant):
    """A constant with a name and a range, over which `reduce` makes a model."""

    def __init__(self, mesh: Any, name: str, value: float, *, lower: float, upper: float) -> None:
        require_instance("mesh", mesh, (Mesh,))
        require_instance("name", name, (str,))
        given = plain_numbers(f"Parameter {name!r}", [lower, value, upper])
        if given.ndim > 1 or not np.isfinite(given).all() or (np.diff(given) < 0).any():
            raise ProblemError(
                f"Parameter {name!r} needs finite numbers with lower ≤ value ≤ upper, got "
                f"{lower!r}, {value!r} and {upper!r}"
            )
        super().__init__(mesh, given[1])
        self.name, self.lower, self.upper = name, float(given[0]), float(given[2])


class State(ufl.Coefficient):
    """The state y, for use in the coefficients and loads of an equation on `mesh`."""

    def __init__(self, mesh: Any) -> None:
        require_instance("mesh", mesh, (Mesh,))
        element = basix.ufl.element("Lagrange", mesh.basix_cell(), 1)
        super().__init__(ufl.FunctionSpace(mesh.ufl_domain(), element))


def symbols(expression: Any, kind: type) -> list[Any]:
    """The constants and functions of a class in an expression, in the same order on all ranks."""
    found = (*extract_type(expression, ufl.Constant), *extract_type(expression, ufl.Coefficient))
    return sorted((s for s in found if isinstance(s, kind)), key=lambda s: s.count())


def clocks(expression: Any) -> list[Clock]:
    """What depends on time in a UFL expression."""
    return symbols(expression, Clock)


def switching_times(expression: Any) -> list[float]:
    """The numbers that conditions in a UFL expression compare the time with."""
    return switching_levels(expression, lambda operand: isinstance(operand, TimeCoordinate))


def switching_levels(expression: Any, is_variable: Callable[[Any], bool]) -> list[float]:
    """The same for any variable."""
    return [
        float(level.value if isinstance(level, fem.Constant) else level)
        for kind in (ufl.classes.BinaryCondition, ufl.classes.MinValue, ufl.classes.MaxValue)
        for condition in extract_type(expression, kind)
        for variable, level in (condition.ufl_operands, condition.ufl_operands[::-1])
        if is_variable(variable)
        and isinstance(level, ufl.classes.ScalarValue | ufl.classes.Zero | fem.Constant)
    ]
