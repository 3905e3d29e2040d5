"""Data as users give them: numbers, callables, UFL expressions and values by tag."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type
from ufl.domain import extract_domains

from stoc_dolfinx._errors import ProblemError


class TimeCoordinate(fem.Constant):
    """The time t, for use in UFL expressions on `mesh`."""

    def __init__(self, mesh: Any) -> None:
        super().__init__(mesh, np.float64(0.0))


class Datum:
    """One piece of user data, under the name of the argument that it came in.

    Args:
        name: The argument's name, for error messages.
        value: What the user gave.
        steady: Refuse a value that depends on time.
        unbounded: Allow ±∞, as bounds do.
    """

    kind: Literal["constant", "callable", "ufl", "by_tag"]

    def __init__(
        self, name: str, value: Any, *, steady: bool = False, unbounded: bool = False
    ) -> None:
        self.name, self.value, self.unbounded = name, value, unbounded
        self.depends_on_time = False
        if isinstance(value, ufl.core.expr.Expr) and not extract_domains(value):
            entries = [value((), {}, index) for index in np.ndindex(value.ufl_shape)]
            value = np.reshape(entries, value.ufl_shape)
        if isinstance(value, list | tuple) and _holds_ufl(value):
            value = self.value = ufl.as_tensor(value)

        if isinstance(value, Mapping):
            self.kind = "by_tag"
            self.value = {
                tag: Datum(f"{name}[{tag!r}]", part, steady=steady, unbounded=unbounded)
                for tag, part in value.items()
            }
            self.depends_on_time = any(part.depends_on_time for part in self.value.values())
        elif isinstance(value, ufl.core.expr.Expr):
            self.kind = "ufl"
            self.depends_on_time = bool(time_coordinates(value))
        elif callable(value):
            self.kind = "callable"
            self.depends_on_time = _takes_time(name, value)
        else:
            self.kind = "constant"
            self.value = self.checked(value)
        if steady and self.depends_on_time:
            raise ProblemError(f"{name} must not depend on time")

    @property
    def is_zero(self) -> bool:
        """Whether this is the constant zero."""
        return self.kind == "constant" and not self.value.any()

    def is_constant(self, number: float) -> bool:
        """Whether this is just that number."""
        return self.kind == "constant" and self.value.shape == () and self.value == number

    def checked(self, values: Any, where: str = "") -> np.ndarray:
        """`values` as a float array, if they are real and finite."""
        try:
            array = np.asarray(values)
        except ValueError as error:
            raise ProblemError(f"{self.name} has entries of unequal shapes{where}") from error
        if array.dtype.kind not in "biuf":
            raise ProblemError(f"{self.name} must give real numbers{where}, got {values!r:.80}")
        array = array.astype(np.float64, copy=False)
        if not (~np.isnan(array) if self.unbounded else np.isfinite(array)).all():
            raise ProblemError(f"{self.name} is not finite{where}: it holds NaN or infinity")
        return array

    def call(self, x: np.ndarray, t: float | None = None) -> np.ndarray:
        """A callable's values at the points x, of shape (3, n)."""
        where = f" at t = {t:g}" if self.depends_on_time else ""
        try:
            values = self.value(x, t) if self.depends_on_time else self.value(x)
            if isinstance(values, list | tuple):
                values = _stacked(values, x.shape[1])
        except Exception as error:
            raise ProblemError(
                f"{self.name} raised {type(error).__name__}{where}: {error}"
            ) from error
        return self.checked(values, where)

    def scalar_at(self, x: np.ndarray, t: float | None = None) -> np.ndarray:
        """One value per point, of a callable or a constant."""
        count = x.shape[1]
        if count == 0:
            return np.empty(0)
        values = self.call(x, t) if self.kind == "callable" else self.value
        if values.shape == ():
            return np.full(count, values)
        if self.kind != "callable" or values.shape not in ((count,), (1, count)):
            raise ProblemError(
                f"{self.name} must give one number per point, but has shape {values.shape} "
                f"for x of shape {x.shape}"
            )
        return values.reshape(count)

    def require_mesh(self, mesh: Any) -> None:
        """Raise unless every Function and coordinate in the datum lives on `mesh`."""
        if self.kind == "by_tag":
            for part in self.value.values():
                part.require_mesh(mesh)
        elif self.kind == "ufl" and set(extract_domains(self.value)) != {mesh.ufl_domain()}:
            raise ProblemError(
                f"{self.name} is defined on another mesh: interpolate it onto the equation's mesh"
            )


def time_coordinates(expression: Any) -> list[TimeCoordinate]:
    """The time coordinates in a UFL expression."""
    return [c for c in extract_type(expression, ufl.Constant) if isinstance(c, TimeCoordinate)]


def _holds_ufl(nested: Any) -> bool:
    if isinstance(nested, list | tuple):
        return any(_holds_ufl(entry) for entry in nested)
    return isinstance(nested, ufl.core.expr.Expr)


def _stacked(components: Any, count: int) -> Any:
    """Broadcast the numbers in a result such as (x[1], 0) to one value per point."""
    if np.isscalar(components):
        return np.full(count, components)
    if not isinstance(components, list | tuple):
        return components
    if len(components) == count and all(np.isscalar(part) for part in components):
        return components
    return [_stacked(part, count) for part in components]


def _takes_time(name: str, function: Any) -> bool:
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return False
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    required = sum(p.default is p.empty for p in positional)
    if required > 2 or not parameters:
        raise ProblemError(f"{name} must be f(x) or f(x, t), but takes {required} arguments")
    return required == 2 or (len(positional) > 1 and positional[1].name in ("t", "time"))
