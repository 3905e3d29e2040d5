"""Where a factored state passes its bounds, and the few rows that a model's programme keeps."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from stoc_dolfinx._discretization.state_limits import StateLimits
from stoc_dolfinx._linalg.separated import Separated
from stoc_dolfinx._parallel import largest

# The state's singular values below this share only widen the boxes that screen the nodes.
_SCREENING = 1e-4
# A node this close to its bound, as a share of the state's range, gets rows as if it passed it.
_NEAR = 1e-4


class Excess:
    """By how much y_1 … y_K pass their bounds, window by window, where they come near them.

    In its leading singular vectors, the state of a window lies in a small box. Only the nodes at
    which that box reaches the bound are evaluated.

    Attributes:
        worst: The largest violation, or 0.
        spread: About the state's range.
    """

    def __init__(self, bounds: StateLimits, y: Separated) -> None:
        self.bounds, system = bounds, bounds.system
        self._y, windows = y.in_time(system.grid.at_ends[:, 1:]), list(bounds.windows())
        samples = self._y.in_time(
            sp.eye_array(system.grid.K, format="csr")[:: -max(system.grid.K // 8, 1)]
        ).expand()
        # The level counts too, as the state starts from it.
        self.spread = max(largest(system.comm, samples), 0) + max(largest(system.comm, -samples), 0)
        self._found: list[tuple[int, slice, np.ndarray, np.ndarray]] = []
        for sign in bounds.signs:
            for steps, nodes, values in self._candidates(sign, windows):
                excess = sign * values - bounds.bound(sign, steps)[:, nodes]
                near = excess.max(axis=0) > -_NEAR * self.spread
                self._found.append((sign, steps, nodes[near], excess[:, near]))
        peaks = np.array([excess.max(initial=0.0) for *_, excess in self._found])
        self.worst = max(largest(system.comm, peaks), 0.0)

    def _candidates(self, sign: int, windows: list[slice]) -> Iterator[tuple[slice, Any, Any]]:
        """For each window, the nodes that may be near the bound, and the state there."""
        if not self._y.is_low_rank:
            for steps in windows:
                yield steps, np.arange(self._y.shape[1]), self._y.rows(steps.start, steps.stop)
            return
        temporal, spatial = self._y.factors()
        squares, vectors = np.linalg.eigh(temporal.T @ temporal)
        vectors = vectors[:, squares > _SCREENING**2 * squares.max(initial=0.0)]
        leading, shapes = temporal @ vectors, vectors.T @ spatial
        rest = np.linalg.norm(temporal - leading @ vectors.T, axis=1)
        sizes = np.vstack([np.abs(shapes), np.sqrt(np.einsum("ij,ij->j", spatial, spatial))])
        high, low = (
            np.array([f(leading[steps], axis=0) for steps in windows]) for f in (np.max, np.min)
        )
        radii = np.column_stack([(high - low) / 2, [rest[steps].max() for steps in windows]])
        reached = sign * (high + low) / 2 @ shapes + radii @ sizes + _NEAR * self.spread
        chosen = np.array(
            [
                row > self.bounds.bound(sign, w).min(axis=0)
                for row, w in zip(reached, windows, strict=True)
            ]
        )
        nodes = np.flatnonzero(chosen.any(axis=0))
        columns = spatial[:, nodes].T.copy()
        for steps, own in zip(windows, chosen[:, nodes], strict=True):
            yield steps, nodes[own], temporal[steps] @ columns[own].T

    def by_step(self) -> np.ndarray:
        """The largest violation of each step, or 0."""
        worst = np.zeros(self._y.shape[0])
        for _, steps, _, excess in self._found:
            worst[steps] = np.maximum(worst[steps], excess.max(axis=1, initial=0.0))
        self.bounds.system.comm.Allreduce(MPI.IN_PLACE, worst, MPI.MAX)
        return worst

    def allowed(self, accuracy: float) -> float:
        """The violation that an accuracy allows, with room for the model's own error."""
        return accuracy / 2 * max(self.spread, self.worst, 1e-100)

    def describe(self) -> str:
        """The worst violation's time, place and bound."""
        place = (0.0, "no place")
        for sign, steps, nodes, excess in self._found:
            if excess.max(initial=0.0) > place[0]:
                k, i = np.unravel_index(excess.argmax(), excess.shape)
                place = (excess[k, i], self.bounds.describe(sign, steps.start + k, nodes[i]))
        return max(self.bounds.system.comm.allgather(place))[1]

    def hot_rows(self, neighbours: sp.csr_array) -> np.ndarray:
        """The (step, node, sign) of rows at nodes nearer the bound than their neighbours.

        Holding the bound moves the heat to other times. So such a node gets rows at all steps at
        which it is within the worst violation of its bound.
        """
        found, peaks = [np.empty((0, 3), dtype=int)], np.full(neighbours.shape[0], -np.inf)
        for sign in self.bounds.signs:
            hot = [np.empty(0, dtype=int)]
            for side, _, nodes, excess in self._found:
                if side == sign and len(nodes):
                    peaks[nodes] = excess.max(axis=0)
                    around = neighbours[nodes]
                    highest = np.maximum.reduceat(peaks[around.indices], around.indptr[:-1])
                    hot.append(nodes[peaks[nodes] >= highest])
                    peaks[nodes] = -np.inf
            nodes = np.unique(np.concatenate(hot))
            values = self._y.in_space(partial(np.take, indices=nodes, axis=1)).expand()
            excess = sign * values - self.bounds.at_nodes(sign, nodes)
            steps, which = np.nonzero(excess > -self.worst - _NEAR * self.spread)
            found.append(np.column_stack([steps, nodes[which], np.full(len(steps), sign)]))
        return np.vstack(found)


