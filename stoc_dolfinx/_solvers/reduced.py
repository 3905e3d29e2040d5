"""The cost as a function of the control alone: its gradient, and Newton systems on free sets."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stoc_dolfinx._discretization.system import System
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
    """

    def __init__(self, system: System, run: Run, penalized: bool) -> None:
        self.system, self.run, self._penalized = system, run, penalized
        self.metric = system.regularization * np.outer(
            system.durations, system.control.mass.diagonal
        )
        self.control_hessian = system.regularization * system.control_mass
        self.penalty: np.ndarray | None = None
        self.anchor: np.ndarray | None = None
        self._struggled = False
        self._preconditioner: _CoarseInverse | _ExactInverse | None = None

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
        system = self.system
        y = system.sweeps.forward(system.coupling @ direction)
        z = system.D @ y
        if self.penalty is not None:
            z += self.penalty * y
        return system.coupling.T.add_product(
            system.sweeps.backward(z), self.control_hessian @ direction
        )

    def norm(self, u: np.ndarray) -> float:
        """About √λ‖u‖."""
        return np.sqrt(dot(self.system.comm, u, self.metric * u))

    def dual_norm(self, gradient: np.ndarray) -> float:
        """The norm that is dual to `norm`."""
        return self.norm(gradient / self.metric)

    def solve(self, free: np.ndarray, rhs: np.ndarray, tolerance: float) -> np.ndarray:
        """d with (H d − rhs) small in the dual norm on the free set, and d = 0 off it."""
        run, shape, root = self.run, rhs.shape, np.sqrt(self.metric)
        with run.phase("preconditioner"):
            if self._preconditioner is None:
                kind = _ExactInverse if run.method == "direct" else _CoarseInverse
                self._preconditioner = kind(self, self._penalized)
            inverse = self._preconditioner
            inverse.update(free)
            if self._struggled:
                inverse.calibrate(free)
        before = run.iterations

        def scaled(action: Callable[[np.ndarray], np.ndarray], factor: np.ndarray) -> ArrayMap:
            def apply(x: np.ndarray, out: np.ndarray) -> None:
                out[:] = (factor * action(factor * x.reshape(shape))).ravel()

            return apply

        with run.phase("solve"):
            direction, reason = run.krylov(
                "fgmres" if run.method == "gmres" else "cg",
                scaled(self.hessian, free / root),
                scaled(inverse, free * root),
                free / root * rhs,
                lambda _: tolerance,
                restart=100,
                limit=500,
            )
        self._struggled = run.iterations - before > 40
        # An unfinished solve still gives a step. The Newton method judges it.
        if reason and run.remaining(1) <= 0:
            run.fail(reason)
        return direction * free / root


class _CoarseInverse:
    """The inverse of H on the free set, with a diagonal M_u and the coarse model for B."""

    def __init__(self, cost: ReducedCost, penalized: bool) -> None:
        self.cost, system = cost, cost.system
        self.model = coarse_model(system, bounded=True, penalized=penalized)
        self._damping = 1.0
        self.inputs = system.control.injection.T.apply(self.model.basis)
        scaled = self.inputs / np.sqrt(system.control.mass.diagonal)
        self._grams = _WeightedGrams(scaled, len(system.durations))
        self._penalties = _WeightedGrams(self.model.basis, system.grid.K) if penalized else None

    def update(self, free: np.ndarray) -> None:
        comm, penalty = self.cost.system.comm, self.cost.penalty
        self._inverse_metric = free / self.cost.metric / self._damping
        penalties = None
        if self._penalties is not None and penalty is not None:
            penalties = total(comm, self._penalties(penalty))
        if len(self.inputs):
            grams = total(comm, self._grams(free.astype(float)))
            self._solve = self.model.solver(grams, penalties, self._damping)

    def calibrate(self, free: np.ndarray) -> None:
        """Raise the model's λ if its error is large beside it."""
        cost = self.cost
        noise = np.random.default_rng(cost.system.comm.rank).standard_normal(free.shape)
        factor = excess(cost.system.comm, lambda u: self(cost.hessian(u)), noise * free)
        if factor > 2:
            self._damping *= factor
            self.update(free)

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        system = self.cost.system
        steps, u = system.grid.steps[:, None], self._inverse_metric * residual
        if not len(self.inputs):
            return u
        h = steps * (system.hold @ total(system.comm, u @ self.inputs.T))
        z = self._solve(np.zeros_like(h), h)[1]
        return u + self._inverse_metric * ((system.hold.T @ (steps * z)) @ self.inputs)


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
    """The inverse of H on the free set, by factoring the KKT matrix without the active controls."""

    def __init__(self, cost: ReducedCost, penalized: bool) -> None:
        self.cost, self.matrix = cost, assemble(cost.system.kkt_blocks)

    def update(self, free: np.ndarray) -> None:
        system, matrix = self.cost.system, self.matrix.copy()
        states = np.zeros(system.shape)
        penalty = states if self.cost.penalty is None else self.cost.penalty
        kept = matrix.createVecLeft()
        kept.array[:] = np.concatenate([np.ones(2 * states.size), free.ravel()])
        matrix.diagonalScale(kept, kept)
        added = [penalty, states, self.cost.metric * ~free]
        diagonal = np.concatenate([part.ravel() for part in added])
        matrix.axpy(1.0, SpatialMatrix.from_diagonal(system.comm, diagonal).mat)
        self.factorization = Factorization(system, matrix)

    def calibrate(self, free: np.ndarray) -> None:
        """An exact inverse has nothing to adjust."""

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        states = np.zeros(self.cost.system.shape)
        return self.factorization.solve([states, states, residual])[0][2]
