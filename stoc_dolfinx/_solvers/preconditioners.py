"""Approximate inverses of L = [[D, Bᵀ], [B, −P]]."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from stoc_dolfinx._discretization.system import System
from stoc_dolfinx._linalg.kronecker import KroneckerSum
from stoc_dolfinx._linalg.pencil import Pencil
from stoc_dolfinx._solvers.coarse import coarse_model, excess, hardness
from stoc_dolfinx._solvers.matching import (
    MatchedFactor,
    TerminalFilter,
    steady_terminal_weight,
    weights,
)


class SweepPreconditioner:
    """Corrects the first residual by about (I + D W)⁻¹, then sweeps backward and forward.

    W = B⁻¹ P B⁻ᵀ is the Gramian. The result satisfies the state equation, so that all Krylov
    vectors stay in the range of D.

    Attributes:
        correct: The correction, in place on the last rows of a space-time array. For terminal
            cost, one row is enough.
        is_optimal: Whether theory bounds the iterations by a small number.
    """

    def __init__(self, system: System) -> None:
        self.system, self.sweeps = system, system.sweeps
        self._remainder = None
        tracking, terminal = weights(system)
        self.is_optimal = system.decouples and system.coefficients.definite
        self.correct: Callable[[np.ndarray], None]
        if not _has_modal_design(system):
            self.correct = _CoarseCorrection(system)
            return
        matched = min(terminal, steady_terminal_weight(system))
        factor = MatchedFactor(system, matched)
        self.sweeps, self._theta = factor.sweeps, factor.theta[:, None]
        if tracking:
            # P⁻¹ (B − θ⁻¹ B̃), which has no spatial factor.
            difference = system.grid.C - sp.diags_array(1 / factor.theta) @ factor.G
            scale = system.regularization * factor.capacity / system.grid.steps
            self._remainder = sp.csr_array(sp.diags_array(scale) @ difference)
        apply_filter = (
            TerminalFilter(system, factor, terminal - matched) if terminal > matched else None
        )

        def correct(rows: np.ndarray) -> None:
            if apply_filter is not None:
                rows[-1] = apply_filter(rows[-1])

        self.correct = correct

    def __call__(self, y: np.ndarray, z: np.ndarray) -> None:
        """Overwrite the state equation's residual, in y, and the adjoint's, in z, with y and z."""
        self.correct(z)
        self.sweeps.backward(z)
        if self._remainder is not None:
            y *= self._theta
        self.sweeps.forward(self.system.P.add_product(z, y))
        if self._remainder is not None:
            for start in range(0, len(z), 8):
                rows = slice(start, start + 8)
                z[rows] /= self._theta[rows]
                z[rows] += self._remainder[rows] @ y


def _has_modal_design(system: System) -> bool:
    """Whether the problem is near enough to one whose modes decouple."""
    coefficients = system.coefficients
    observed = all(term.region.whole for term in system.observations)
    mild = system.terminal_only and coefficients.capacity_contrast <= 10
    uniform = coefficients.uniform_capacity is not None
    return system.acts_everywhere and observed and coefficients.absorbing and (uniform or mild)


class _CoarseCorrection:
    """(I + D Vᵀ W_V V)⁻¹ = I − D Vᵀ (W_V⁻¹ + V D Vᵀ)⁻¹ V, with the coarse model's Gramian W_V."""

    def __init__(self, system: System) -> None:
        self.system, self.model = system, coarse_model(system)
        basis = self.model.basis
        self.observed = 1 if system.terminal_only else system.grid.K
        self.images = [
            (term.temporal[-self.observed :], term.mass.apply(basis))
            for term in system.observations
        ]
        if not len(basis):
            return
        self.solve = self.model.solver()
        if len(basis) < system.M.shape[0] and hardness(self.model) > 300 * len(basis):
            noise = np.random.default_rng(system.comm.rank).standard_normal(system.shape)
            if (damping := excess(system.comm, self._preconditioned, system.D @ noise)) > 1:
                self.solve = self.model.solver(damping=damping)

    def _preconditioned(self, residual: np.ndarray) -> np.ndarray:
        system = self.system
        self(residual)
        response = system.sweeps.forward(system.P @ system.sweeps.backward(residual.copy()))
        return system.D.add_product(response, residual)

    def __call__(self, rows: np.ndarray) -> None:
        if not len(self.model.basis):
            return
        g = np.zeros((self.system.grid.K, len(self.model.basis)))
        g[-self.observed :] = self.model.coordinates(rows[-self.observed :])
        y = self.solve(g, np.zeros_like(g))[0]
        for temporal, spatial in self.images:
            rows[-self.observed :] -= (temporal @ y) @ spatial


class BlockDiagonalPreconditioner:
    """The inverse of diag(S̃, P), which is symmetric positive definite, as MINRES needs."""

    def __init__(self, system: System) -> None:
        self.sweeps = MatchedFactor(system, weights(system)[1]).sweeps
        self.P: KroneckerSum = system.P
        self._mass = Pencil.of_mass(system.control.gram, system.dim, solves=30 * system.grid.K)  # type: ignore[arg-type]
        self._inverse_steps = (system.regularization / system.grid.steps)[:, None]

    def __call__(self, residual: np.ndarray, out: np.ndarray) -> None:
        """Apply it to both blocks, each of shape (steps, dofs)."""
        out[0] = 0.0
        self.P.add_product(self.sweeps.backward(residual[0].copy()), out[0])
        self.sweeps.forward(out[0])
        np.multiply(self._mass.solve(0.0, residual[1]), self._inverse_steps, out=out[1])
