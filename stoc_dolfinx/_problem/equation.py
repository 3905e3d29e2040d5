"""The state equation and its boundary conditions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from stoc_dolfinx._errors import ProblemError
from stoc_dolfinx._problem.checks import instances, require_instance
from stoc_dolfinx._problem.data import Datum


@dataclass(frozen=True, eq=False)
class Robin:
    """diffusion·∂_ν y + coefficient·y = value, on the exterior facets `on`."""

    coefficient: Any
    value: Any = 0
    _: KW_ONLY
    on: Any = None

    def _data(self) -> list[Datum]:
        return [
            Datum("Robin coefficient", self.coefficient, steady=True),
            Datum("Robin value", self.value),
        ]


@dataclass(frozen=True, eq=False)
class Neumann:
    """diffusion·∂_ν y = value, on the exterior facets `on`."""

    value: Any
    _: KW_ONLY
    on: Any = None

    def _data(self) -> list[Datum]:
        return [Datum("Neumann value", self.value)]


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """y = value at t_1 … t_K, on the exterior facets `on`. Wins at shared nodes."""

    value: Any = 0
    _: KW_ONLY
    on: Any = None

    def _data(self) -> list[Datum]:
        return [Datum("Dirichlet value", self.value)]


@dataclass(frozen=True, eq=False)
class HeatEquation:
    """capacity·ẏ − div(diffusion ∇y) + velocity·∇y + reaction·y = source + control.

    Args:
        mesh: A DOLFINx mesh in 1D, 2D or 3D.
        diffusion: A positive scalar or a positive definite tensor.
        capacity: A positive scalar.
        reaction: A scalar.
        velocity: A vector, or None.
        source: A scalar, which may depend on time.
        initial: The state at the first time.
        boundary: `Robin`, `Neumann` and `Dirichlet` conditions. The rest is insulated.
        degree: The degree of the Lagrange elements, 1 or 2.
        cell_tags: The tags that `on` and `{tag: value}` refer to on cells.
        facet_tags: The same on the boundary.
    """

    mesh: Mesh
    _: KW_ONLY
    diffusion: Any = 1
    capacity: Any = 1
    reaction: Any = 0
    velocity: Any = None
    source: Any = 0
    initial: Any = 0
    boundary: Sequence[Robin | Neumann | Dirichlet] = ()
    degree: int = 1
    cell_tags: MeshTags | None = None
    facet_tags: MeshTags | None = None

    def __post_init__(self) -> None:
        require_instance("mesh", self.mesh, (Mesh,))
        if self.mesh.geometry.x.dtype != np.float64:
            raise ProblemError("mesh must have float64 coordinates")
        if (cell := self.mesh.basix_cell().name) in ("prism", "pyramid"):
            raise ProblemError(
                f"mesh has {cell} cells, which DOLFINx cannot integrate over the boundary of. "
                "read_mesh splits them into tetrahedra"
            )
        if self.degree not in (1, 2):
            raise ProblemError(f"degree must be 1 or 2, got {self.degree!r}")
        conditions = instances("boundary", self.boundary, (Robin, Neumann, Dirichlet))
        object.__setattr__(self, "boundary", conditions)
        for datum in (datum for condition in conditions for datum in condition._data()):
            datum.require_mesh(self.mesh)
        for name in ("diffusion", "capacity", "reaction", "velocity", "source", "initial"):
            if (value := getattr(self, name)) is not None or name != "velocity":
                Datum(name, value, steady=name not in ("source", "initial")).require_mesh(self.mesh)
        dim = self.mesh.topology.dim
        self._check_tags("cell_tags", dim)
        self._check_tags("facet_tags", dim - 1)

    def _check_tags(self, name: str, dim: int) -> None:
        if (tags := getattr(self, name)) is None:
            return
        require_instance(name, tags, (MeshTags,))
        if tags.dim != dim:
            raise ProblemError(f"{name} must tag entities of dimension {dim}, not {tags.dim}")
        if tags._cpp_object.topology is not self.mesh.topology._cpp_object:
            raise ProblemError(f"{name} belong to another mesh")
