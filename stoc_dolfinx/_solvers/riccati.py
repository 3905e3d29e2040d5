"""Any projected system, solved by block elimination from the last step to the first."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.linalg

from stoc_dolfinx._discretization.system import System


class Stages:
    """The blocks of a projected system, step by step.

    With E = I + τA/2 and ẑ_k = Eᵀz_k, step k reads y_k = Φ y_{k−1} + E⁻¹(P z + h)_k.

    Attributes:
        inverses: E⁻¹ for each step.
    """

    def __init__(
        self,
        system: System,
        A: np.ndarray,
        masses: Sequence[np.ndarray],
        penalties: np.ndarray | None,
    ) -> None:
        self.system, self.size, self.steps = system, len(A), system.grid.steps.tolist()
        distinct = {tau: np.linalg.inv(np.eye(len(A)) + tau / 2 * A) for tau in set(self.steps)}
        self.inverses = [distinct[tau] for tau in self.steps]
        self._masses, self._penalties = np.array(masses), penalties
        self._diagonal = np.transpose([term.temporal.diagonal() for term in system.observations])
        below = np.transpose([term.temporal.diagonal(-1) for term in system.observations])
        self._below = np.vstack([np.zeros_like(self._diagonal[:1]), below])

    def advance(self, k: int) -> np.ndarray:
        """Φ = 2E⁻¹ − I."""
        return 2 * self.inverses[k] - np.eye(self.size)

    def times(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The product with a function of A, which is diagonal if A is symmetric."""
        return left * np.diag(right) if self.system.A.symmetric else left @ right

    def diagonal(self, k: int) -> np.ndarray:
        """D_kk, with its penalty."""
        block = np.tensordot(self._diagonal[k], self._masses, 1)
        return block if self._penalties is None else block + self._penalties[k]

    def below(self, k: int) -> Any:
        """O_k = D_{k,k−1}, which is symmetric."""
        return 0.0 if self.system.terminal_only else np.tensordot(self._below[k], self._masses, 1)

    def coupled(self, k: int, vector: np.ndarray) -> Any:
        """O_k times a vector."""
        return 0.0 if self.system.terminal_only else self._below[k] @ (self._masses @ vector)


