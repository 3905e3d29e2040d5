"""The cost as a function of the control alone: its gradient, and Newton systems on free sets."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stoc_dolfinx._discretization.system import System
from stoc_dolfinx._linalg.separated import Separated
from stoc_dolfinx._linalg.spatial import SpatialMatrix
from stoc_dolfinx._parallel import dot, total
from stoc_dolfinx._solvers.coarse import coarse_model, excess
from stoc_dolfinx._solvers.direct import Factorization, assemble
from stoc_dolfinx._solvers.run import ArrayMap, Run


@dataclass(frozen=True)
class Point:
    """A control with its state, its adjoint and the gradient λ M_u u − M̃ᵀz."""

    u: np.ndarray
    y: np.ndarray
    z: np.ndarray
    gradient: np.ndarray

    def towards(self, other: Point, fraction: float) -> Point:
        """The point at this fraction of the way. All four parts are affine in u."""
        parts = zip(vars(self).values(), vars(other).values(), strict=True)
        return Point(*(a + fraction * (b - a) for a, b in parts))


class ReducedCost:
    """J(u) + ½ Σ penalty·(y − anchor)², with Hessian H = λM_u + M̃ᵀB⁻ᵀ(D + penalty)B⁻¹M̃.

    Args:
        system: The problem.
        run: Its record. The method decides how Newton systems are solved.
        penalized: Whether a penalty will be set.

    Attributes:
        metric: The diagonal of λM_u.
        penalty: Nodal weights on y, or None.
        anchor: What they pull y towards.
        scale: F = (f/metric)^(1/2), for the freedom f of the last `linearize`.
    """

    def __init__(self, system: System, run: Run, penalized: bool) -> None:
        self.system, self.run, self._penalized = system, run, penalized
        self.metric = system.regularization * np.outer(
            system.durations, system.control.mass.diagonal
        )
        self.control_hessian = system.regularization * system.control_mass
        self.penalty: np.ndarray | None = None
        self.anchor: np.ndarray | None = None
        self._struggled, self._krylov = False, "fgmres" if run.method == "gmres" else "cg"

    def at(self, u: np.ndarray, y: np.ndarray | None = None) -> Point:
        """The gradient at u, by two sweeps, or by one if the state is known."""
        system = self.system
        y = system.simulate(u) if y is None else y
        z = (-system.D).add_product(y, system.g.expand())
        if self.penalty is not None:
            z -= self.penalty * (y - self.anchor)
        system.sweeps.backward(z)
        return Point(u, y, z, self.control_hessian @ u - system.coupling.T @ z)

    def hessian(self, direction: np.ndarray) -> np.ndarray:
        """H times a direction."""
        y = self.response(direction)
        load = self.system.D @ y
        if self.penalty is not None:
            load += self.penalty * y
        return self.control_hessian.add_product(direction, self.pull(load))

    def response(self, direction: np.ndarray) -> np.ndarray:
        """B⁻¹M̃ direction."""
        return self.system.sweeps.forward(self.system.coupling @ direction)

    def pull(self, load: np.ndarray) -> np.ndarray:
        """M̃ᵀB⁻ᵀ load. The load is overwritten."""
        return self.system.coupling.T @ self.system.sweeps.backward(load)

    def value(self, point: Point) -> float:
        """About J, without the penalty."""
        return self.norm(point.u) ** 2 / 2 + self.system.misfit_cost(Separated.full(point.y))

    def norm(self, u: np.ndarray) -> float:
        """About √λ‖u‖."""
        return np.sqrt(dot(self.system.comm, u, self.metric * u))

    def dual_norm(self, gradient: np.ndarray) -> float:
        """The norm that is dual to `norm`."""
        return self.norm(gradient / self.metric)

    def linearize(self, freedom: np.ndarray) -> None:
        """Prepare Newton systems with the present penalty, and the matrix H + (1/f − 1)·metric.

        The freedom f of each control is 1 if it is free and 0 if a bound holds it, or between.
        """
        self.freedom = freedom.astype(float)
        self.scale = np.sqrt(self.freedom / self.metric)
        with self.run.phase("preconditioner"):
            self._inverse.update()
            if self._struggled:
                self._inverse.calibrate()

    @cached_property
    def _inverse(self) -> _CoarseInverse | _ExactInverse:
        # A reference cycle would keep the factorizations alive after the solve.
        cost = weakref.proxy(self)
        if self.run.method == "direct":
            return _ExactInverse(cost)
        return _CoarseInverse(cost, self._penalized)

    def scaled_matrix(self, x: np.ndarray) -> np.ndarray:
        """F H F x + (1 − f) x, the scaled Newton matrix."""
        return self.scale * self.hessian(self.scale * x) + (1 - self.freedom) * x

    def solve(self, rhs: np.ndarray, tolerance: float) -> np.ndarray:
        """The solution of the Newton system, with a residual r of ‖F r‖ ≤ tolerance."""
        run, before = self.run, self.run.iterations

        def flat(action: Callable[[np.ndarray], np.ndarray]) -> ArrayMap:
            return lambda x, out: np.copyto(out, action(x.reshape(rhs.shape)).ravel())

        with run.phase("solve"):
            direction, reason = run.krylov(
                self._krylov,
                flat(self.scaled_matrix),
                flat(self._inverse),
                self.scale * rhs,
                lambda _: tolerance,
                restart=100,
                limit=500,
            )
        self._struggled = run.iterations - before > 40
        if reason and self._krylov == "cg" and run.remaining(1) > 0:
            # Under stiff penalties, round-off makes the preconditioner indefinite.
            self._krylov = "fgmres"
            return self.solve(rhs, tolerance)
        # An unfinished solve still gives a step. The Newton method judges it.
        if reason and run.remaining(1) <= 0:
            run.fail(reason)
        return self.scale * direction


class _CoarseInverse:
    """The inverse of the scaled Newton matrix, with a diagonal M_u and the coarse model for B."""

    def __init__(self, cost: ReducedCost, penalized: bool) -> None:
        self.cost, system = cost, cost.system
        self.model = coarse_model(system, bounded=True, penalized=penalized)
        self._damping = 1.0
        self.inputs = system.control.injection.T.apply(self.model.basis)
        scaled = self.inputs / np.sqrt(system.control.mass.diagonal)
        self._grams = _WeightedGrams(scaled, len(system.durations))
        self._penalties = _WeightedGrams(self.model.basis, system.grid.K) if penalized else None

    def update(self) -> None:
        comm, penalty, freedom = self.cost.system.comm, self.cost.penalty, self.cost.freedom
        self._inverse_diagonal = 1 / (1 + (self._damping - 1) * freedom)
        self._factor = self.cost.scale * self._inverse_diagonal
        penalties = None
        if self._penalties is not None and penalty is not None:
            penalties = total(comm, self._penalties(penalty))
        if len(self.inputs):
            grams = total(comm, self._grams(freedom * self._inverse_diagonal))
            self._solve = self.model.solver(grams, penalties)

    def calibrate(self) -> None:
        """Raise the model's λ if its error is large beside it."""
        cost = self.cost
        noise = np.random.default_rng(cost.system.comm.rank).standard_normal(cost.metric.shape)
        factor = excess(
            cost.system.comm, lambda u: self(cost.scaled_matrix(u)), noise * cost.freedom
        )
        if factor > 2:
            self._damping *= factor
            self.update()

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        system = self.cost.system
        steps, u = system.grid.steps[:, None], self._inverse_diagonal * residual
        if not len(self.inputs):
            return u
        h = steps * (system.hold @ total(system.comm, (self._factor * residual) @ self.inputs.T))
        z = self._solve(np.zeros_like(h), h)[1]
        return u + self._factor * ((system.hold.T @ (steps * z)) @ self.inputs)


