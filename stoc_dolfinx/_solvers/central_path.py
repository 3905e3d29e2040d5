"""A start for the active set methods, where they alone would take hundreds of short steps.

That happens when the quadratic programme is nearly a linear one: at small λ, or when state bounds
fight control bounds. Each bound σ(x − bound) ≤ 0 on u or y gets a slack s and a multiplier m, and
Mehrotra's predictor-corrector steps follow s·m = μ·w, with nodal weights w, to μ ≈ 0. Their number
hardly depends on λ, and their systems are those of the active set method, with other weights.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from stoc_dolfinx._discretization.nodal import Box
from stoc_dolfinx._parallel import anywhere, dot, largest, total
from stoc_dolfinx._solvers.newton import BoxNewton
from stoc_dolfinx._solvers.reduced import Point
from stoc_dolfinx._solvers.state_bounds import AugmentedLagrangian

_MAX_STEPS = 150
# A few nodes would block every step. So a step goes twice as far as they allow, and they are held
# at a tenth of their s or m.
_OVERSHOOT = 2.0
_LARGEST_FALL = 0.9


@dataclass
class _Side:
    """The finite lower (σ = −1) or upper (σ = 1) bounds on the field "u" or "y".

    Attributes:
        give: 1/(γw) for the state. A step leaves a defect of give·Δm, as an augmented Lagrangian
            does, which keeps the Newton systems within the preconditioner's reach.
    """

    field: str
    sign: int
    nodes: np.ndarray
    bound: np.ndarray
    weights: np.ndarray
    give: Any
    slack: np.ndarray
    multiplier: np.ndarray

    def defect(self, point: Point) -> np.ndarray:
        """σ(x − bound) + s."""
        return self.sign * (getattr(point, self.field)[self.nodes] - self.bound) + self.slack

    def stiffness(self) -> np.ndarray:
        """Δm/(σΔx), once Δs is eliminated."""
        return 1 / (self.slack / self.multiplier + self.give)


@dataclass
class _Direction:
    """The changes of u and y, of each side's s and m, and how much of them to take."""

    fields: dict[str, np.ndarray]
    pairs: list[tuple[np.ndarray, np.ndarray]]
    length: float


