"""An augmented Lagrangian loop for bounds on the state.

With nodal weights w, a multiplier μ and s = y + μ/γ, it minimizes

    J(u) + γ/2 Σ w (s − clip(s))²

over the control's box, sets μ = γ (s − clip(s)), and raises γ while the violation falls slowly.
Each step of the minimization freezes the nodes that are penalized, solves that quadratic problem
on the box, and searches the segment towards its solution.
"""

from __future__ import annotations

import numpy as np

from stoc_dolfinx._discretization.nodal import Box, worst_place
from stoc_dolfinx._parallel import anywhere, dot, largest
from stoc_dolfinx._solvers.matching import weights
from stoc_dolfinx._solvers.newton import BoxNewton, zero_of
from stoc_dolfinx._solvers.reduced import Point

_MAX_UPDATES = 40
_MAX_STEPS = 60


class AugmentedLagrangian:
    """Minimizes the cost over the control's box, with the state held in `bounds`.

    Attributes:
        multiplier: μ, a density in space and time, positive at upper bounds.
    """

    def __init__(self, newton: BoxNewton, bounds: Box, multiplier: np.ndarray | None) -> None:
        self.newton, self.cost, self.bounds = newton, newton.cost, bounds
        system = self.system = newton.cost.system
        self.comm = system.comm
        lumped = system.restrict(system.space.lumped(system.space.cells)[None])
        self.weights = np.outer(system.grid.node_weights, lumped)
        self.multiplier = np.zeros(system.shape) if multiplier is None else multiplier
        self.gamma = 0.0

    def violation(self, y: np.ndarray) -> np.ndarray:
        """How far y is outside the bounds at each node, with the sign of the multiplier."""
        return y - self.bounds.clip(y)

    def minimize(self, point: Point) -> Point:
        """The optimum, from a start in the control's box."""
        run = self.cost.run
        self.gamma = self.first_penalty(point)
        previous, ceiling = np.inf, 1e10 * self.gamma
        for _ in range(_MAX_UPDATES):
            point, converged = self._minimize_penalized(point)
            updated = self.gamma * self._excess(point.y)
            # The change of μ measures both the violation and the lack of complementarity.
            defect = (updated - self.multiplier) / self.gamma
            self.multiplier = updated
            if run.failure:
                break
            error, accurate = largest(self.comm, np.abs(defect)), self.is_small(defect, point)
            run.report(f"state bounds: violation {error:.2e}, penalty {self.gamma:.1e}")
            if accurate and converged:
                return point
            if not accurate and self.is_infeasible(point):
                return self.give_up(point)
            if not accurate and error > previous / 10:
                self.gamma = min(10 * self.gamma, ceiling)
            previous = error
        cause = f"were not met ({run.failure})" if run.failure else "seem impossible to meet"
        return self.give_up(point, cause)

    def is_small(self, defect: np.ndarray, point: Point) -> bool:
        """Whether moving the bounds by this much would change neither the state nor the cost."""
        limit, defect = self.cost.run.accuracy / 10, np.abs(defect)
        error = largest(self.comm, defect) / self.spread(point.y)
        price = dot(self.comm, self.weights * np.abs(self.multiplier), defect)
        return error <= limit and (
            error <= 1e-4 * limit or price <= 2 * limit * self.cost.value(point)
        )

    def give_up(self, point: Point, cause: str = "cannot be met by the bounded control") -> Point:
        """Record the failure, with the violation and its place."""
        violation = np.abs(self.violation(point.y))
        self.cost.run.failure = (
            f"state_bounds {cause}: after {self.newton.steps} Newton steps, the violation is "
            f"{largest(self.comm, violation):.4g} at {worst_place(self.system, violation)}"
        )
        return point

    def spread(self, y: np.ndarray) -> float:
        """The state's range, or a small share of its size if it is constant."""
        high, low = largest(self.comm, y), -largest(self.comm, -y)
        bounded = largest(self.comm, np.abs(self.bounds.clip(y)))
        return max(high - low, 1e-4 * bounded, np.finfo(float).tiny)

    def _excess(self, y: np.ndarray) -> np.ndarray:
        return self.violation(y + self.multiplier / self.gamma)

    def first_penalty(self, point: Point) -> float:
        """The γ at which the penalty is as stiff as the objective, and as the control's cost."""
        tracking, terminal = weights(self.system)
        violation = self.violation(point.y)
        load = self.weights * violation
        pull = self.cost.dual_norm(self.cost.pull(load.copy()))
        matching = dot(self.comm, load, violation) / pull**2 if pull else 0.0
        return max(matching, tracking + terminal / self.system.grid.duration)

    def is_infeasible(self, point: Point) -> bool:
        """Farkas' test: no control in the box makes Σ w μ (y − bound) non-positive."""
        load = self.weights * self.multiplier
        bound = np.where(
            load > 0, self.bounds.upper, np.where(load < 0, self.bounds.lower, point.y)
        )
        pull, box = self.cost.pull(load.copy()), self.newton.box
        best = np.where(pull > 0, box.lower, np.where(pull < 0, box.upper, point.u))
        present = dot(self.comm, load, point.y - bound)
        gain = dot(self.comm, pull, point.u - best)
        return present > 0 and gain < 0.99 * present

    def _freeze(self, y: np.ndarray) -> None:
        """Make the cost the quadratic that agrees with the augmented Lagrangian near y."""
        excess = self._excess(y)
        self.cost.penalty = self.gamma * self.weights * (excess != 0)
        self.cost.anchor = y - excess

    def _minimize_penalized(self, point: Point) -> tuple[Point, bool]:
        """Minimize until μ can be updated. Also tells whether the final accuracy was reached."""
        cost, newton, run = self.cost, self.newton, self.cost.run
        start, forcing, at_bounds = point, 0.1, True
        for _ in range(_MAX_STEPS):
            self._freeze(point.y)
            point = cost.at(point.u, point.y)
            goal, residual = run.accuracy * cost.norm(point.u), newton.residual(point)
            change = self._excess(point.y) - self.multiplier / self.gamma
            progress = np.sqrt(self.gamma * dot(self.comm, self.weights * change, change))
            if residual <= max(goal, 0.1 * progress) or run.failure:
                return point, residual <= goal
            # A shortened step leaves the bounds, so the last full one knows them better.
            start = point if at_bounds else cost.at(start.u, start.y)
            tolerance = forcing * min(residual, newton.residual(start))
            start = newton.minimize(start, run.accuracy * min(forcing, 0.1) * 5, tolerance)
            fraction = self._step_length(point, start)
            same_nodes = not anywhere(
                self.comm, (self._excess(start.y) != 0) != (cost.penalty != 0)
            )
            if same_nodes and cost.norm(start.u - point.u) <= goal / 100:
                return start, True
            at_bounds = fraction == 1
            forcing = 0.01 if same_nodes and fraction else 0.1 if fraction else forcing / 100
            point = start if at_bounds else point.towards(start, fraction)
        return point, False

    def _step_length(self, start: Point, end: Point) -> float:
        """1 if that lowers the augmented Lagrangian enough, else its minimizer on the segment."""
        step, change = end.u - start.u, end.y - start.y
        first = dot(self.comm, start.gradient, step)
        curvature = self.cost.control_hessian.energy(step) + self.system.D.energy(change)
        weighted, excess = self.gamma * self.weights * change, self._excess(start.y)

        def slope(fraction: float) -> float:
            growth = self._excess(start.y + fraction * change) - excess
            return first + fraction * curvature + dot(self.comm, weighted, growth)

        if first >= 0:
            return 0.0
        growth = self._excess(end.y) - excess
        rise = dot(self.comm, self.gamma * self.weights, growth**2 / 2 + excess * (growth - change))
        if slope(1) <= 0 or first + curvature / 2 + rise <= 0.1 * first:
            return 1.0
        # The minimizer is often just past a kink, and stopping short of that would cycle.
        return zero_of(slope, rtol=1e-12)
