"""Each term of the objective, as a quadrature in time of a squared L² distance."""

from __future__ import annotations

from functools import singledispatch
from typing import Any

import numpy as np
import scipy.sparse as sp

from stoc_dolfinx._discretization.sampling import projection
from stoc_dolfinx._discretization.space import Space
from stoc_dolfinx._discretization.time_grid import TimeGrid, TimeRule
from stoc_dolfinx._linalg.separated import Separated
from stoc_dolfinx._problem.data import Datum
from stoc_dolfinx._problem.objective import Term, Terminal, Tracking


@singledispatch
def time_rule(term: Any, grid: TimeGrid, points: int) -> TimeRule:
    """When a term looks at the state, given the number of Gauss points per step."""
    raise TypeError(f"no discretization is registered for {type(term).__name__}")


@time_rule.register(Terminal)
def _terminal(term: Terminal, grid: TimeGrid, points: int) -> TimeRule:
    return grid.end()


@time_rule.register(Tracking)
def _tracking(term: Tracking, grid: TimeGrid, points: int) -> TimeRule:
    return grid.gauss(points)


class Observation:
    """weight/2 · Σ_q w_q ‖y(t_q) − target(t_q)‖² over a region.

    Attributes:
        final: Whether only y(T) is observed.
        temporal: The term's temporal factor in D.
        mass: Its spatial factor in D, on the free dofs.
        target: The target at the points t_q, projected onto the state's space.
    """

    def __init__(
        self, term: Term, space: Space, free: np.ndarray | None, grid: TimeGrid, points: int
    ) -> None:
        kind = type(term).__name__
        self.weight, self.space = term.weight, space
        self.region = space.cells.where(term.on, f"on of {kind}")
        self.rule = rule = time_rule(term, grid, points)
        self.final = rule.points[0] == grid.times[-1]
        self._whole_mass = space.mass(self.region)
        self.mass = self._whole_mass.select(free, free)
        self._weights = term.weight * rule.weights
        self._tested = sp.csr_array(rule.interpolation[:, 1:].T @ sp.diags_array(self._weights))
        self.temporal = sp.csr_array(self._tested @ rule.interpolation[:, 1:])
        self._datum = Datum(f"{kind} target", term.target)
        self.target, squares = projection(space, self._datum, self.region, rule.points)
        # No state can follow the part of the target that is outside the space.
        self._unreachable = 0.0
        if squares is not None:
            reachable = self.target.squared_norm(space.comm, self._weights, self._whole_mass)
            self._unreachable = max(float(self._weights @ squares) - reachable, 0.0)

    def _misfit(self, state: Separated) -> Separated:
        return self.target - state.in_time(self.rule.interpolation)

    def cost(self, state: Separated) -> float:
        """The term's value for y_0 … y_K on all dofs."""
        square = self._misfit(state).squared_norm(self.space.comm, self._weights, self._whole_mass)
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
            target = projection(self.space, self._datum, self.region, np.array([time]))[0]
        values, nodes = np.full(self.space.size, np.nan), self.space.nodes(self.region)
        values[nodes] = target.row(-1)[nodes]
        return values
