"""Approximate inverses of L = [[D, Bᵀ], [B, −P]]."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from stoc_dolfinx._discretization.system import System
from stoc_dolfinx._linalg.kronecker import KroneckerSum
from stoc_dolfinx._linalg.pencil import Pencil
from stoc_dolfinx._solvers.coarse import coarse_model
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
    """

    def __init__(self, system: System) -> None:
        self.system, self.sweeps = system, system.sweeps
        self._remainder = None
        tracking, terminal = weights(system)
        modal = system.coefficients.definite or (not terminal and not system.A.symmetric)
        if not (system.decouples and modal):
            self.correct = _coarse_correction(system)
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


def _coarse_correction(system: System) -> Callable[[np.ndarray], None]:
    """(I + D Vᵀ W_V V)⁻¹ = I − D Vᵀ (W_V⁻¹ + V D Vᵀ)⁻¹ V, with the coarse model's Gramian W_V."""
    model = coarse_model(system)
    if not len(model.basis):
        return lambda rows: None
    solve = model.solver()
    observed = 1 if system.terminal_only else system.grid.K
    images = [
        (term.temporal[-observed:], term.mass.apply(model.basis)) for term in system.observations
    ]

    def correct(rows: np.ndarray) -> None:
        g = np.zeros((system.grid.K, len(model.basis)))
        g[-observed:] = model.coordinates(rows[-observed:])
        y = solve(g, np.zeros_like(g))[0]
        for temporal, spatial in images:
            rows[-observed:] -= (temporal @ y) @ spatial

    return correct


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
