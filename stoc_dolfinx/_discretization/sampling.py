"""Scalar data in space and time, as nodal values, loads and L² projections.

`times` and `weights` have one row per result, whose row k is Σ_q weights[k, q]·f(times[k, q]).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem

from stoc_dolfinx._discretization.separation import evaluate_in_time, products
from stoc_dolfinx._discretization.space import Space
from stoc_dolfinx._discretization.time_grid import TimeRule
from stoc_dolfinx._errors import ProblemError
from stoc_dolfinx._linalg.compression import compress
from stoc_dolfinx._linalg.pencil import mass_inverse
from stoc_dolfinx._linalg.separated import Separated
from stoc_dolfinx._parallel import shared_errors, total
from stoc_dolfinx._problem.data import Datum, time_coordinates
from stoc_dolfinx._problem.regions import Region


def at_times(times: Any) -> tuple[np.ndarray, np.ndarray]:
    """The `times` and `weights` of plain evaluation."""
    column = np.reshape(times, (-1, 1))
    return column, np.ones(column.shape)


def nodal_function(space: Space, datum: Datum, nodes: np.ndarray) -> Callable[[float], np.ndarray]:
    """t ↦ the values at the nodes. Making it is collective, calling it is not."""
    if datum.kind != "ufl":
        x = space.points[:, nodes]
        # A copy, because callables have been known to write into their argument.
        return lambda t: datum.scalar_at(x.copy(), t)
    _require_scalar(datum)
    expression = fem.Expression(datum.value, space.V.element.interpolation_points)
    cell_dofs = space.V.dofmap.list
    cells = np.flatnonzero(np.isin(cell_dofs, nodes).any(axis=1)).astype(np.int32)
    clocks, values = time_coordinates(datum.value), np.zeros(space.size_with_ghosts)

    def evaluate(t: float) -> np.ndarray:
        for clock in clocks:
            clock.value = t
        dofs = cell_dofs[cells]
        values[dofs] = expression.eval(space.mesh, cells).reshape(dofs.shape)
        return datum.checked(values[nodes], f" at t = {t:g}" if clocks else "")

    return evaluate


def nodal_values(
    space: Space, datum: Datum, nodes: np.ndarray, times: np.ndarray, weights: np.ndarray
) -> Separated:
    """The values at the nodes, and zero elsewhere."""
    evaluate = nodal_function(space, datum, nodes)
    values = _sampled(space, datum.depends_on_time, evaluate, len(nodes), times, weights)
    kept = None if len(nodes) == space.size else nodes
    return values.in_space(lambda block: space.embed(block, kept))


def load(
    space: Space, datum: Datum, region: Region, times: np.ndarray, weights: np.ndarray
) -> Separated:
    """∫ datum·φ_i over the region, with callables interpolated first."""
    loads = Separated((len(times), space.size))
    for part, value in region.pieces(datum):
        if value.kind == "ufl":
            _require_scalar(value)
            loads += _assembled(space, value, part, times, weights).in_space(space.accumulate)
        elif not value.is_zero:
            values = nodal_values(space, value, space.nodes(part), times, weights)
            loads += values.in_space(space.mass(part).apply)
    return loads


def projection(
    space: Space, datum: Datum, region: Region, times: np.ndarray, level: float = 0.0
) -> Separated:
    """The L² projection of datum − level onto the space over the region, at each time."""
    pieces, nodes, rule = region.pieces(datum, cover=True), space.nodes(region), at_times(times)
    if datum.kind != "by_tag" and _lies_in(space, datum):
        return deviation(space, datum, nodes, times, level)
    loads = Separated((len(times), space.size))
    for part, value in pieces:
        if value.kind == "ufl":
            loads += load(space, _shifted(space, value, level), part, *rule)
        else:
            values = deviation(space, value, space.nodes(part), times, level)
            loads += values.in_space(space.mass(part).apply)
    kept = space.subset(nodes)
    solve = mass_inverse(space.mass(region, kept), space.mesh.topology.dim, loads.rank)
    return loads.in_space(lambda block: space.embed(solve(block[:, nodes]), kept))


def projection_error(
    space: Space, datum: Datum, region: Region, rule: TimeRule, level: float, projected: Separated
) -> float:
    """Σ_q w_q ‖datum(t_q) − level − projected_q‖², with the difference taken point by point."""
    if datum.kind != "by_tag" and _lies_in(space, datum):
        return 0.0
    error = 0.0
    for part, value in region.pieces(datum):
        if value.kind == "ufl":
            error += _squared_distance(space, _shifted(space, value, level), part, rule, projected)
        else:
            gap = deviation(space, value, space.nodes(part), rule.points, level) - projected
            error += gap.squared_norm(space.comm, rule.weights, space.mass(part))
    return error


def deviation(
    space: Space, datum: Datum, nodes: np.ndarray, times: np.ndarray, level: float
) -> Separated:
    """The nodal values of datum − level."""
    values = nodal_values(space, datum, nodes, *at_times(times))
    if not level:
        return values
    constant = space.embed(np.full((1, len(nodes)), level), nodes)
    if datum.depends_on_time:
        return values - Separated.product(np.ones((len(times), 1)), constant)
    return values.in_space(lambda block: block - constant)


def _shifted(space: Space, datum: Datum, level: float) -> Datum:
    _require_scalar(datum)
    return Datum(datum.name, datum.value - fem.Constant(space.mesh, level))


def _squared_distance(
    space: Space, datum: Datum, region: Region, rule: TimeRule, field: Separated
) -> float:
    """Σ_q w_q ‖datum(t_q) − field_q‖² for UFL, with one assembly per product if it has few."""
    function, roots = fem.Function(space.V), np.sqrt(rule.weights)[:, None]
    if (pairs := products(datum.value)) is None:
        constants, scales = time_coordinates(datum.value), rule.weights
        expression, values = datum.value, np.repeat(rule.points[:, None], len(constants), axis=1)
    else:
        constants = [fem.Constant(space.mesh, 0.0) for _ in pairs]
        expression = sum(c * in_space for c, (_, in_space) in zip(constants, pairs, strict=True))
        in_time = [evaluate_in_time(factor, rule.points) for factor, _ in pairs]
        temporal, spatial = field.factors()
        triangle = np.linalg.qr(roots * np.column_stack([*in_time, temporal]), "r")
        values, scales = triangle[:, : len(pairs)], np.ones(len(triangle))
        field = Separated.product(triangle[:, len(pairs) :], spatial)
    form, square = fem.form((expression - function) ** 2 * region.measure), 0.0
    for k, scale in enumerate(scales):
        for constant, value in zip(constants, values[k], strict=True):
            constant.value = value
        function.x.array[: space.size] = field.row(k)
        function.x.scatter_forward()
        square += scale * fem.assemble_scalar(form)
    return total(space.comm, square)


def _lies_in(space: Space, datum: Datum) -> bool:
    if isinstance(datum.value, fem.Function):
        return datum.value.ufl_element() == space.V.ufl_element()
    return datum.kind != "ufl" or isinstance(datum.value, fem.Constant)


def _require_scalar(datum: Datum) -> None:
    if datum.value.ufl_shape:
        raise ProblemError(f"{datum.name} must be a scalar, but has shape {datum.value.ufl_shape}")


def _assembled(
    space: Space, datum: Datum, region: Region, times: np.ndarray, weights: np.ndarray
) -> Separated:
    """This rank's share of ∫ datum·φ_i, with ghosts."""
    width = space.size_with_ghosts

    def integral(expression: Any) -> Callable[[float], np.ndarray]:
        form = fem.form(expression * space.test * region.measure)
        clocks = time_coordinates(expression)

        def evaluate(t: float) -> np.ndarray:
            for clock in clocks:
                clock.value = t
            values = fem.assemble_vector(form).array
            return datum.checked(values, f" at t = {t:g}" if clocks else "")

        return evaluate

    if (pairs := products(datum.value)) is None:
        return _sampled(space, True, integral(datum.value), width, times, weights)
    assembled = Separated((len(times), width))
    for in_time, in_space in pairs:
        factors = datum.checked(evaluate_in_time(in_time, times))
        assembled += _sampled(space, False, integral(in_space), width, times, weights * factors)
    return assembled


def _sampled(
    space: Space,
    depends_on_time: bool,
    evaluate: Callable[[float], np.ndarray],
    width: int,
    times: np.ndarray,
    weights: np.ndarray,
) -> Separated:
    if not depends_on_time:
        with shared_errors(space.comm):
            values = evaluate(times[0, 0])
        return Separated.product(weights.sum(axis=1, keepdims=True), values[None])

    def row(k: int) -> np.ndarray:
        return weights[k] @ np.array([evaluate(t) for t in times[k].tolist()])

    return compress(space.comm, (len(times), width), row)
