"""Space-time arrays kept as sums of products of a temporal and a spatial factor."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from stoc_dolfinx._linalg.basis import gram, principal_directions
from stoc_dolfinx._linalg.spatial import SpatialOperator
from stoc_dolfinx._parallel import dot


class Separated:
    """The array Σ_i T_i X_i, of shape (times, local dofs).

    All ranks know each T_i, and hold their own columns of each X_i. A dense T_i marks a term of
    low rank. A full array is a term whose T_i is sparse: at first, the identity.
    """

    def __init__(
        self, shape: tuple[int, int], terms: Sequence[tuple[Any, np.ndarray]] = ()
    ) -> None:
        self.shape = shape
        self.terms = [(temporal, spatial) for temporal, spatial in terms if len(spatial)]

    @classmethod
    def product(cls, temporal: Any, spatial: np.ndarray) -> Separated:
        """The single term T X."""
        return cls((temporal.shape[0], spatial.shape[1]), [(temporal, spatial)])

    @classmethod
    def full(cls, array: np.ndarray) -> Separated:
        """A full array, which is not copied."""
        return cls.product(sp.eye_array(len(array), format="csr"), array)

    @property
    def rank(self) -> int:
        """The number of spatial vectors that are stored."""
        return sum(len(spatial) for _, spatial in self.terms)

    @property
    def is_low_rank(self) -> bool:
        """Whether no term is a full array."""
        return not any(sp.issparse(temporal) for temporal, _ in self.terms)

    def __add__(self, other: Separated) -> Separated:
        return Separated(self.shape, self.terms + other.terms)

    def __rmul__(self, factor: float) -> Separated:
        return Separated(self.shape, [(factor * t, x) for t, x in self.terms])

    def __sub__(self, other: Separated) -> Separated:
        return self + -1.0 * other

    def in_time(self, matrix: Any) -> Separated:
        """(matrix ⊗ I) times the array, for a sparse temporal matrix."""
        terms = [(sp.csr_array(matrix) @ temporal, spatial) for temporal, spatial in self.terms]
        return Separated((matrix.shape[0], self.shape[1]), terms)

    def in_space(self, function: Callable[[np.ndarray], np.ndarray]) -> Separated:
        """The array with a linear map of blocks of vectors applied at each time."""
        terms = []
        for temporal, spatial in self.terms:
            if sp.issparse(temporal) and temporal.shape[0] < temporal.shape[1]:
                temporal, spatial = sp.eye_array(self.shape[0], format="csr"), temporal @ spatial
            terms.append((temporal, function(spatial)))
        width = (terms[0][1] if terms else function(np.empty((0, self.shape[1])))).shape[1]
        return Separated((self.shape[0], width), terms)

    def rows(self, start: int, stop: int) -> np.ndarray:
        """Some consecutive rows of the array."""
        rows = np.zeros((min(stop, self.shape[0]) - start, self.shape[1]))
        for temporal, spatial in self.terms:
            rows += temporal[start:stop] @ spatial
        return rows

    def row(self, index: int) -> np.ndarray:
        """One row of the array."""
        index %= self.shape[0]
        return self.rows(index, index + 1)[0]

    def expand(self, out: np.ndarray | None = None) -> np.ndarray:
        """The whole array, written to `out` if that is given."""
        out = np.empty(self.shape) if out is None else out
        if self.terms and self.is_low_rank:
            return np.matmul(*self.factors(), out=out)
        for start in range(0, self.shape[0], 32):
            out[start : start + 32] = self.rows(start, start + 32)
        return out

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """Dense T and X whose product is the array."""
        temporal = [t.toarray() if sp.issparse(t) else t for t, _ in self.terms]
        return (
            np.hstack([np.empty((self.shape[0], 0)), *temporal]),
            np.vstack([np.empty((0, self.shape[1])), *(x for _, x in self.terms)]),
        )

    def orthonormal_factors(self) -> tuple[np.ndarray, np.ndarray]:
        """Factors T and X with TᵀT = I, so that terms cancel in X before anything is squared."""
        temporal, spatial = self.factors()
        orthonormal, triangle = np.linalg.qr(temporal)
        return orthonormal, triangle @ spatial

    def principal_factors(
        self, comm: MPI.Comm, weights: np.ndarray, cutoff: float, max_rank: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The SVD, in the spatial norm Σ weights·x², down to `cutoff` times the largest value.

        Returns an orthonormal T and X. A random sketch finds them, which is cheap where the terms
        cancel to a far lower rank than they store.
        """
        random, count = np.random.default_rng(0), 8
        while True:
            probes = random.standard_normal((count, self.shape[0]))
            sketch = np.zeros((count, self.shape[1]))
            for temporal, spatial in self.terms:
                sketch += (probes @ temporal) @ spatial
            norms, rotation = principal_directions(comm, sketch, sketch * weights, cutoff / 10)
            if len(norms) < count - 1 or count >= max_rank:
                break
            count *= 2
        directions = (rotation / norms[:, None]) @ sketch
        coefficients, weighted = np.zeros((self.shape[0], len(norms))), directions * weights
        for temporal, spatial in self.terms:
            coefficients += temporal @ gram(comm, spatial, weighted)
        left, values, right = np.linalg.svd(coefficients, full_matrices=False)
        kept = values > cutoff * values.max(initial=0.0)
        return left[:, kept], (values[kept, None] * right[kept]) @ directions

    def squared_norm(self, comm: MPI.Comm, weights: np.ndarray, matrix: SpatialOperator) -> float:
        """Σ_k weights_k · x_kᵀ matrix x_k over the rows x_k."""
        weighted = self.in_time(sp.diags_array(np.sqrt(weights)))
        if weighted.is_low_rank:
            spatial = weighted.orthonormal_factors()[1]
            return dot(comm, spatial, matrix.apply(spatial))
        size = max(matrix.batch, 32)
        batches = (weighted.rows(k, k + size) for k in range(0, self.shape[0], size))
        return sum(dot(comm, rows, matrix.apply(rows)) for rows in batches)
