"""A globalized semismooth Newton method for a quadratic cost on a box.

Split the Hessian as H = κ + T, with a diagonal κ ≤ λM_u and T positive semi-definite. For any
control v with gradient G, let u(v) = clip(v − G/κ) and e = u(v) − v. The dual problem is to
maximize the concave, once differentiable

    Φ(v) = J(v) + Gᵀe + ½ eᵀκ e.

Its Newton step is the primal-dual active set step for the consistent mass matrix. A line search
on Φ needs no further sweep, and rules out cycling.

That active set ignores how M_u couples neighbours, so its edge zigzags for many steps. While steps
are long, the set is therefore taken from the projection of v − (λM_u)⁻¹G in the norm of M_u.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.optimize

from stoc_dolfinx._discretization.nodal import Box
from stoc_dolfinx._parallel import anywhere, dot
from stoc_dolfinx._solvers.reduced import Point, ReducedCost

_MAX_STEPS = 600
_FORCING = 0.003
_SHORT_STEP = 0.3
_PROJECTION_SWEEPS = 5


class SlowProgress(Exception):
    """The Newton method has used up its patience."""


class BoxNewton:
    """Minimizes a `ReducedCost` over a box.

    Attributes:
        steps: The Newton steps taken so far, over all calls.
        patience: How many more short steps it takes before it raises `SlowProgress`.
    """

    def __init__(self, cost: ReducedCost, box: Box) -> None:
        self.cost, self.box, self.comm, self.steps = cost, box, cost.system.comm, 0
        self.patience = np.inf
        self._lowest, self._highest = cost.system.control.diagonal_range
        self._kappa = self._lowest * cost.metric

    def pressed(self, point: Point) -> np.ndarray:
        """Where the control is beyond a bound, or on it and pushed outward."""
        u, gradient, box = point.u, point.gradient, self.box
        below = (u < box.lower) | ((u == box.lower) & (gradient >= 0))
        return below | (u > box.upper) | ((u == box.upper) & (gradient <= 0))

    def residual(self, point: Point) -> float:
        """The norm of the gradient off the bounds. In the box, it is about √λ‖u − u*‖ at most."""
        outside = self.cost.norm(point.u - self.box.clip(point.u))
        return self.cost.dual_norm(point.gradient * ~self.pressed(point)) + outside

    def minimize(self, point: Point, accuracy: float, tolerance: float = 0.0) -> Point:
        """A point in the box with a residual below `tolerance` or `accuracy`·√λ‖u‖."""
        cost, box, run = self.cost, self.box, self.cost.run
        previous, settled, stuck, fraction = None, False, 0, 1.0
        for step in range(_MAX_STEPS + 1):
            size, residual = cost.norm(box.clip(point.u)), self.residual(point)
            goal = max(accuracy * size, tolerance)
            if residual <= goal or settled:
                if not anywhere(self.comm, point.u != box.clip(point.u)):
                    return point
                point = cost.at(box.clip(point.u))
                if self.residual(point) <= goal or settled:
                    return point
            if run.failure or step == _MAX_STEPS or stuck > 3:
                break
            if self.patience <= 0:
                raise SlowProgress
            active, held, gap = self._predict(point, step == 0, project=fraction >= _SHORT_STEP)
            repeated = previous is not None and not anywhere(self.comm, active != previous)
            forcing = _FORCING * (0.01 if repeated else 1.0) * 0.01**stuck
            moved = cost.at(held) if anywhere(self.comm, held != point.u) else point
            unsolved = max(gap, cost.dual_norm(moved.gradient * ~active))
            inner = max(forcing * unsolved, goal / 4 * 0.1**stuck)
            cost.linearize(~active)
            direction = cost.solve(-moved.gradient, inner)
            full = cost.at(held + direction) if anywhere(self.comm, direction) else moved
            fraction = 1.0 if step == 0 else self._step_length(point, full)
            # Round-off bounds the gradient from below at small λ, but not the step.
            settled = repeated and gap > goal and cost.norm(full.u - point.u) <= goal / 100
            point = full if fraction == 1 or settled else point.towards(full, fraction)
            previous, stuck = active, stuck + 1 if fraction == 0 else 0
            self.steps += 1
            self.patience -= 1 if fraction < _SHORT_STEP else 0.1
            run.report(
                f"Newton step {self.steps}, residual {residual / (size or 1):.2e}, "
                f"step length {fraction:.2g}"
            )
        run.failure = run.failure or (
            f"the Newton method did not converge in {self.steps} steps; its relative residual is "
            f"{residual / (size or 1):.2e}. Raise the regularization, or start from the solution "
            "for a larger one with initial_guess"
        )
        return cost.at(box.clip(point.u))

    def _predict(
        self, point: Point, first: bool, project: bool
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The active set, the control with it on the bounds, and the dual norm of κe.

        The `first` point solves another problem, so only the sign of its gradient is trusted.
        """
        clip, trial = self.box.clip, point.u - point.gradient / self._kappa
        if first:
            active, held = self.pressed(point), clip(point.u)
            gap = self.cost.norm(np.where(active, held, trial) - point.u)
        else:
            gap = self.cost.norm(clip(trial) - point.u)
            if project and self._lowest < self._highest:
                trial = self._unclipped_projection(point)
            held = clip(trial)
            active = trial != held
        return active, np.where(active, held, point.u), self._lowest * gap

    def _unclipped_projection(self, point: Point) -> np.ndarray:
        """Projected Jacobi sweeps on min Gᵀe + ½ eᵀλM_u e, with the last one not yet clipped."""
        weight = 2 / (self._lowest + self._highest) / self.cost.metric
        trial = point.u - weight * point.gradient
        for _ in range(_PROJECTION_SWEEPS - 1):
            u = self.box.clip(trial)
            trial = u - weight * (point.gradient + self.cost.control_hessian @ (u - point.u))
        return trial

    def _step_length(self, start: Point, end: Point) -> float:
        """1 if that raises Φ enough, else the fraction of the step that maximizes Φ."""
        step, change = end.u - start.u, end.gradient - start.gradient
        kappa = self._kappa
        curved = change - kappa * step

        def jump(fraction: float) -> tuple[np.ndarray, np.ndarray]:
            u, gradient = start.u + fraction * step, start.gradient + fraction * change
            return self.box.clip(u - gradient / kappa) - u, gradient

        def slope(fraction: float) -> float:
            return dot(self.comm, curved, jump(fraction)[0])

        def model_gain(fraction: float) -> float:
            e, gradient = jump(fraction)
            return dot(self.comm, e, gradient + kappa * e / 2)

        rise = dot(self.comm, step, start.gradient + change / 2) + model_gain(1) - model_gain(0)
        first = slope(0)
        if rise >= 0.3 * max(first, 0.0) or slope(1) >= 0:
            return 1.0
        if first <= 0:
            return 0.0
        return zero_of(slope, rtol=1e-2)


def zero_of(slope: Callable[[float], float], rtol: float) -> float:
    """Where a function changes its sign between 0 and 1."""
    # SciPy puts its first argument in a reference cycle, which would keep the whole solve alive.
    return scipy.optimize.brentq(
        lambda x, f: f(x), 0.0, 1.0, args=(slope,), xtol=1e-15, rtol=rtol, maxiter=500
    )
