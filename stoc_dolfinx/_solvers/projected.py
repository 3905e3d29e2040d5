"""The optimality system projected on a few spatial vectors, and its exact solvers.

All matrices here are small, dense and the same on every rank. Each solver returns y and z with

    D y + Bᵀ z = g,    B y − P z = h,

as arrays of shape (steps, basis size).
"""

from __future__ import annotations

from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from stoc_dolfinx._discretization.system import System
from stoc_dolfinx._linalg.basis import Subspace, gram
from stoc_dolfinx._linalg.spatial import SpatialOperator
from stoc_dolfinx._solvers.riccati import HeldRiccatiSolver, RiccatiSolver, Stages


def subspace_for(system: System) -> Subspace:
    """An empty subspace that will keep the system's Galerkin matrices."""
    return Subspace(
        system.M, [system.A, system.A.T, *(matrix for matrix, _ in spatial_factors(system))]
    )


def spatial_factors(system: System) -> list[tuple[SpatialOperator, float]]:
    """The spatial factor of P and of each term of D, as a matrix, if possible M, and a number."""
    capacity = system.coefficients.uniform_capacity
    factors = [(system.control.gram, system.control.everywhere)]
    factors += [(term.mass, term.region.whole) for term in system.observations]
    return [(system.M, 1 / capacity) if whole and capacity else (x, 1.0) for x, whole in factors]


class Projection:
    """The Galerkin projection of a system on a subspace, in a basis V that diagonalizes A = Aᵀ.

    Attributes:
        rotation: The coefficients of V in the subspace's own basis, one row per vector.
        A: V A Vᵀ.
        gram: V N M_u⁻¹ Nᵀ Vᵀ.
        masses: V (the region's mass matrix) Vᵀ, for each term of the objective.
    """

    def __init__(self, system: System, subspace: Subspace) -> None:
        self.system, self._unrotated = system, subspace.basis
        self.A, self.rotation = subspace.galerkin(system.A), np.eye(subspace.size)
        if system.A.symmetric:
            values, vectors = np.linalg.eigh(self.A)
            self.A, self.rotation = np.diag(values), vectors.T
        self.gram, *self.masses = (
            factor * self.rotation @ subspace.galerkin(matrix) @ self.rotation.T
            for matrix, factor in spatial_factors(system)
        )

    @cached_property
    def basis(self) -> np.ndarray:
        """V, one vector per row."""
        return self.rotation @ self._unrotated

    def coordinates(self, loads: np.ndarray) -> np.ndarray:
        """The projections of a block of loads."""
        return gram(self.system.comm, loads, self._unrotated) @ self.rotation.T

    @cached_property
    def observed(self) -> np.ndarray:
        """Σ weight·(the projected mass matrix), where tracking counts with the duration."""
        duration = self.system.grid.duration
        terms = zip(self.system.observations, self.masses, strict=True)
        return np.sum([t.weight * (1 if t.final else duration) * mass for t, mass in terms], axis=0)

    def solver(
        self,
        grams: np.ndarray | None = None,
        penalties: np.ndarray | None = None,
        damping: float = 1.0,
    ) -> ProjectedSolver:
        """The cheapest exact solver.

        Args:
            grams: One matrix per control interval, in place of `gram`.
            penalties: One matrix per step, added to the diagonal blocks of D.
            damping: A factor on λ.
        """
        system = self.system
        lam = damping * system.regularization
        if system.A.symmetric and penalties is None:
            if system.terminal_only:
                return GramianSolver(self, lam, grams)
            if system.decouples and grams is None:
                return ModalSolver(self, lam)
        kind = HeldRiccatiSolver if system.holds_control else RiccatiSolver
        return kind(
            Stages(system, self.A, self.masses, penalties),
            lam,
            self.gram if grams is None else grams,
        )


class ProjectedSolver(Protocol):
    """Solves the projected system."""

    def __call__(self, g: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...


class GramianSolver:
    """For diagonal A and terminal cost: z = B⁻ᵀ e_K p, with (I + D_KK W) p = g_K − D_KK y_K⁰.

    W = e_Kᵀ B⁻¹ P B⁻ᵀ e_K is the controllability Gramian, and y⁰ = B⁻¹ h.
    """

    def __init__(self, projection: Projection, lam: float, grams: np.ndarray | None) -> None:
        self.system = system = projection.system
        self.grams = projection.gram if grams is None else grams
        self.observed, self.lam = projection.observed, lam
        half = np.outer(system.grid.steps / 2, np.diag(projection.A))
        self.implicit, self.explicit = 1 + half, 1 - half
        ratios = np.vstack([self.explicit[1:], np.ones_like(half[:1])]) / self.implicit
        self.response = np.cumprod(ratios[::-1], axis=0)[::-1]
        means = system.averaging @ self.response
        weighted = means * (system.durations / lam)[:, None]
        if grams is None:
            self.gramian = self.grams * (means.T @ weighted)
        else:
            self.gramian = np.einsum("kij,ki,kj->ij", grams, means, weighted)
        identity = np.eye(len(self.gramian))
        self.factors = scipy.linalg.lu_factor(identity + self.observed @ self.gramian)

    def __call__(self, g: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        system = self.system
        uncontrolled = np.einsum("ki,ki->i", self.response, h)
        load = g[-1] - self.observed @ uncontrolled
        z = self.response * scipy.linalg.lu_solve(self.factors, load, check_finite=False)
        means = system.averaging @ z
        forced = (
            means @ self.grams if self.grams.ndim == 2 else (self.grams @ means[..., None])[..., 0]
        )
        loads = h + (system.grid.steps / self.lam)[:, None] * (system.hold @ forced)
        # One bidiagonal solve sweeps all modes, one after the other.
        below = np.vstack([-self.explicit[1:], np.zeros_like(h[:1])])
        bands = np.array([self.implicit.T.ravel(), below.T.ravel()])
        y = scipy.linalg.lapack.dtbtrs(bands, loads.T.ravel(), uplo="L")[0]
        return y.reshape(h.shape[::-1]).T, z


class ModalSolver:
    """For a system whose modes decouple: one banded solve per mode, on (y_1, z_1, y_2, …)."""

    def __init__(self, projection: Projection, lam: float) -> None:
        system = projection.system
        self.sigma, self.steps = np.diag(projection.A), system.grid.steps
        share = projection.gram[0, 0]
        D = share * sum(term.temporal for term in system.observations)
        P = share * self.steps / lam
        # With y scaled up by this factor and z down, D and P are of one size.
        self.scale = (P.sum() / D.diagonal().sum()) ** 0.25
        self.D, self.P = sp.csr_array(self.scale**2 * D), P / self.scale**2

    def __call__(self, g: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size = 2 * len(self.steps)
        bands = np.zeros((7, size))
        bands[3, 0::2], bands[3, 1::2] = self.D.diagonal(), -self.P
        bands[1, 2::2] = bands[5, :-2:2] = self.D.diagonal(1)
        solution = np.empty((len(self.sigma), size))
        solution[:, 0::2], solution[:, 1::2] = self.scale * g.T, h.T / self.scale
        for sigma, mode in zip(self.sigma, solution, strict=True):
            half = sigma * self.steps / 2
            bands[2, 1::2] = bands[4, 0::2] = 1 + half
            bands[0, 3::2] = bands[6, :-2:2] = half[1:] - 1
            mode[:] = scipy.linalg.solve_banded((3, 3), bands, mode, check_finite=False)
        return self.scale * solution[:, 0::2].T, solution[:, 1::2].T / self.scale
