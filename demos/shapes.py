"""Unstructured meshes for the demos, made with SciPy so that Gmsh need not be installed."""

from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory

import meshio
import numpy as np
import scipy.sparse as sp
from scipy.spatial import Delaunay, KDTree

import stoc_dolfinx as stoc


def segment(start, end, spacing):
    """Evenly spaced points on a line, with both ends."""
    count = max(round(np.linalg.norm(np.subtract(end, start)) / spacing), 1)
    return np.linspace(start, end, count + 1)


def circle(centre, radius, spacing):
    """Evenly spaced points on a circle, and its centre."""
    angles = np.linspace(0, 2 * np.pi, max(round(2 * np.pi * radius / spacing), 8), endpoint=False)
    return np.vstack([centre, centre + radius * np.column_stack([np.cos(angles), np.sin(angles)])])


def rectangle(width, height, spacing, *, levels=(), breaks=(), features=()):
    """Points and triangles of a rectangle.

    Edges follow horizontal lines at `levels`, and the point sets `features`. The horizontal lines
    and sides have nodes at x = `breaks`.
    """
    xs, ys = [0, *breaks, width], [0, *levels, height]
    lines = [((a, y), (b, y)) for y in ys for a, b in pairwise(xs)]
    lines += [((x, a), (x, b)) for x in (0, width) for a, b in pairwise(ys)]
    fixed = np.vstack([*(segment(*line, spacing) for line in lines), *features])
    fixed = np.unique(fixed.round(12), axis=0)
    x, y = np.meshgrid(np.arange(0, width, spacing), np.arange(0, height, 0.87 * spacing))
    x[1::2] += spacing / 2
    loose = np.column_stack([x.ravel(), y.ravel()])
    loose += np.random.default_rng(0).uniform(-0.45, 0.45, loose.shape) * spacing
    inside = ((loose > 0) & (loose < (width, height))).all(axis=1)
    points = np.vstack([fixed, loose[inside & (KDTree(fixed).query(loose)[0] > 0.65 * spacing)]])
    for _ in range(5):
        starts, neighbours = Delaunay(points).vertex_neighbor_vertices
        graph = sp.csr_array((np.ones(len(neighbours)), neighbours, starts))
        points[len(fixed) :] = (graph @ points / np.diff(starts)[:, None])[len(fixed) :]
    triangles = Delaunay(points).simplices
    areas = np.abs(np.linalg.det(points[triangles[:, 1:]] - points[triangles[:, :1]]))
    return points, triangles[areas > 1e-9 * spacing**2]


def extruded(points, triangles, depth, spacing):
    """Points and tetrahedra of a section in the x-z plane, drawn out along y."""
    layers = segment([0], [depth], spacing)[:, 0]
    solid = np.vstack([np.insert(points, 1, y, axis=1) for y in layers])
    # Sorting each triangle makes neighbouring prisms split their common face alike.
    lower = np.sort(triangles, axis=1)
    prisms = np.hstack([lower, lower + len(points)])
    layer = np.vstack([prisms[:, i : i + 4] for i in range(3)])
    return solid, np.vstack([layer + i * len(points) for i in range(len(layers) - 1)])


def tagged_mesh(comm, points, cells, cell_groups=(), facet_groups=()):
    """What `stoc.read_mesh` makes of a Gmsh file with these named groups.

    A group is a predicate on midpoints. The first that holds names a cell or a boundary facet.
    """
    dim = cells.shape[1] - 1
    faces = np.vstack([np.delete(np.sort(cells, axis=1), i, axis=1) for i in range(dim + 1)])
    faces, counts = np.unique(faces, axis=0, return_counts=True)
    blocks, tags, names = [], [], {}
    for elements, groups in ((cells, dict(cell_groups)), (faces[counts == 1], dict(facet_groups))):
        midpoints, values = points[elements].mean(axis=1).T, np.zeros(len(elements), dtype=int)
        for name, holds in groups.items():
            names[name] = [len(names) + 1, elements.shape[1] - 1]
            values[(values == 0) & holds(midpoints)] = len(names)
        blocks.append(({2: "line", 3: "triangle", 4: "tetra"}[elements.shape[1]], elements))
        tags.append(values)
    data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
    with TemporaryDirectory() as folder:
        path = Path(folder) / "mesh.msh"
        if comm.rank == 0:
            padded = np.pad(points, ((0, 0), (0, 3 - dim)))
            meshio.Mesh(padded, blocks, cell_data=data, field_data=names).write(path, "gmsh22")
        return stoc.read_mesh(path, comm)


def unit_square(comm, size):
    """An unstructured mesh of the unit square, with `size` edges on each side."""
    return tagged_mesh(comm, *rectangle(1, 1, 1 / size)).mesh
