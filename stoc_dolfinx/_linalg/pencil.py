"""Solves with A + s·M and sweeps through time, on all ranks or gathered on one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from stoc_dolfinx._linalg.memory import available_bytes
from stoc_dolfinx._linalg.options import option
from stoc_dolfinx._linalg.shifted import FACTORIZATIONS, TIGHTEST, ShiftedSolvers, Strategy
from stoc_dolfinx._linalg.spatial import SpatialMatrix
from stoc_dolfinx._parallel import idle_barrier, largest, shared_errors, stop_if_interrupted

# By dimension, the largest matrices that are factored by PETSc itself, on one rank, and at all.
_NATIVE_LIMIT = {1: np.inf, 2: 4e5, 3: 6e3}
_GATHER_LIMIT = {1: np.inf, 2: 4e5, 3: 5e4}
_FACTOR_LIMIT = {1: np.inf, 2: 2e6, 3: 5e4}
_GATHERED_ENTRIES = 2**20
# From this size, factoring costs more than the solves of a block.
_SLOW_TO_FACTOR = 1e4


def parallel_package() -> str | None:
    """A package of this PETSc build that factors distributed matrices, with pivoting."""
    packages = ("mumps", "superlu_dist")
    return next((name for name in packages if PETSc.Sys.hasExternalPackage(name)), None)


class Pencil:
    """The matrices A + s·M, with solvers chosen by size and by what PETSc has.

    A distributed triangular solve of a small matrix is slower than a serial one. So small
    matrices are factored on one rank, which receives many right-hand sides at a time.

    Args:
        A: A square matrix.
        M: A symmetric positive definite matrix.
        dim: The dimension of the mesh, which decides how much a factorization fills in.
        definite: Whether A is symmetric positive semi-definite.
        prefix: The prefix of the options that override the choice.
        factor: Whether a factorization can pay.
        iterative: The preconditioner to use in its place.

    Attributes:
        tolerance: The relative residual at which iterative solvers stop.
    """

    def __init__(
        self,
        A: SpatialMatrix,
        M: SpatialMatrix,
        dim: int,
        *,
        definite: bool,
        prefix: str = "spatial_",
        factor: bool = True,
        iterative: Any = "multigrid",
    ) -> None:
        self.A, self.M, self.comm = A, M, M.comm
        self.tolerance = TIGHTEST
        size, package = M.shape[0], parallel_package()
        limit = _FACTOR_LIMIT[dim] if package else _NATIVE_LIMIT[dim]
        asked = option(prefix + "pc_type")
        self.is_direct = asked in FACTORIZATIONS if asked else factor and size <= limit
        small = size <= _GATHER_LIMIT[dim] or package is None
        self._gathered = self.comm.size > 1 and self.is_direct and small
        overridden = asked or any(
            option(prefix + name) for name in ("ksp_type", "pc_factor_mat_solver_type")
        )
        planar = dim == 2 and small and size >= _SLOW_TO_FACTOR
        self._strategy = Strategy(
            "factor" if self.is_direct else iterative,
            package if package and size > _NATIVE_LIMIT[dim] else "petsc",
            definite,
            prefix,
            budget=available_bytes(self.comm) / 4,
            blocks_by_mumps=(
                planar and definite and self.is_direct and package == "mumps" and not overridden
            ),
        )
        self._counts = np.array(self.comm.allgather(M.local_shape[0]))
        self._solvers: dict[int, Any] = {}

    @classmethod
    def of_mass(cls, M: SpatialMatrix, dim: int, solves: int = 1) -> Pencil:
        """A solver for M itself, as the shift 0. Only many solves pay for a factorization."""
        factor = solves > 50 and dim < 3
        return cls(M, M, dim, definite=True, prefix="mass_", factor=factor, iterative="jacobi")

    def eigenvalue_scale(self) -> float:
        """max_i A_ii/M_ii, which is within a small factor of the largest eigenvalue."""
        return largest(self.comm, np.abs(self.A.diagonal) / self.M.diagonal)

    def solve(self, shift: float, rhs: np.ndarray, *, transpose: bool = False) -> np.ndarray:
        """(A + shift·M)⁻¹, or its transpose, applied to a block of vectors."""
        return self.solve_each([shift], [rhs], transpose=transpose)[0]

    def solve_each(
        self, shifts: Sequence[float], blocks: Sequence[np.ndarray], *, transpose: bool = False
    ) -> list[np.ndarray]:
        """`solve` for several shifts. Gathered, the j-th is solved by rank j, side by side."""
        stop_if_interrupted(self.comm)
        if not self._gathered:
            return [
                self._solvers_on(0).solve(shift, rhs, transpose, self.tolerance)
                for shift, rhs in zip(shifts, blocks, strict=True)
            ]
        roots = [j % self.comm.size for j in range(len(shifts))]
        solvers = [self._solvers_on(root) for root in roots]
        whole = [self._gather(rhs, root) for rhs, root in zip(blocks, roots, strict=True)]
        with shared_errors(self.comm):
            try:
                for j, solver in enumerate(solvers):
                    if solver is not None:
                        whole[j] = solver.solve(shifts[j], whole[j], transpose, self.tolerance)
            finally:
                idle_barrier(self.comm)
        return [
            self._scatter(solved, root, np.empty(rhs.shape))
            for solved, root, rhs in zip(whole, roots, blocks, strict=True)
        ]

    def march(self, steps: np.ndarray, array: np.ndarray, transpose: bool) -> None:
        """`ShiftedSolvers.march` over the rows of a distributed array."""
        solvers = self._solvers_on(0)
        carry = np.zeros(self.M.shape[0] if self._gathered else array.shape[1])
        size = max(_GATHERED_ENTRIES // self.M.shape[0], 4)
        for start in range(0, len(array), size):
            stop_if_interrupted(self.comm)
            rows, recursion = array[start : start + size], steps[start : start + size]
            if not self._gathered:
                solvers.march(recursion, rows, carry, transpose, self.tolerance)
                continue
            whole = self._gather(rows, 0)
            with shared_errors(self.comm):
                try:
                    if solvers is not None:
                        solvers.march(recursion, whole, carry, transpose, self.tolerance)
                finally:
                    idle_barrier(self.comm)
            self._scatter(whole, 0, rows)

    def _solvers_on(self, root: int) -> Any:
        """The distributed solvers, or the gathered ones on rank `root` and None elsewhere."""
        if root not in self._solvers:
            A, M = self.A, self.M
            if self._gathered:
                A, M = _gathered_matrix(A, root), _gathered_matrix(M, root)
            self._solvers[root] = None if A is None else ShiftedSolvers(A, M, self._strategy)
        return self._solvers[root]

    def _gather(self, block: np.ndarray, root: int) -> Any:
        """The whole vectors on `root`, and None elsewhere."""
        if self.comm.rank != root:
            self.comm.Gatherv(np.ascontiguousarray(block), None, root)
            return None
        packed, counts, parts = self._buffer(root, len(block))
        self.comm.Gatherv(MPI.IN_PLACE, (packed, counts), root)
        parts[root] = block
        return np.concatenate(parts, axis=1)

    def _scatter(self, whole: Any, root: int, out: np.ndarray) -> np.ndarray:
        if self.comm.rank != root:
            received = np.empty(out.shape)
            self.comm.Scatterv(None, received, root)
            out[:] = received
            return out
        packed, counts, parts = self._buffer(root, len(out))
        parts[root] = out
        columns = np.split(whole, np.cumsum(self._counts)[:-1], axis=1)
        for part, values in zip(parts, columns, strict=True):
            part[:] = values
        self.comm.Scatterv((packed, counts), MPI.IN_PLACE, root)
        return out

    def _buffer(self, root: int, rows: int) -> tuple[np.ndarray, list[int], list[np.ndarray]]:
        """Room for the blocks of all ranks but `root`, their sizes, and a view of each."""
        widths = self._counts.copy()
        widths[root] = 0
        counts = widths * rows
        packed = np.empty(counts.sum())
        parts = zip(np.split(packed, np.cumsum(counts)[:-1]), widths, strict=True)
        return packed, counts.tolist(), [part.reshape(rows, width) for part, width in parts]


def _gathered_matrix(matrix: SpatialMatrix, root: int) -> Any:
    rows = matrix.comm.gather(matrix.rows(), root)
    if rows is None:
        return None
    return SpatialMatrix.from_rows(
        MPI.COMM_SELF, sp.vstack(rows), matrix.shape[1], symmetric=matrix.symmetric
    )


class Sweeps:
    """Solves with G ⊗ M + H ⊗ A and its transpose, for lower bidiagonal G and H.

    Args:
        pencil: A and M.
        G: The temporal factor of M.
        H: The temporal factor of A.
        shifts: The ratios G_kk/H_kk, with the very same float wherever a solver can be shared.
    """

    def __init__(self, pencil: Pencil, G: Any, H: Any, shifts: np.ndarray) -> None:
        self.pencil = pencil

        def recursion(order: slice) -> np.ndarray:
            of_mass = np.append(G.diagonal(-1)[order], 0.0)
            of_stiffness = np.append(H.diagonal(-1)[order], 0.0)
            s = shifts[order]
            return np.column_stack(
                [s, H.diagonal()[order], of_mass - s * of_stiffness, of_stiffness]
            )

        self._forward, self._backward = recursion(np.s_[:]), recursion(np.s_[::-1])

    def forward(self, array: np.ndarray) -> np.ndarray:
        """Apply the inverse in place, and return the array."""
        self.pencil.march(self._forward, array, transpose=False)
        return array

    def backward(self, array: np.ndarray) -> np.ndarray:
        """Apply the inverse of the transpose in place, and return the array."""
        self.pencil.march(self._backward, array[::-1], transpose=True)
        return array
