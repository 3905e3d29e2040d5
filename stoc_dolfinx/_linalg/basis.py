"""Orthonormal bases of distributed vectors."""

from mpi4py import MPI

import numpy as np

from stoc_dolfinx._linalg.spatial import SpatialMatrix
from stoc_dolfinx._parallel import total


def gram(comm: MPI.Comm, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """All inner products between two blocks of vectors."""
    return total(comm, left @ right.T)


def extend(basis: np.ndarray, vectors: np.ndarray, M: SpatialMatrix) -> np.ndarray:
    """An M-orthonormal basis, extended by what is new in a block of vectors."""
    weighted = M.apply(vectors)
    lengths = np.sqrt(total(M.comm, np.einsum("ij,ij->i", vectors, weighted)))
    kept = lengths > 0
    vectors, weighted = vectors[kept] / lengths[kept, None], weighted[kept] / lengths[kept, None]
    # The first pass drops what is round-off. The second repairs the orthogonality it loses.
    for floor in (1e-26, 0.25):
        if not len(vectors):
            return basis
        if len(basis):
            vectors = vectors - gram(M.comm, weighted, basis) @ basis
            weighted = M.apply(vectors)
        values, rotation = np.linalg.eigh(gram(M.comm, vectors, weighted))
        kept = values > max(floor, 1e-13 * values[-1])
        combination = (rotation[:, kept] / np.sqrt(values[kept])).T
        vectors, weighted = combination @ vectors, combination @ weighted
    return np.vstack([basis, vectors])


def principal_directions(
    comm: MPI.Comm, vectors: np.ndarray, weighted: np.ndarray, cutoff: float
) -> np.ndarray:
    """The combinations of a block that carry most of its norm, the largest first.

    The norm is Σ vectors·weighted. Those below `cutoff` times the largest are left out.
    Returns the orthonormal coefficients of one combination per row.
    """
    values, rotation = np.linalg.eigh(gram(comm, vectors, weighted))
    return rotation[:, values > cutoff**2 * values.max(initial=0.0)].T[::-1]
