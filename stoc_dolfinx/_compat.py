"""The differences between DOLFINx 0.9, 0.10 and 0.11, and between their PETSc versions."""

import ctypes
import inspect
from typing import Any

import numpy as np
import ufl
from dolfinx import mesh as meshes
from petsc4py import PETSc

_KNOWS_BRANCHES = "max_facet_to_cell_links" in inspect.signature(meshes.create_mesh).parameters
SOLVES_TRANSPOSED_BLOCKS = PETSc.Sys.getVersion() >= (3, 24, 0)


def cell_nodes(mesh: Any) -> np.ndarray:
    """The geometry nodes of each local cell."""
    geometry = mesh.geometry
    return geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap


def coordinate_element(mesh: Any) -> Any:
    """The element that maps the reference cell to each cell."""
    geometry = mesh.geometry
    return geometry.cmaps[0] if hasattr(geometry, "cmaps") else geometry.cmap


def interpolation_points(V: Any) -> np.ndarray:
    """The nodes of a space's element, on the reference cell."""
    points = V.element.interpolation_points
    return points() if callable(points) else points


def create_mesh(comm: Any, cells: np.ndarray, points: np.ndarray, domain: Any, links: int) -> Any:
    """A distributed mesh, in which at most `links` cells meet at a facet."""
    extra: dict[str, Any] = {}
    if links > 2 and _KNOWS_BRANCHES:
        extra["max_facet_to_cell_links"] = links
    elif links > 2 and comm.size > 1:
        extra["partitioner"] = _all_on_first_rank
    return meshes.create_mesh(comm, cells=cells, x=points, e=domain, **extra)


def _all_on_first_rank(_comm: Any, _parts: int, types: Any, cells: Any) -> Any:
    """DOLFINx 0.9 would cut a branched mesh apart where its junctions lie on two ranks."""
    from dolfinx import cpp, graph

    count = len(cells[0]) // cpp.mesh.cell_num_vertices(types[0])
    ranks = graph.adjacencylist(np.zeros((count, 1), dtype=np.int32))
    return getattr(ranks, "_cpp_object", ranks)


def option_was_read(name: str) -> bool:
    """Whether PETSc has read an option. petsc4py can ask only from version 3.23 on."""
    if hasattr(database := PETSc.Options(), "used"):
        return database.used(name)
    used = ctypes.c_int(0)
    ctypes.CDLL(PETSc.__file__).PetscOptionsUsed(None, name.encode(), ctypes.byref(used))
    return bool(used.value)


def refine(mesh: Any, edges: np.ndarray) -> tuple[Any, np.ndarray]:
    """A mesh with these edges split, whose cells stay on their ranks, and the parent of each."""
    finer, parents, _ = meshes.refine(mesh, edges, None, meshes.RefinementOption.parent_cell)
    # DOLFINx shares the UFL domain of both meshes, which would hide data on the wrong one.
    domain = ufl.Mesh(mesh.ufl_domain().ufl_coordinate_element())
    # The parents are listed in the order in which the cells were made.
    cells = finer.topology.index_map(finer.topology.dim)
    made = np.asarray(finer.topology.original_cell_index)[: cells.size_local] - cells.local_range[0]
    return meshes.Mesh(finer._cpp_object, domain), np.asarray(parents)[made]
