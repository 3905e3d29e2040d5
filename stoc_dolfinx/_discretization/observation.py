"""Each term of the objective, as a quadrature in time of a squared L² distance."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, singledispatch
from typing import Any

import numpy as np
import scipy.sparse as sp

from stoc_dolfinx._discretization.resolution import breaks_of
from stoc_dolfinx._discretization.sampling import projection, projection_error
from stoc_dolfinx._discretization.space import Space
from stoc_dolfinx._discretization.time_grid import TimeGrid, TimeRule
from stoc_dolfinx._linalg.separated import Separated
from stoc_dolfinx._problem.data import Datum
from stoc_dolfinx._problem.objective import Term, Terminal, Tracking


@singledispatch
def time_rule(term: Any, grid: TimeGrid, points: int, breaks: Callable[[], np.ndarray]) -> TimeRule:
    """When a term looks at the state, given the number of Gauss points per step."""
    raise TypeError(f"no discretization is registered for {type(term).__name__}")


@time_rule.register(Terminal)
def _terminal(term: Terminal, grid: TimeGrid, points: int, breaks: Any) -> TimeRule:
    return grid.end()


@time_rule.register(Tracking)
def _tracking(term: Tracking, grid: TimeGrid, points: int, breaks: Any) -> TimeRule:
    return grid.gauss(points, breaks())


class Observation:
    """weight/2 · Σ_q w_q ‖y(t_q) − target(t_q)‖² over a region.

    Attributes:
        final: Whether only y(T) is observed.
        hessian: The term's part of D, on the free dofs.
        target: The target less the `level`, at the points t_q, projected onto the state's space.
    """

    def __init__(
        self,
        term: Term,
        space: Space,
        free: np.ndarray | None,
        grid: TimeGrid,
        points: int,
        level: float,
    ) -> None:
        kind = type(term).__name__
        self.weight, self.space, self._level = term.weight, space, level
        self.region = region = space.cells.where(term.on, f"on of {kind}")
        self._datum = Datum(f"{kind} target", term.target)
        breaks = partial(breaks_of, space, self._datum, region, grid.times)
        self.rule = rule = time_rule(term, grid, points, breaks)
        self.final = rule.points[0] == grid.times[-1]
        self._whole_mass = space.mass(region)
        self._weights = term.weight * rule.weights
        self._tested = sp.csr_array(rule.interpolation[:, 1:].T @ sp.diags_array(self._weights))
        temporal = sp.csr_array(self._tested @ rule.interpolation[:, 1:])
        self.hessian = [(temporal, space.mass(region, free))]
        self.target = projection(space, self._datum, region, rule.points, level)
        # No state can follow the part of the target that is outside the space.
        self._unreachable = term.weight * projection_error(
            space, self._datum, region, rule, level, self.target
        )

    def _misfit(self, state: Separated) -> Separated:
        return self.target - state.in_time(self.rule.interpolation)

    def cost(self, state: Separated) -> float:
        """The term's value for the whole state on all dofs, less the `level`."""
        misfit, nodes = self._misfit(state), self.space.subset(self.space.nodes(self.region))
        if nodes is not None:
            misfit = misfit.in_space(lambda block: block[:, nodes])
        mass = self.space.mass(self.region, nodes)
        square = misfit.squared_norm(self.space.comm, self._weights, mass)
        return (square + self._unreachable) / 2

    def load(self, state: Separated) -> Separated:
        """Minus the term's derivative with respect to y_1 … y_K, on all dofs."""
        misfit = self._misfit(state)
        if self.final:
            last = self._whole_mass.apply(misfit.expand())
            return Separated.product(self._tested.toarray(), last)
        return misfit.in_time(self._tested).in_space(self._whole_mass.apply)

    def final_target(self, time: float) -> np.ndarray:
        """The target at the last time, with NaN off the region."""
        target = self.target
        if not self.final and self._datum.depends_on_time:
            target = projection(self.space, self._datum, self.region, np.array([time]), self._level)
        values, nodes = np.full(self.space.size, np.nan), self.space.nodes(self.region)
        values[nodes] = target.row(-1)[nodes] + self._level
        return values
