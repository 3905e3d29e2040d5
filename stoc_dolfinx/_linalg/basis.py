"""Orthonormal bases of distributed vectors, and Galerkin matrices on them."""

from __future__ import annotations

from collections.abc import Iterable

from mpi4py import MPI

import numpy as np

from stoc_dolfinx._linalg.spatial import SpatialMatrix, SpatialOperator
from stoc_dolfinx._parallel import total


def gram(comm: MPI.Comm, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """All inner products between two blocks of vectors."""
    return total(comm, left @ right.T)


def principal_directions(
    comm: MPI.Comm, vectors: np.ndarray, weighted: np.ndarray, cutoff: float
) -> tuple[np.ndarray, np.ndarray]:
    """The combinations of a block that carry most of its norm Σ vectors·weighted.

    Returns their norms, falling to `cutoff` times the largest, and a row of orthonormal
    coefficients for each.
    """
    values, rotation = np.linalg.eigh(gram(comm, vectors, weighted))
    kept = values > cutoff**2 * values.max(initial=0.0)
    return np.sqrt(values[kept][::-1]), rotation[:, kept].T[::-1]


class Subspace:
    """A growing M-orthonormal basis V, one vector per row, and what some matrices make of it.

    Args:
        M: The matrix of the inner product.
        matrices: The matrices whose images and Galerkin matrices are kept up to date.
    """

    def __init__(self, M: SpatialMatrix, matrices: Iterable[SpatialOperator] = ()) -> None:
        self.M, self.size = M, 0
        self._basis = np.empty((0, M.local_shape[0]))
        self._images = dict.fromkeys([M, *matrices], self._basis)
        self._galerkin = {matrix: np.empty((0, 0)) for matrix in self._images if matrix is not M}

    @property
    def basis(self) -> np.ndarray:
        """V."""
        return self._basis[: self.size]

    def image(self, matrix: SpatialOperator) -> np.ndarray:
        """The matrix applied to each vector of V."""
        return self._images[matrix][: self.size]

    def galerkin(self, matrix: SpatialOperator) -> np.ndarray:
        """V matrix Vᵀ."""
        return np.eye(self.size) if matrix is self.M else self._galerkin[matrix]

    def extend(self, vectors: np.ndarray) -> None:
        """Add what is new in a block of vectors."""
        comm, old = self.M.comm, self.size
        vectors, weighted = self._orthonormal_remainder(vectors)
        self.size += len(vectors)
        if self.size > len(self._basis):
            # Rows take no memory until they are written.
            capacity = max(2 * self.size, 96)
            self._basis = _grown(self._basis[:old], capacity)
            self._images = {m: _grown(rows[:old], capacity) for m, rows in self._images.items()}
        self.basis[old:], self.image(self.M)[old:] = vectors, weighted
        for matrix, known in self._galerkin.items():
            image, projected = self.image(matrix), np.pad(known, (0, len(vectors)))
            image[old:] = matrix.apply(vectors)
            projected[:, old:] = gram(comm, self.basis, image[old:])
            is_symmetric = not isinstance(matrix, SpatialMatrix) or matrix.symmetric
            projected[old:, :old] = (
                projected[:old, old:].T if is_symmetric else gram(comm, vectors, image[:old])
            )
            self._galerkin[matrix] = projected

    def _orthonormal_remainder(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        comm, weighted = self.M.comm, vectors[:0]
        lengths = np.sqrt(total(comm, np.einsum("ij,ij,j->i", vectors, vectors, self.M.diagonal)))
        vectors = vectors[lengths > 0] / lengths[lengths > 0, None]
        # The first pass drops what is round-off. The second repairs the orthogonality it loses.
        for floor in (1e-13, 0.5):
            if not len(vectors):
                break
            if self.size:
                vectors -= gram(comm, vectors, self.image(self.M)) @ self.basis
            weighted = self.M.apply(vectors)
            norms, rotation = principal_directions(comm, vectors, weighted, 3e-7)
            combination = rotation[norms > floor] / norms[norms > floor, None]
            vectors, weighted = combination @ vectors, combination @ weighted
        return vectors, weighted


def _grown(rows: np.ndarray, capacity: int) -> np.ndarray:
    grown = np.empty((capacity, rows.shape[1]))
    grown[: len(rows)] = rows
    return grown