class _WeightedGrams:
    """This rank's share of V diag(w_k) Vᵀ for each k, updated where the weights have changed."""

    def __init__(self, vectors: np.ndarray, count: int) -> None:
        self.columns = np.ascontiguousarray(vectors.T)
        self.weights = np.zeros((count, vectors.shape[1]))
        self.grams = np.zeros((count, len(vectors), len(vectors)))

    def __call__(self, weights: np.ndarray) -> np.ndarray:
        for k, new in enumerate(weights):
            starts = [(np.zeros_like(new), 0.0), (self.weights[k], self.grams[k])]
            if k:
                starts.append((weights[k - 1], self.grams[k - 1]))
            old, gram = min(starts, key=lambda start: np.count_nonzero(new != start[0]))
            changed = np.flatnonzero(new != old)
            columns = self.columns[changed]
            self.grams[k] = gram + (columns.T * (new - old)[changed]) @ columns
        self.weights = weights.copy()
        return self.grams


class _ExactInverse:
    """The inverse of the scaled Newton matrix, by factoring a KKT matrix."""

    def __init__(self, cost: ReducedCost) -> None:
        self.cost, self.matrix = cost, assemble(cost.system.kkt_blocks)

    def update(self) -> None:
        system, matrix, freedom = self.cost.system, self.matrix.copy(), self.cost.freedom
        states = np.zeros(system.shape)
        penalty = states if self.cost.penalty is None else self.cost.penalty
        kept = matrix.createVecLeft()
        kept.array[:] = np.concatenate([np.ones(2 * states.size), np.sqrt(freedom).ravel()])
        matrix.diagonalScale(kept, kept)
        added = [penalty, states, self.cost.metric * (1 - freedom)]
        diagonal = np.concatenate([part.ravel() for part in added])
        matrix.axpy(1.0, SpatialMatrix.from_diagonal(system.comm, diagonal).mat)
        self.factorization = Factorization(system, matrix)

    def calibrate(self) -> None:
        """An exact inverse has nothing to adjust."""

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        states, root = np.zeros(self.cost.system.shape), np.sqrt(self.cost.metric)
        return root * self.factorization.solve([states, states, root * residual])[0][2]
