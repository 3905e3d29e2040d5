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
from stoc_dolfinx._errors import ProblemError
from stoc_dolfinx._linalg.compression import compress
from stoc_dolfinx._linalg.pencil import Pencil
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
            assembled = _assembled(space, value, value.value, part, times, weights, tested=True)
            loads += assembled.in_space(space.accumulate)
        elif not value.is_zero:
            values = nodal_values(space, value, space.nodes(part), times, weights)
            loads += values.in_space(space.mass(part).apply)
    return loads


def projection(
    space: Space, datum: Datum, region: Region, times: np.ndarray
) -> tuple[Separated, np.ndarray | None]:
    """The L² projection onto the space over the region, at each time.

    Also returns ∫ datum² at each time, or None if the projection loses nothing.
    """
    pieces, nodes, rule = region.pieces(datum, cover=True), space.nodes(region), at_times(times)
    if datum.kind != "by_tag" and _lies_in(space, datum):
        return nodal_values(space, datum, nodes, *rule), None
    kept = space.subset(nodes)
    solver = Pencil.of_mass(space.mass(region).select(kept, kept), space.mesh.topology.dim)
    projected = load(space, datum, region, *rule).in_space(
        lambda block: space.embed(solver.solve(0.0, block[:, nodes]), kept)
    )
    squares = np.zeros(len(times))
    for part, value in pieces:
        if value.kind == "ufl":
            square = _assembled(space, value, value.value * value.value, part, *rule, tested=False)
            squares += square.expand()[:, 0]
        else:
            values = nodal_values(space, value, space.nodes(part), *rule)
            temporal, spatial = values.factors()
            gram = spatial @ space.mass(part).apply(spatial).T
            squares += np.einsum("ki,ki->k", temporal @ gram, temporal)
    return projected, total(space.comm, squares)


def _lies_in(space: Space, datum: Datum) -> bool:
    if isinstance(datum.value, fem.Function):
        return datum.value.ufl_element() == space.V.ufl_element()
    return datum.kind != "ufl" or isinstance(datum.value, fem.Constant)


def _require_scalar(datum: Datum) -> None:
    if datum.value.ufl_shape:
        raise ProblemError(f"{datum.name} must be a scalar, but has shape {datum.value.ufl_shape}")


def _assembled(
    space: Space,
    datum: Datum,
    integrand: Any,
    region: Region,
    times: np.ndarray,
    weights: np.ndarray,
    *,
    tested: bool,
) -> Separated:
    """This rank's share of ∫ integrand·φ_i, with ghosts, or of ∫ integrand if not `tested`."""
    width = space.size_with_ghosts if tested else 1

    def integral(expression: Any) -> Callable[[float], np.ndarray]:
        form = fem.form((expression * space.test if tested else expression) * region.measure)
        clocks = time_coordinates(expression)

        def evaluate(t: float) -> np.ndarray:
            for clock in clocks:
                clock.value = t
            values = fem.assemble_vector(form).array if tested else [fem.assemble_scalar(form)]
            return datum.checked(values, f" at t = {t:g}" if clocks else "")

        return evaluate

    if (pairs := products(integrand)) is None:
        return _sampled(space, True, integral(integrand), width, times, weights)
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
