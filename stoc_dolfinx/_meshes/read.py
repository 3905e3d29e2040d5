"""`read_mesh`: rank 0 reads and checks a file, and DOLFINx distributes the mesh."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh as meshes
from dolfinx.io.utils import cell_perm_vtk

from stoc_dolfinx._compat import create_mesh
from stoc_dolfinx._errors import ProblemError
from stoc_dolfinx._meshes.body import CELLS, Body, add_facets, body_of, keys
from stoc_dolfinx._meshes.contents import FACES, Unreadable
from stoc_dolfinx._parallel import on_root
from stoc_dolfinx._problem.checks import instances, require_instance
from stoc_dolfinx._problem.tags import NamedTags


class MeshFile(NamedTuple):
    """A mesh with its tags, or None if the file has none. Their `names` map names to tags."""

    mesh: meshes.Mesh
    cell_tags: NamedTags | None
    facet_tags: NamedTags | None


def read_mesh(
    path: str | PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    facets: str | PathLike[str] | None = None,
    tags: str | Sequence[str] | None = None,
) -> MeshFile:
    """Read a mesh with its tags. Collective.

    The cells are the elements of the highest dimension. Coordinates that are zero everywhere are
    dropped, as far as the cells allow. The nodes keep their numbers.

    Args:
        path: A file of Gmsh, XDMF, Abaqus, Salome, VTK, Exodus, Nastran or FEniCS' XML.
        comm: The ranks that share the mesh.
        facets: A second file with the tagged facets, as meshio users write one.
        tags: The array that holds the tags where a file has several, or one for cells and one for
            facets.

    Returns:
        The named tuple (mesh, cell_tags, facet_tags).
    """
    require_instance("comm", comm, (MPI.Comm,))
    wanted = () if tags is None else instances("tags", tags, (str,))
    whole: Any = on_root(comm, lambda: _read(path, facets, wanted))
    outline = comm.bcast(
        whole
        and replace(
            whole,
            points=whole.points[:0],
            cells=whole.cells[:0],
            cell_groups=dict.fromkeys(whole.cell_groups),
        )
    )
    for note in outline.notes:
        warnings.warn(f"the mesh {str(path)!r}: {note}", stacklevel=2)
    local = whole or outline
    width = local.cells.nodes.shape[1]
    cell, degree = CELLS[local.cells.shape, width]
    cells = np.ascontiguousarray(local.cells.nodes[:, cell_perm_vtk(meshes.to_type(cell), width)])
    element = basix.ufl.element("Lagrange", cell, degree, shape=local.points.shape[1:])
    mesh = create_mesh(comm, cells, local.points, ufl.Mesh(element), local.links)
    topology, dim = mesh.topology, mesh.topology.dim

    cell_tags = facet_tags = None
    if outline.cell_groups:
        owned = comm.gather(np.asarray(topology.original_cell_index))
        groups = comm.scatter(owned and [_members(part, whole.cell_groups) for part in owned])
        cell_tags = NamedTags(mesh, dim, groups, outline.names[dim])
    if outline.facet_groups:
        topology.create_connectivity(dim - 1, dim)
        topology.create_connectivity(dim, dim - 1)
        index_map, corners = topology.index_map(dim - 1), len(FACES[local.cells.shape][0])
        numbers = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
        nodes = meshes.entities_to_geometry(mesh, dim - 1, numbers)[:, :corners]
        found = keys(np.asarray(mesh.geometry.input_global_indices)[nodes])
        groups = _members(found, outline.facet_groups)
        facet_tags = NamedTags(mesh, dim - 1, groups, outline.names[dim - 1])
    return MeshFile(mesh, cell_tags, facet_tags)


def _members(found: np.ndarray, groups: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
    return {
        tag: np.flatnonzero(np.isin(found, group)).astype(np.int32) for tag, group in groups.items()
    }


@contextmanager
def _reading(name: str, path: Any) -> Iterator[Path]:
    require_instance(name, path, (str, PathLike))
    try:
        yield Path(path)
    except Exception as error:
        cause = str(error)
        if not isinstance(error, Unreadable | OSError | ImportError):
            cause = f"it is damaged, or holds what meshio cannot parse ({error!r})"
        raise ProblemError(f"{name}: cannot read the mesh {str(path)!r}: {cause}") from error


def _read(path: Any, facets: Any, wanted: tuple[str, ...]) -> Body:
    # meshio takes a while to import, and most programs never read a file.
    from stoc_dolfinx._meshes.formats import read_file

    with _reading("path", path) as file:
        contents = read_file(file, wanted)
    if facets is not None:
        with _reading("facets", facets) as file:
            add_facets(contents, read_file(file, wanted))
    if missing := [name for name in wanted if name not in contents.arrays]:
        raise ProblemError(
            f"tags: {str(path)!r} has no array {missing[0]!r}. Its arrays of whole numbers are "
            f"{sorted(set(contents.arrays))}"
        )
    with _reading("path", path):
        return body_of(contents)