class CentralPath:
    """A primal-dual interior point method, from a control and a `guess` of the state multiplier."""

    def __init__(
        self, newton: BoxNewton, lagrangian: AugmentedLagrangian | None, start: Point, guess: Any
    ) -> None:
        self.newton, self.lagrangian, self.cost = newton, lagrangian, newton.cost
        self.comm, self.sides = newton.comm, list[_Side]()
        cost, comm = self.cost, self.comm
        cost.penalty, near = None, guess is not None and anywhere(comm, guess)
        self.point = point = cost.at(newton.box.clip(start.u))
        value, loads, closeness = cost.value(point), -point.gradient, 0.01 if near else 1.0
        gap = value * closeness**1.5
        if lagrangian is not None:
            gamma, weights = lagrangian.first_penalty(point), lagrangian.weights
            violation = lagrangian.violation(point.y)
            # The multipliers grow slowly if they start too small.
            gap = gap if near else 100 * (value + gamma * dot(comm, weights * violation, violation))
            reach = max(lagrangian.spread(point.y), largest(comm, np.abs(violation)))
            pressure = weights * guess
            self._add("y", lagrangian.bounds, weights, pressure, gap, reach, closeness)
            for side in self.sides:
                side.give = 1 / (gamma * weights[side.nodes])
            loads -= cost.pull(pressure)
        reach = np.sqrt(max(value, gap) / total(comm, cost.metric.sum()))
        self._add("u", newton.box, cost.metric, loads * near, gap, reach, closeness)

    def _add(
        self,
        field: str,
        box: Box,
        weights: np.ndarray,
        loads: np.ndarray,
        gap: float,
        reach: float,
        closeness: float,
    ) -> None:
        """Add a field's sides, on the path with this gap, with multipliers no less than `loads`."""
        values, width = getattr(self.point, field), box.upper - box.lower
        room = closeness * np.minimum(reach, np.where(width > 0, width / 2, np.inf))
        for sign, bound in ((-1, box.lower), (1, box.upper)):
            nodes = np.broadcast_to(np.isfinite(bound), values.shape)
            if anywhere(self.comm, nodes):
                share = weights[nodes] / total(self.comm, weights[nodes].sum())
                slack = np.maximum(sign * (bound - values), room)[nodes]
                multiplier = np.maximum(gap * share / slack, sign * loads[nodes])
                bound = np.broadcast_to(bound, values.shape)[nodes]
                slack = gap * share / multiplier
                self.sides.append(_Side(field, sign, nodes, bound, share, 0.0, slack, multiplier))

    def follow(self) -> Point:
        """A point near the optimum, with its active controls on their bounds.

        The augmented Lagrangian gets the multiplier that belongs to it.
        """
        cost, run, lagrangian, sides = self.cost, self.cost.run, self.lagrangian, self.sides
        for _ in range(_MAX_STEPS):
            gap = sum(dot(self.comm, side.slack, side.multiplier) for side in sides)
            goal = max(run.accuracy * cost.norm(self.point.u), 1e-8 * cost.value(self.point) ** 0.5)
            defect = self._sum("y", [np.abs(side.defect(self.point)) for side in sides])
            feasible = lagrangian is None or lagrangian.is_small(defect, self.point)
            if run.failure or (gap <= goal**2 and feasible):
                break
            length, slip = self._step(gap, max(np.sqrt(gap), goal) / 1000)
            self.newton.steps += 1
            run.report(f"Newton step {self.newton.steps}, duality gap {gap:.2e}")
            if lagrangian is None:
                continue
            loads = self._sum("y", [side.sign * side.multiplier for side in sides])
            lagrangian.multiplier = loads / lagrangian.weights
            if lagrangian.is_infeasible(self.point):
                return lagrangian.give_up(cost.at(self.newton.box.clip(self.point.u)))
            # A larger γ shortens the steps, so it has to wait for a long one.
            is_slow = largest(self.comm, slip) > largest(self.comm, defect) / 2
            if length > 0.3 and is_slow and not lagrangian.is_small(slip, self.point):
                for side in sides:
                    side.give /= 10
        u = self.newton.box.clip(self.point.u)
        for side in sides:
            if side.field == "u":
                active = side.multiplier > cost.metric[side.nodes] * side.slack
                u[side.nodes] = np.where(active, side.bound, u[side.nodes])
        return cost.at(u)

    def _sum(self, field: str, parts: list[np.ndarray]) -> np.ndarray:
        """The sum of those parts, one per side, that belong to a field."""
        result = np.zeros_like(getattr(self.point, field))
        for side, part in zip(self.sides, parts, strict=True):
            if side.field == field:
                result[side.nodes] += part
        return result

    def _step(self, gap: float, tolerance: float) -> tuple[float, np.ndarray]:
        """Take one step. Returns its length, and the state's defect that a full one would leave."""
        cost, sides, point = self.cost, self.sides, self.point
        stiffness = [side.stiffness() for side in sides]
        cost.penalty = None if self.lagrangian is None else self._sum("y", stiffness)
        cost.linearize(cost.metric / (cost.metric + self._sum("u", stiffness)))
        guess = self._direction([0.0] * len(sides), tolerance)
        pairs, length = list(zip(sides, guess.pairs, strict=True)), guess.length
        left = sum(
            dot(self.comm, side.slack + length * ds, side.multiplier + length * dm)
            for side, (ds, dm) in pairs
        )
        mu = max((left / gap) ** 3, 0.01) * gap / len(sides)
        products = [mu * side.weights - length * ds * dm for side, (ds, dm) in pairs]
        step, slips = self._direction(products, tolerance), []
        for side, (ds, dm) in zip(sides, step.pairs, strict=True):
            side.slack += np.maximum(step.length * ds, -_LARGEST_FALL * side.slack)
            side.multiplier += np.maximum(step.length * dm, -_LARGEST_FALL * side.multiplier)
            slips.append(np.abs(side.give * dm))
        cost.penalty = None
        self.point = cost.at(*(getattr(point, x) + step.length * step.fields[x] for x in "uy"))
        return step.length, self._sum("y", slips)

    def _direction(self, products: list[Any], tolerance: float) -> _Direction:
        """The Newton direction towards s·m = products."""
        cost, point = self.cost, self.point
        pulled = [
            side.multiplier
            + side.stiffness() * (side.defect(point) + product / side.multiplier - side.slack)
            for side, product in zip(self.sides, products, strict=True)
        ]
        loads = [side.sign * load for side, load in zip(self.sides, pulled, strict=True)]
        gradient = point.gradient + self._sum("u", loads)
        if self.lagrangian is not None:
            gradient += cost.pull(self._sum("y", loads))
        du = cost.solve(-gradient, tolerance)
        fields, pairs, shrinkage = {"u": du, "y": cost.response(du)}, [], 0.0
        for side, load, product in zip(self.sides, pulled, products, strict=True):
            s, m = side.slack, side.multiplier
            dm = load - m + side.stiffness() * side.sign * fields[side.field][side.nodes]
            ds = (product - s * dm) / m - s
            pairs.append((ds, dm))
            shrinkage = max(shrinkage, largest(self.comm, np.maximum(-ds / s, -dm / m)))
        return _Direction(fields, pairs, 1 / max(shrinkage / _OVERSHOOT, 1.0))