class RiccatiSolver:
    """For a control that switches at every step, so that E⁻¹(P z)_k = L Lᵀẑ_k.

    Once the later steps are eliminated, the adjoint row reads Π_k y_k + O_k y_{k−1} + ẑ_k = γ_k.
    The gain L (I + LᵀΠL)⁻¹Lᵀ is kept as WᵀW, which stays accurate at small λ.
    """

    def __init__(self, stages: Stages, lam: float, grams: np.ndarray) -> None:
        self.stages = stages
        self.factors: list[tuple[np.ndarray, np.ndarray]] = []
        future, last, Lt = np.zeros((stages.size, stages.size)), None, grams
        for k, tau in reversed(list(enumerate(stages.steps))):
            if grams.ndim == 3 or tau != last:
                gram, last = grams[k] if grams.ndim == 3 else grams, tau
                Lt = stages.times(_root(tau / lam * gram), stages.inverses[k].T)
            value = future + stages.diagonal(k)
            W = _whitened(Lt @ value @ Lt.T, Lt)
            self.factors.insert(0, (value, W))
            advance, off = stages.advance(k), stages.below(k)
            carried = stages.times(value, advance) + off
            controlled = W @ carried
            future = stages.times(carried.T + off, advance) - controlled.T @ controlled
            future = (future + future.T) / 2

    def __call__(self, g: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        stages, gamma, y, z = self.stages, g.copy(), np.empty_like(g), np.empty_like(g)
        for k in reversed(range(len(g))):
            (value, W), inverse = self.factors[k], stages.inverses[k]
            drift = inverse @ h[k]
            y[k] = drift + W @ (gamma[k] - value @ drift) @ W
            if k:
                rest = gamma[k] - value @ y[k]
                gamma[k - 1] += 2 * rest @ inverse - rest - stages.coupled(k, y[k])
        previous = np.zeros_like(g[0])
        for k, ((value, W), inverse) in enumerate(zip(self.factors, stages.inverses, strict=True)):
            drift, coupled = 2 * (inverse @ previous) - previous, stages.coupled(k, previous)
            y[k] += drift - W @ (value @ drift + coupled) @ W
            z[k] = (gamma[k] - value @ y[k] - coupled) @ inverse
            previous = y[k]
        return y, z


class HeldRiccatiSolver:
    """For a control v that is held over several steps, with y_k = Φ y_{k−1} + Γ_k v + E⁻¹h_k.

    The cost from step k on is ½ yᵀΠ y + yᵀS v + ½ vᵀR v − γᵀy − ρᵀv. At the first step of its
    interval, v is eliminated, with WᵀW = (I + R)⁻¹.
    """

    def __init__(self, stages: Stages, lam: float, grams: np.ndarray) -> None:
        system, self.stages = stages.system, stages
        starts = np.flatnonzero(np.diff(system.hold.indices)) + 1
        self.intervals = [range(*ends) for ends in pairwise([0, *starts, len(stages.steps)])]
        self.blocks: dict[int, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}
        self.gains: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        future = np.zeros((stages.size, stages.size))
        for j in reversed(range(len(self.intervals))):
            root = _root((grams[j] if grams.ndim == 3 else grams) / (lam * system.durations[j]))
            S, R = np.zeros(root.T.shape), np.zeros((len(root), len(root)))
            for k in self.intervals[j][::-1]:
                Gamma = stages.steps[k] * stages.times(root, stages.inverses[k].T).T
                value, advance, off = (
                    future + stages.diagonal(k),
                    stages.advance(k),
                    stages.below(k),
                )
                self.blocks[k] = (value, S, Gamma)
                carried = stages.times(value, advance) + off
                R = R + Gamma.T @ (value @ Gamma + S) + S.T @ Gamma
                S = carried.T @ Gamma + stages.times(S.T, advance).T
                future = stages.times(carried.T + off, advance)
                future = (future + future.T) / 2
            W = _whitened(R, np.eye(len(R)))
            controlled = W @ S.T
            self.gains[j], future = (W, controlled), future - controlled.T @ controlled

    def __call__(self, g: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        stages, gamma, y, z = self.stages, g.copy(), np.empty_like(g), np.empty_like(g)
        carry, pulls = np.zeros_like(g[0]), {}
        for j in reversed(range(len(self.intervals))):
            W, controlled = self.gains[j]
            rho = np.zeros(len(W))
            for k in self.intervals[j][::-1]:
                (value, S, Gamma), inverse = self.blocks[k], stages.inverses[k]
                y[k], gamma[k] = inverse @ h[k], g[k] + carry
                rest = gamma[k] - value @ y[k]
                rho += rest @ Gamma - y[k] @ S
                carry = 2 * rest @ inverse - rest - stages.coupled(k, y[k])
            pulls[j] = W @ rho
            carry = carry - pulls[j] @ controlled
        previous = np.zeros_like(g[0])
        for j, interval in enumerate(self.intervals):
            W, controlled = self.gains[j]
            v = (pulls[j] - controlled @ previous) @ W
            for k in interval:
                (value, S, Gamma), inverse = self.blocks[k], stages.inverses[k]
                y[k] += 2 * (inverse @ previous) - previous + Gamma @ v
                z[k] = (gamma[k] - value @ y[k] - S @ v - stages.coupled(k, previous)) @ inverse
                previous = y[k]
        return y, z


def _root(gram: np.ndarray) -> np.ndarray:
    """R with RᵀR = gram, and as few rows as its rank."""
    factor, pivots, rank, _ = scipy.linalg.lapack.dpstrf(gram)
    return np.triu(factor[:rank])[:, np.argsort(pivots)]


def _whitened(R: np.ndarray, Lt: np.ndarray) -> np.ndarray:
    """W with WᵀW = L (I + R)⁻¹ Lᵀ."""
    if not len(Lt):
        return Lt
    middle = np.eye(len(Lt)) + R
    factor, failed = scipy.linalg.lapack.dpotrf(middle, lower=True)
    if failed:
        # Round-off has made R indefinite.
        squares, vectors = np.linalg.eigh(middle)
        return (vectors / np.sqrt(np.maximum(np.abs(squares), 1.0))).T @ Lt
    return scipy.linalg.solve_triangular(factor, Lt, lower=True, check_finite=False)
