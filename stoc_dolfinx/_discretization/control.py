"""Each kind of control, as the matrices that it adds to the optimality system."""

from __future__ import annotations

from dataclasses import dataclass
from functools import singledispatch
from typing import Any

import basix
import numpy as np
import scipy.sparse as sp

from stoc_dolfinx._discretization.sampling import at_times, load
from stoc_dolfinx._discretization.space import Space
from stoc_dolfinx._errors import ProblemError
from stoc_dolfinx._linalg.spatial import OuterProduct, SpatialMatrix, SpatialOperator
from stoc_dolfinx._parallel import anywhere
from stoc_dolfinx._problem.controls import Actuators, BoundaryControl, DistributedControl
from stoc_dolfinx._problem.data import Datum
from stoc_dolfinx._problem.regions import Region


@dataclass(frozen=True, eq=False)
class ControlSpace:
    """The control's dofs at one time, and how they act on the state's free dofs.

    Attributes:
        injection: N, from control dofs to loads.
        mass: The control's mass matrix M_u.
        recovery: M_u⁻¹ Nᵀ, or None where that is the identity.
        gram: N M_u⁻¹ Nᵀ.
        thin: Whether the control acts through a surface or a few shapes, not a volume.
        everywhere: Whether `gram` is the mass matrix of the whole domain.
        space: The finite element space, or None for actuators, whose dofs are on rank 0.
        region: Where the control lives in that space.
        nodes: Its dofs in that space.
    """

    injection: SpatialMatrix
    mass: SpatialMatrix
    recovery: SpatialMatrix | None
    gram: SpatialOperator
    thin: bool
    everywhere: bool = False
    space: Space | None = None
    region: Region | None = None
    nodes: Any = None

    @property
    def lumped(self) -> np.ndarray:
        """The share of the region that each dof stands for, or 1 for actuators."""
        if self.space is None or self.region is None:
            return self.mass.diagonal
        return self.space.lumped(self.region)[self.nodes]

    @property
    def diagonal_range(self) -> tuple[float, float]:
        """Numbers c and C with c·diag(M_u) ≤ M_u ≤ C·diag(M_u).

        On affine cells, the extreme eigenvalues of the scaled reference mass matrix serve. The
        margin covers the distortion of other cells.
        """
        if self.space is None or self.region is None or self.space.degree == 0:
            return 1.0, 1.0
        cell = basix.cell.subentity_types(self.space.mesh.basix_cell())[self.region.dim][0]
        if cell == basix.CellType.point:
            return 1.0, 1.0
        element = basix.create_element(basix.ElementFamily.P, cell, self.space.degree)
        points, weights = basix.make_quadrature(cell, 2 * self.space.degree)
        values = element.tabulate(0, points)[0, :, :, 0] * np.sqrt(weights)[:, None]
        values /= np.linalg.norm(values, axis=0)
        spectrum = np.linalg.eigvalsh(values.T @ values)
        return 0.75 * spectrum[0], spectrum[-1] / 0.75


@singledispatch
def control_space(control: Any, space: Space, free: np.ndarray | None) -> ControlSpace:
    """Discretize a control, for a state in `space` with the dofs `free`."""
    raise TypeError(f"no discretization is registered for {type(control).__name__}")


@control_space.register(BoundaryControl)
def _boundary(control: BoundaryControl, space: Space, free: np.ndarray | None) -> ControlSpace:
    return _nodal(space.boundary.where(control.on, "on of BoundaryControl"), space, free)


@control_space.register(DistributedControl)
def _distributed(
    control: DistributedControl, space: Space, free: np.ndarray | None
) -> ControlSpace:
    region = space.cells.where(control.on, "on of DistributedControl")
    return (_cellwise if control.cellwise else _nodal)(region, space, free)


@control_space.register(Actuators)
def _actuators(control: Actuators, space: Space, free: np.ndarray | None) -> ControlSpace:
    region, comm = space.boundary if control.on_boundary else space.cells, space.comm
    columns = []
    for j, shape in enumerate(control.shapes):
        datum = Datum(f"shapes[{j}]", shape)
        columns.append(load(space, datum, region, *at_times([0.0])).row(0))
        if not anywhere(comm, columns[-1]):
            where = "boundary" if control.on_boundary else "mesh"
            raise ProblemError(f"{datum.name} is zero on the whole {where}")
    count = len(columns) if comm.rank == 0 else 0
    injection = SpatialMatrix.from_rows(comm, sp.csr_array(np.transpose(columns)), count)
    injection = injection.select(free, None)
    identity = SpatialMatrix.from_diagonal(comm, np.ones(count))
    gram = OuterProduct(injection, injection)
    return ControlSpace(injection, identity, injection.T, gram, thin=True)


def _nodal(region: Region, space: Space, free: np.ndarray | None) -> ControlSpace:
    """The state's elements on the region, where the optimal control is z/λ."""
    mass, nodes = space.mass(region), space.nodes(region)
    kept, recovery = space.subset(nodes), None
    if kept is not None or free is not None:
        recovery = SpatialMatrix.from_diagonal(space.comm, np.ones(space.size)).select(kept, free)
    return ControlSpace(
        mass.select(free, kept),
        mass.select(kept, kept),
        recovery,
        mass.select(free, free),
        thin=region.on_boundary,
        everywhere=region.whole and not region.on_boundary,
        space=space,
        region=region,
        nodes=nodes,
    )


def _cellwise(region: Region, space: Space, free: np.ndarray | None) -> ControlSpace:
    constants = Space(region.equation, 0)
    nodes = constants.nodes(region)
    kept = constants.subset(nodes)
    mixed = space.assemble([constants.trial * space.test * region.measure], symmetric=False)
    injection, mass = mixed.select(free, kept), constants.mass(region).select(kept, kept)
    recovery = injection.T.row_scaled(1 / mass.diagonal)
    gram = injection.times(recovery, symmetric=True)
    return ControlSpace(
        injection, mass, recovery, gram, thin=False, space=constants, region=region, nodes=nodes
    )
