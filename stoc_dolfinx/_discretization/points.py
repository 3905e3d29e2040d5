"""Quadrature points of a region in physical space, and callables evaluated there."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import basix
import numpy as np
from dolfinx import fem

from stoc_dolfinx._compat import cell_nodes, coordinate_element
from stoc_dolfinx._discretization.space import Space
from stoc_dolfinx._problem.regions import Region
from stoc_dolfinx._problem.symbols import Clock


def geometry_element(mesh: Any) -> Any:
    """The Basix element of the cells' geometry."""
    shape = coordinate_element(mesh)
    variant = basix.LagrangeVariant(shape.variant)
    return basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), shape.degree, variant)


@dataclass(frozen=True)
class Points:
    """The same reference points in some cells.

    Attributes:
        region: The entities that they lie in.
        cells: The cell of each entity.
        reference: Their coordinates on the reference cell.
        weights: Their quadrature weights on the reference entity.
        tangents: The edges that span that entity.
    """

    region: Region
    cells: np.ndarray
    reference: np.ndarray
    weights: np.ndarray
    tangents: np.ndarray

    def _geometry(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mesh = self.region.equation.mesh
        table = geometry_element(mesh).tabulate(1, points)[..., 0]
        return table, mesh.geometry.x[cell_nodes(mesh)[self.cells]]

    @property
    def x(self) -> np.ndarray:
        """Their coordinates, of shape (3, cells·points)."""
        table, nodes = self._geometry(self.reference)
        return (nodes.transpose(2, 0, 1) @ table[0].T).reshape(3, -1)

    @property
    def sizes(self) -> np.ndarray:
        """About the measure of each entity, over that of the reference entity."""
        table, nodes = self._geometry(self.reference.mean(axis=0, keepdims=True))
        edges = (self.tangents @ table[1:, 0]) @ nodes
        return np.sqrt(np.abs(np.linalg.det(edges @ edges.swapaxes(1, 2))))

    def basis(self, V: Any) -> np.ndarray:
        """The values of a space's shape functions, one row per point."""
        return V.ufl_element().basix_element.tabulate(0, self.reference)[0, :, :, 0]


def quadrature(region: Region, degree: int) -> Iterator[Points]:
    """A Gauss rule on the region: one group for cells, and one per local number for facets."""
    cell = region.equation.mesh.basix_cell()
    corners, entities = basix.geometry(cell), basix.topology(cell)[region.dim]
    cells, numbers = region.sides.T
    for number, vertices in enumerate(entities):
        shape = basix.cell.subentity_types(cell)[region.dim][number]
        points, weights = np.zeros((1, 0)), np.ones(1)
        if region.dim:
            points, weights = basix.make_quadrature(
                shape, degree, basix.QuadratureType.gauss_jacobi
            )
        spanning = [1, 2, 4] if shape == basix.CellType.hexahedron else range(1, region.dim + 1)
        tangents = corners[[vertices[i] for i in spanning]] - corners[vertices[0]]
        own = numbers == number
        part = replace(
            region, entities=region.entities[own], whole=region.whole and not region.on_boundary
        )
        yield Points(part, cells[own], corners[vertices[0]] + points @ tangents, weights, tangents)


class Evaluated(fem.Function):
    """A callable as a Function, which `update` fills without any communication.

    Attributes:
        raw: The callable's last values, of shape (components, points).
    """

    def __init__(
        self,
        V: Any,
        evaluate: Callable[[np.ndarray, float | None], np.ndarray],
        x: np.ndarray,
        dofs: np.ndarray,
        fit: np.ndarray | None = None,
    ) -> None:
        super().__init__(V)
        self._evaluate, self._points, self._dofs, self._fit = evaluate, x, dofs, fit
        self.raw = np.zeros((V.dofmap.bs, x.shape[1]))

    def update(self, t: float | None) -> None:
        """Evaluate the callable at time t."""
        if self._points.size:
            values = self.raw = self._evaluate(self._points.copy(), t).reshape(self.raw.shape)
            if self._fit is not None:
                values = values.reshape(len(values), len(self._dofs), -1) @ self._fit.T
            self.x.array.reshape(-1, len(values))[self._dofs] = np.moveaxis(values, 0, -1)

    @property
    def cell_means(self) -> np.ndarray | None:
        """Of values at quadrature points, with one row per entity. None for an interpolant."""
        if self._fit is None:
            return None
        return self.raw.reshape(len(self.raw), len(self._dofs), self._fit.shape[1]).mean(axis=2).T


class Moving(Evaluated, Clock):
    """The same for a callable that depends on time."""

    def _set(self, t: float) -> None:
        self.update(float(t))

    value = property(fset=_set)


def as_functions(
    space: Space,
    region: Region,
    evaluate: Callable[[np.ndarray, float | None], np.ndarray],
    shape: tuple[int, ...],
    *,
    moving: bool,
    pointwise: bool,
) -> list[tuple[Region, Evaluated]]:
    """Functions that stand for a callable in forms. They still have to be updated.

    At quadrature points, the function is the callable's discrete L² projection onto polynomials
    of twice the state's degree. So a form sees what that quadrature would give it.
    """
    kind, mesh = Moving if moving else Evaluated, space.mesh
    if not pointwise:
        V = fem.functionspace(mesh, ("Lagrange", space.degree, shape)) if shape else space.V
        dofs = fem.locate_dofs_topological(V, region.dim, region.entities, False)
        return [(region, kind(V, evaluate, V.tabulate_dof_coordinates()[dofs].T, dofs))]
    V, functions = fem.functionspace(mesh, ("DG", 2 * space.degree, shape or None)), []
    for points in quadrature(region, 4 * space.degree):
        roots = np.sqrt(points.weights)
        fit = np.linalg.pinv(roots[:, None] * points.basis(V), 1e-10) * roots
        function = kind(V, evaluate, points.x, V.dofmap.list[points.cells], fit)
        functions.append((points.region, function))
    return functions
