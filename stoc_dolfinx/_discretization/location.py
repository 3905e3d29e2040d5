"""Evaluating a function space at arbitrary points, which any rank may own."""

from __future__ import annotations

from typing import Any

import basix
import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from stoc_dolfinx._compat import cell_nodes, coordinate_element
from stoc_dolfinx._linalg.spatial import SpatialMatrix

# A point is sought in the cells with the nearest centres: first in few, then in ever more.
_CANDIDATES = (4, 32, 256)
_NEWTON_STEPS, _INSIDE = 6, 1e-9
_BATCH = 2**16


def evaluation(V: Any, points: np.ndarray) -> tuple[SpatialMatrix, np.ndarray]:
    """The matrix from the dofs to the values at this rank's points, of shape (count, 3).

    Each point counts once, in the cell nearest to it. Returns also how far each lies outside that
    cell, in widths of the cell.
    """
    matrix, gaps, widths = located(V, points)
    return matrix, gaps / widths


def located(V: Any, points: np.ndarray) -> tuple[SpatialMatrix, np.ndarray, np.ndarray]:
    """The same matrix, and each point's distance from its cell and that cell's width."""
    mesh, index_map, finder = V.mesh, V.dofmap.index_map, _Finder(V.mesh)
    element, answers = V.ufl_element().basix_element, []
    for asked in mesh.comm.allgather(points):
        cells, reference, gaps = finder.nearest(asked)
        values = element.tabulate(0, reference)[0, :, :, 0]
        dofs, widths = np.zeros(values.shape, dtype=np.int64), np.ones(len(asked))
        if len(finder.nodes):
            dofs = index_map.local_to_global(V.dofmap.list[cells].ravel()).reshape(values.shape)
            widths = finder.widths[cells]
        answers.append((gaps, widths, dofs, values))
    gaps, widths, dofs, values = map(np.array, zip(*mesh.comm.alltoall(answers), strict=True))
    best = gaps.argmin(axis=0), np.arange(len(points))
    entries = values[best].ravel(), (np.repeat(best[1], dofs.shape[2]), dofs[best].ravel())
    rows = sp.coo_array(entries, shape=(len(points), index_map.size_global))
    return SpatialMatrix.from_rows(mesh.comm, rows, index_map.size_local), gaps[best], widths[best]


class _Finder:
    """The nearest point of this rank's cells, curved or not, by Gauss–Newton steps."""

    def __init__(self, mesh: Any) -> None:
        shape, cell = coordinate_element(mesh), mesh.basix_cell()
        variant, self.dim = basix.LagrangeVariant(shape.variant), mesh.topology.dim
        self.element = basix.create_element(basix.ElementFamily.P, cell, shape.degree, variant)
        self.is_simplex, self.centre = (
            len(basix.geometry(cell)) == self.dim + 1,
            basix.geometry(cell).mean(axis=0),
        )
        self.steps = 1 if self.is_simplex and shape.degree == 1 else _NEWTON_STEPS
        owned = mesh.topology.index_map(self.dim).size_local
        self.nodes = mesh.geometry.x[cell_nodes(mesh)[:owned]]
        self.widths = np.linalg.norm(np.ptp(self.nodes, axis=1), axis=1)
        self.tree = KDTree(self.nodes.mean(axis=1))

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each point's cell, its reference coordinates there, and its distance."""
        cells, reference = np.zeros(len(points), dtype=int), np.zeros((len(points), self.dim))
        gaps, pending = np.full(len(points), np.inf), np.arange(len(points))
        for count in _CANDIDATES if len(self.nodes) else ():
            count = min(count, len(self.nodes))
            for rows in np.array_split(pending, 1 + len(pending) * count // _BATCH):
                near = self.tree.query(points[rows], count)[1].reshape(len(rows), count)
                found, gap = self._project(np.repeat(points[rows], count, axis=0), near.ravel())
                best = np.arange(len(rows)) * count + gap.reshape(near.shape).argmin(axis=1)
                cells[rows], reference[rows], gaps[rows] = (
                    near.ravel()[best],
                    found[best],
                    gap[best],
                )
            # A point further off than the widest cell cannot be inside one.
            missed = gaps[pending] > _INSIDE * self.widths[cells[pending]]
            pending = pending[missed & (gaps[pending] < self.widths.max())]
        return cells, reference, gaps

    def _project(self, points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nodes, reference = self.nodes[cells], np.tile(self.centre, (len(cells), 1))

        def mapped(derivatives: int) -> np.ndarray:
            table = self.element.tabulate(derivatives, reference)[..., 0]
            return table.swapaxes(0, 1) @ nodes

        for _ in range(self.steps):
            place = mapped(1)
            edges, offset = place[:, 1:], (points - place[:, 0])[..., None]
            step = np.linalg.solve(edges @ edges.swapaxes(1, 2), edges @ offset)[..., 0]
            reference = np.clip(reference + step, 0.0, None if self.is_simplex else 1.0)
            if self.is_simplex:
                reference /= np.maximum(reference.sum(axis=1, keepdims=True), 1.0)
        return reference, np.linalg.norm(mapped(0)[:, 0] - points, axis=1)
