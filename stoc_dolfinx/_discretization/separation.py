"""Split a UFL expression into products of a function of time and a function of space."""

from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.utils.stacks import StackDict

from stoc_dolfinx._problem.data import time_coordinates

# Each product costs one compiled form.
_MAX_PRODUCTS = 9
_ONE = ufl.as_ufl(1.0)


def products(expression: Any) -> list[tuple[Any, Any]] | None:
    """Pairs (g_i, f_i) with expression = Σ g_i(t)·f_i(x), or None if no short sum is found."""
    if not time_coordinates(expression):
        return [(_ONE, expression)]
    if all(_is_number(terminal) for terminal in traverse_unique_terminals(expression)):
        return [(expression, _ONE)]
    if not isinstance(expression, ufl.algebra.Sum | ufl.algebra.Product | ufl.algebra.Division):
        return None
    left, right = (products(operand) for operand in expression.ufl_operands)
    if left is None or right is None:
        return None
    if isinstance(expression, ufl.algebra.Sum):
        pairs = left + right
    elif isinstance(expression, ufl.algebra.Product):
        pairs = [(g * h, e * f) for g, e in left for h, f in right]
    elif len(right) == 1:
        pairs = [(g / right[0][0], f / right[0][1]) for g, f in left]
    else:
        return None
    return pairs if len(pairs) <= _MAX_PRODUCTS else None


def evaluate_in_time(factor: Any, times: np.ndarray) -> np.ndarray:
    """The values of a temporal factor from `products`, with NaN where it is undefined."""
    factor = expand_derivatives(factor)
    constants = [c for c in traverse_unique_terminals(factor) if isinstance(c, ufl.Constant)]
    values = {constant: float(constant.value) for constant in constants}
    clocks = time_coordinates(factor)

    def at(t: float) -> float:
        try:
            return float(factor.evaluate((), values | dict.fromkeys(clocks, t), (), StackDict()))
        except (ArithmeticError, TypeError, ValueError):
            return np.nan

    if not clocks:
        return np.full(times.shape, at(0.0))
    return np.reshape([at(t) for t in times.ravel().tolist()], times.shape)


def _is_number(terminal: Any) -> bool:
    is_scalar_constant = isinstance(terminal, ufl.Constant) and not terminal.ufl_shape
    return is_scalar_constant or isinstance(terminal, ufl.constantvalue.ConstantValue)
