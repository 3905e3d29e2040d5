"""`read_mesh`: rank 0 reads and checks a file, and DOLFINx distributes the mesh."""

from __future__ import annotations

from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh as meshes
from dolfinx.io.utils import cell_perm_vtk

from stoc_dolfinx._errors import ProblemError
from stoc_dolfinx._meshes.contents import Block, Contents
from stoc_dolfinx._parallel import on_root
from stoc_dolfinx._problem.tags import NamedTags

# meshio's name: DOLFINx's cell, the degree of its geometry, its vertices, and those of a facet.
_CELLS = {
    "line": ("interval", 1, 2, 1),
    "line3": ("interval", 2, 2, 1),
    "triangle": ("triangle", 1, 3, 2),
    "triangle6": ("triangle", 2, 3, 2),
    "quad": ("quadrilateral", 1, 4, 2),
    "quad9": ("quadrilateral", 2, 4, 2),
    "tetra": ("tetrahedron", 1, 4, 3),
    "tetra10": ("tetrahedron", 2, 4, 3),
    "hexahedron": ("hexahedron", 1, 8, 4),
    "hexahedron27": ("hexahedron", 2, 8, 4),
}


class MeshFile(NamedTuple):
    """A mesh with its tags, or None if the file has none. Their `names` map names to tags."""

    mesh: meshes.Mesh
    cell_tags: NamedTags | None
    facet_tags: NamedTags | None


@dataclass(frozen=True)
class _Checked:
    """Distinct cells on the used points. Groups list cell numbers, or facets' sorted vertices."""

    type: str
    points: np.ndarray
    cells: np.ndarray
    cell_groups: dict[int, np.ndarray]
    facet_groups: dict[int, np.ndarray]
    names: dict[int, dict[str, int]]


def read_mesh(path: str | PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> MeshFile:
    """Read a Gmsh (.msh) or XDMF (.xdmf) mesh with its tags. Collective.

    The cells are the elements of the highest dimension. Coordinates that are zero everywhere are
    dropped, as far as the cells allow.

    Returns:
        The named tuple (mesh, cell_tags, facet_tags).
    """
    whole: Any = on_root(comm, lambda: _read(Path(path)))
    outline = comm.bcast(
        whole
        and replace(
            whole,
            points=whole.points[:0],
            cells=whole.cells[:0],
            cell_groups=dict.fromkeys(whole.cell_groups),
        )
    )
    cell, degree, _, facet_vertices = _CELLS[outline.type]
    local = whole or outline
    order = cell_perm_vtk(meshes.to_type(cell), local.cells.shape[1])
    element = basix.ufl.element("Lagrange", cell, degree, shape=local.points.shape[1:])
    cells = np.ascontiguousarray(local.cells[:, order])
    mesh = meshes.create_mesh(comm, cells, ufl.Mesh(element), local.points)
    topology, dim = mesh.topology, mesh.topology.dim

    cell_tags = facet_tags = None
    if outline.cell_groups:
        wanted = comm.gather(np.asarray(topology.original_cell_index))
        groups = comm.scatter(wanted and [_members(part, whole.cell_groups) for part in wanted])
        cell_tags = NamedTags(mesh, dim, groups, outline.names.get(dim, {}))
    if outline.facet_groups:
        topology.create_connectivity(dim - 1, dim)
        topology.create_connectivity(dim, dim - 1)
        facets = topology.index_map(dim - 1)
        numbers = np.arange(facets.size_local + facets.num_ghosts, dtype=np.int32)
        nodes = meshes.entities_to_geometry(mesh, dim - 1, numbers)[:, :facet_vertices]
        keys = _keys(np.asarray(mesh.geometry.input_global_indices)[nodes])
        groups = _members(keys, outline.facet_groups)
        facet_tags = NamedTags(mesh, dim - 1, groups, outline.names.get(dim - 1, {}))
    return MeshFile(mesh, cell_tags, facet_tags)


def _members(keys: np.ndarray, groups: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
    return {
        tag: np.flatnonzero(np.isin(keys, group)).astype(np.int32) for tag, group in groups.items()
    }


def _keys(vertices: np.ndarray) -> np.ndarray:
    """One comparable value per row, whatever the order of its vertices."""
    rows = np.ascontiguousarray(np.sort(vertices, axis=1), dtype=np.int64)
    return rows.view(f"V{8 * rows.shape[1]}").ravel()


def _read(path: Path) -> _Checked:
    # meshio takes a while to import, and most programs never read a file.
    from stoc_dolfinx._meshes.gmsh import read_gmsh
    from stoc_dolfinx._meshes.xdmf import read_xdmf

    readers = {".msh": read_gmsh, ".msh2": read_gmsh, ".xdmf": read_xdmf, ".xmf": read_xdmf}
    if path.suffix.lower() not in readers:
        raise ProblemError(f"path must end in .msh or .xdmf, got {str(path)!r}")
    try:
        return _checked(readers[path.suffix.lower()](path))
    except Exception as error:
        cause = str(error)
        if type(error) is not ValueError and not isinstance(error, OSError):
            cause = f"it is damaged or truncated ({type(error).__name__}: {error})"
        raise ProblemError(f"path: cannot read the mesh {str(path)!r}: {cause}") from error


def _checked(contents: Contents) -> _Checked:
    blocks = [block for block in contents.blocks if len(block.nodes)]
    if (dim := max((block.dim for block in blocks), default=0)) == 0:
        raise ValueError("it has no cells")
    types = sorted({block.type for block in blocks if block.dim == dim})
    if len(types) > 1:
        raise ValueError(f"it has mixed cell types ({', '.join(types)}); mesh it with one type")
    if types[0] not in _CELLS:
        raise ValueError(f"its cell type {types[0]} is none of {', '.join(_CELLS)}")
    _, _, vertices, facet_vertices = _CELLS[types[0]]
    listed = np.vstack([block.nodes for block in blocks if block.dim == dim])
    if listed.min() < 0 or listed.max() >= len(contents.points):
        raise ValueError("its cells refer to nodes that it does not have")
    if (np.diff(np.sort(listed, axis=1), axis=1) == 0).any():
        raise ValueError("it has degenerate cells, which use a node twice")
    used = np.unique(listed)
    number = np.full(len(contents.points), -1)
    number[used] = np.arange(len(used))
    keys, first = np.unique(_keys(number[listed[:, :vertices]]), return_index=True)
    points = contents.points[used].astype(np.float64)
    if not np.isfinite(points).all():
        raise ValueError("it has coordinates that are not finite")
    extents = np.abs(points).max(axis=0)
    gdim = max(dim, np.flatnonzero(extents > 1e-13 * extents.max()).max(initial=0) + 1)
    cell_groups = _groups([b for b in blocks if b.dim == dim], number, vertices)
    return _Checked(
        types[0],
        np.ascontiguousarray(points[:, :gdim]),
        number[listed[first]],
        {tag: np.searchsorted(keys, members) for tag, members in cell_groups.items()},
        _groups([b for b in blocks if b.dim == dim - 1], number, facet_vertices),
        contents.names,
    )


def _groups(blocks: list[Block], number: np.ndarray, vertices: int) -> dict[int, np.ndarray]:
    """The keys of the elements under each tag."""
    parts: dict[int, list[np.ndarray]] = {}
    for block in blocks:
        if block.tags is not None:
            keys = _keys(number[block.nodes[:, :vertices]])
            for tag in np.unique(block.tags).tolist():
                parts.setdefault(tag, []).append(keys[block.tags == tag])
    return {tag: np.concatenate(keys) for tag, keys in parts.items()}
