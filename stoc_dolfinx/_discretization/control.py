"""Each kind of control, as the matrices that it adds to the optimality system."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, singledispatch
from typing import Any

import basix
import numpy as np
import scipy.sparse as sp

from stoc_dolfinx._discretization.sampling import heating
from stoc_dolfinx._discretization.space import Space
from stoc_dolfinx._discretization.time_grid import TimeGrid
from stoc_dolfinx._errors import ProblemError
from stoc_dolfinx._linalg.kronecker import KroneckerSum
from stoc_dolfinx._linalg.separated import Separated
from stoc_dolfinx._linalg.spatial import OuterProduct, SpatialMatrix, ThinMatrix
from stoc_dolfinx._parallel import anywhere
from stoc_dolfinx._problem.controls import Actuators, BoundaryControl, Control, DistributedControl
from stoc_dolfinx._problem.data import Datum
from stoc_dolfinx._problem.regions import Region


@dataclass(frozen=True, eq=False)
class Field:
    """Where a control that varies in space lives.

    Attributes:
        space: Its finite element space.
        region: Its region.
        nodes: Its dofs in that space.
        recovery: M_u⁻¹ Nᵀ, or None where that is the identity.
        gram: N M_u⁻¹ Nᵀ.
    """

    space: Space
    region: Region
    nodes: np.ndarray
    recovery: SpatialMatrix | None
    gram: SpatialMatrix

    @property
    def diagonal_range(self) -> tuple[float, float]:
        """Numbers c and C with c·diag(M_u) ≤ M_u ≤ C·diag(M_u).

        On affine cells, the extreme eigenvalues of the scaled reference mass matrix serve. The
        margin covers the distortion of other cells.
        """
        cell = basix.cell.subentity_types(self.space.mesh.basix_cell())[self.region.dim][0]
        if self.space.degree == 0 or cell == basix.CellType.point:
            return 1.0, 1.0
        element = basix.create_element(basix.ElementFamily.P, cell, self.space.degree)
        points, weights = basix.make_quadrature(cell, 2 * self.space.degree)
        values = element.tabulate(0, points)[0, :, :, 0] * np.sqrt(weights)[:, None]
        values /= np.linalg.norm(values, axis=0)
        spectrum = np.linalg.eigvalsh(values.T @ values)
        return 0.75 * spectrum[0], spectrum[-1] / 0.75


@dataclass(frozen=True, eq=False)
class ControlSpace:
    """One control, as an array of shape (intervals, local dofs).

    It is a field, or a few curves whose dofs are on rank 0.

    Attributes:
        stated: The control as the user gave it.
        grid: The state's time grid.
        hold: The matrix from the control's time intervals to the steps.
        coupling: M̃, from the control to the loads on the state's free dofs.
        mass: The spatial factor of M_u.
        field: Where it lives, or None for curves.
    """

    stated: Control
    grid: TimeGrid
    hold: sp.csr_array
    coupling: KroneckerSum
    mass: SpatialMatrix
    field: Field | None = None

    @cached_property
    def durations(self) -> np.ndarray:
        """The lengths of the intervals."""
        return self.hold.T @ self.grid.steps

    @property
    def midpoints(self) -> np.ndarray:
        """The middle of each interval."""
        ends = self.grid.times[np.cumsum(np.bincount(self.hold.indices))]
        return ends - self.durations / 2

    @property
    def weights(self) -> np.ndarray:
        """λ times the durations: the temporal factor of λM_u."""
        return self.stated.regularization * self.durations

    @property
    def shape(self) -> tuple[int, int]:
        """The intervals, and the local dofs."""
        return self.coupling.source_shape

    @property
    def lumped(self) -> np.ndarray:
        """The share of the region that each dof stands for, or 1 for curves."""
        if self.field is None:
            return self.mass.diagonal
        return self.field.space.lumped(self.field.region)[self.field.nodes]

    @cached_property
    def hessian(self) -> KroneckerSum:
        """λM_u."""
        return KroneckerSum((sp.diags_array(self.weights), self.mass))

    @property
    def eliminated(self) -> list[tuple[Any, Any]]:
        """The Kronecker terms of M̃ (λM_u)⁻¹ M̃ᵀ."""
        inverse, terms = sp.diags_array(1 / self.weights), list[Any](self.coupling.terms)
        return [
            (left @ inverse @ right.T, self.field.gram if self.field else OuterProduct(a, b))
            for left, a in terms
            for right, b in terms
        ]

    def factored_load(self, u: np.ndarray) -> Separated:
        """M̃ u with one term per dof, from an array that has the dofs of all ranks."""
        load = Separated(self.coupling.range_shape)
        units = np.eye(u.shape[1], self.shape[1], k=-self.mass.mat.getOwnershipRange()[0])
        for temporal, injection in self.coupling.terms:
            columns = (
                injection.columns if isinstance(injection, ThinMatrix) else injection.apply(units)
            )
            load += Separated.product(temporal @ u, columns)
        return load

    def recover(self, z: Separated) -> Separated:
        """u = (λM_u)⁻¹ M̃ᵀ z."""
        u = Separated(self.shape)
        for temporal, spatial in self.coupling.terms:
            part = z.in_time(sp.diags_array(1 / self.weights) @ temporal.T)
            recovery = self.field.recovery if self.field else spatial.T
            u += part if recovery is None else part.in_space(recovery.apply)
        return u


@singledispatch
def control_space(
    control: Any, space: Space, free: np.ndarray | None, grid: TimeGrid
) -> ControlSpace:
    """Discretize a control, for a state in `space` with the dofs `free`."""
    raise TypeError(f"no discretization is registered for {type(control).__name__}")


@control_space.register(BoundaryControl)
def _boundary(
    control: BoundaryControl, space: Space, free: np.ndarray | None, grid: TimeGrid
) -> ControlSpace:
    region = space.boundary.where(control.on, "on of BoundaryControl")
    return _source(control, grid, *_nodal(region, space, free))


@control_space.register(DistributedControl)
def _distributed(
    control: DistributedControl, space: Space, free: np.ndarray | None, grid: TimeGrid
) -> ControlSpace:
    region = space.cells.where(control.on, "on of DistributedControl")
    return _source(control, grid, *(_cellwise if control.cellwise else _nodal)(region, space, free))


@control_space.register(Actuators)
def _actuators(
    control: Actuators, space: Space, free: np.ndarray | None, grid: TimeGrid
) -> ControlSpace:
    region, comm = space.boundary if control.on_boundary else space.cells, space.comm
    columns = np.empty((len(control.shapes), space.size))
    for j, shape in enumerate(control.shapes):
        datum = Datum(f"shapes[{j}]", shape)
        columns[j] = heating(space, datum, region, None).row(0)
        if not anywhere(comm, columns[j]):
            where = "boundary" if control.on_boundary else "mesh"
            raise ProblemError(f"{datum.name} is zero on the whole {where}")
    injection = ThinMatrix(comm, columns if free is None else columns[:, free])
    identity = SpatialMatrix.from_diagonal(comm, np.ones(injection.local_shape[1]))
    return _source(control, grid, injection, identity, None)


def _source(
    control: Control, grid: TimeGrid, injection: Any, mass: SpatialMatrix, field: Field | None
) -> ControlSpace:
    """A control that loads the equation with N u, for the injection N."""
    hold = grid.hold(control.times)
    coupling = KroneckerSum((grid.spread @ hold, injection))
    return ControlSpace(control, grid, hold, coupling, mass, field)


def _nodal(
    region: Region, space: Space, free: np.ndarray | None
) -> tuple[SpatialMatrix, SpatialMatrix, Field]:
    """N and M_u for the state's elements on the region, where the optimal control is z/λ."""
    nodes = space.nodes(region)
    kept, recovery = space.subset(nodes), None
    if kept is not None or free is not None:
        recovery = SpatialMatrix.from_diagonal(space.comm, np.ones(space.size)).select(kept, free)
    field = Field(space, region, nodes, recovery, space.mass(region, free))
    return space.mass(region).select(free, kept), space.mass(region, kept), field


def _cellwise(
    region: Region, space: Space, free: np.ndarray | None
) -> tuple[SpatialMatrix, SpatialMatrix, Field]:
    constants = Space(region.equation, 0)
    nodes = constants.nodes(region)
    kept = constants.subset(nodes)
    mixed = space.assemble(constants.trial * space.test * region.measure, symmetric=False)
    injection, mass = mixed.select(free, kept), constants.mass(region, kept)
    recovery = injection.T.row_scaled(1 / mass.diagonal)
    gram = injection.times(recovery, symmetric=True)
    return injection, mass, Field(constants, region, nodes, recovery, gram)