class WorkingSet:
    """This rank's rows of the state's bounds: sign·y[step, node] ≤ level.

    Attributes:
        pressure: Their multipliers.
    """

    def __init__(self, bounds: StateLimits) -> None:
        self.bounds, self.system = bounds, bounds.system
        self.steps = self.nodes = self.signs = self._keys = np.empty(0, dtype=int)
        self.levels, self.pressure = np.empty(0), np.empty(0)

    @cached_property
    def neighbours(self) -> sp.csr_array:
        """The pattern of M among this rank's dofs."""
        M = self.system.M
        return M.rows()[:, slice(*M.mat.getOwnershipRange())]

    def add(self, rows: np.ndarray) -> int:
        """Take in the (step, node, sign) that are new and bounded, and count them on all ranks."""
        dofs = max(self.system.shape[1], 1)
        keys = np.concatenate([self._keys, 2 * (rows[:, 0] * dofs + rows[:, 1]) + (rows[:, 2] > 0)])
        keys, first = np.unique(keys, return_index=True)
        pressure = np.concatenate([self.pressure, np.zeros(len(rows))])[first]
        (steps, nodes), signs = np.divmod(keys // 2, dofs), 2 * (keys % 2) - 1
        levels, (distinct, which) = (
            np.full(len(keys), np.inf),
            np.unique(nodes, return_inverse=True),
        )
        for sign in self.bounds.signs:
            own = signs == sign
            levels[own] = self.bounds.at_nodes(sign, distinct)[steps[own], which[own]]
        kept, before = np.isfinite(levels), len(self._keys)
        self._keys, self.steps, self.nodes = keys[kept], steps[kept], nodes[kept]
        self.signs, self.levels, self.pressure = signs[kept], levels[kept], pressure[kept]
        return self.system.comm.allreduce(len(self._keys) - before)

    def set_pressure(self, signed: sp.coo_array) -> None:
        """Take in the rows of these multipliers on y_1 … y_K, with their values."""
        self.add(np.column_stack([signed.row, signed.col, np.sign(signed.data)]).astype(int))
        if signed.nnz and len(self.steps):
            self.pressure = np.maximum(self.signs * signed.tocsr()[self.steps, self.nodes], 0.0)

    def add_all(self) -> None:
        """Take in every row."""
        ranges = np.arange(self.system.grid.K), np.arange(self.system.shape[1]), self.bounds.signs
        self.add(np.stack(np.meshgrid(*ranges), axis=-1).reshape(-1, 3).astype(int))

    def loads(self) -> Separated:
        """The multipliers as a load on y_1 … y_K, with a sparse spatial factor per node."""
        comm, active = self.system.comm, self.pressure > 0
        nodes, which = np.unique(self.nodes[active], return_inverse=True)
        temporal = np.zeros((self.system.grid.K, len(nodes)))
        np.add.at(temporal, (self.steps[active], which), (self.signs * self.pressure)[active])
        parts = comm.allgather(temporal)
        counts = [part.shape[1] for part in parts]
        indices = (sum(counts[: comm.rank]) + np.arange(len(nodes)), nodes)
        spatial = sp.csr_array((np.ones(len(nodes)), indices), (sum(counts), self.system.shape[1]))
        return Separated.product(np.hstack(parts), spatial)
