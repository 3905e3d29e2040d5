"""XDMF files, with their arrays from h5py and their cell types from meshio.

meshio's own reader takes a single grid, no colon in a path, and no point element among others.
DOLFINx and FEniCS write each set of tags as a further grid on the first one's points.
"""

import re
from collections.abc import Collection
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np
from meshio._common import num_nodes_per_cell
from meshio.xdmf.common import xdmf_idx_to_meshio_type, xdmf_to_meshio_type

from stoc_dolfinx._meshes.contents import Block, Contents, Unreadable, decoded

_TYPES = {name.lower(): kind for name, kind in xdmf_to_meshio_type.items()}
_TYPES |= {"tri_6": "triangle6", "tet_10": "tetra10", "edge_3": "line3"}
# In a mixed topology, these types are followed by their number of nodes.
_COUNTED = {1: "vertex", 2: "line"}


def read_xdmf(path: Path, wanted: Collection[str]) -> Contents:
    """The first mesh in the file, with one array of tags in each dimension."""
    notes: list[str] = []
    text = re.sub(r"<\?xml.*?\?>", "", decoded(path.read_bytes(), notes), count=1, flags=re.DOTALL)
    grids = ElementTree.fromstring(text.strip()).findall(".//Grid[Topology]")
    points = [_points(grid, path) for grid in grids]
    if (first := next((i for i, own in enumerate(points) if own is not None), None)) is None:
        raise Unreadable("it has no grid with a topology and a geometry")
    contents = Contents(np.asarray(points[first]), notes=notes)
    contents.blocks = [block for block, _ in _elements(grids[first], path)]
    dim = max(block.dim for block in contents.blocks)
    known = {frozenset(row) for b in contents.blocks if len(grids) > 1 for row in b.nodes.tolist()}
    arrays, others = [], list[str]()
    for grid, own in zip(grids, points, strict=True):
        if grid.find("Time") is not None and grid is not grids[first]:
            continue
        name, elements = grid.get("Name", ""), _elements(grid, path)
        pointer = "".join(item.get("xpointer", "") for item in grid)
        pointer += "".join(item.text or "" for item in grid.findall("Geometry"))
        is_new = grid is not grids[first] and (
            (own is not None and not np.array_equal(own, contents.points))
            or any(re.search(rf"@Name=['\"]{re.escape(other)}['\"]", pointer) for other in others)
            or any(
                block.dim >= dim and not known.issuperset(map(frozenset, block.nodes.tolist()))
                for block, _ in elements
            )
        )
        if is_new:
            others.append(name)
            continue
        for attribute in grid.findall("Attribute[@Center='Cell']"):
            values = _array(attribute, path)
            arrays += [(attribute.get("Name", name), b, values[rows]) for b, rows in elements]
    if others:
        notes.append(f"it holds more than one mesh. The first is read, and not the grids {others}")
    contents.tag_by_arrays(arrays, wanted)
    return contents


def _points(grid: ElementTree.Element, path: Path) -> np.ndarray | None:
    geometry = grid.find("Geometry[DataItem]")
    if geometry is None:
        return None
    kind = geometry.get("GeometryType") or geometry.get("Type") or "XYZ"
    if kind.upper() not in ("X", "XY", "XYZ"):
        raise Unreadable(f"its geometry type {kind} is not supported; save it as XYZ")
    return _array(geometry, path).reshape(-1, len(kind))


def _array(parent: ElementTree.Element, path: Path) -> np.ndarray:
    if (item := parent.find("DataItem")) is None:
        raise Unreadable(f"it is damaged: a {parent.tag} has no DataItem")
    text, storage = (item.text or "").strip(), item.get("Format", "XML")
    shape = [int(size) for size in item.get("Dimensions", "-1").split()]
    if storage == "HDF":
        name, _, dataset = text.rpartition(":")
        with h5py.File(path.parent / name, "r", locking=False) as file:
            return file[dataset][()]
    if storage == "XML":
        return np.array(text.split(), dtype=np.float64).reshape(shape)
    kind = (item.get("NumberType") or item.get("DataType") or "Float")[0].lower()
    return np.fromfile(path.parent / text, kind + item.get("Precision", "4")).reshape(shape)


def _elements(grid: ElementTree.Element, path: Path) -> list[tuple[Block, np.ndarray]]:
    """Each block, with its rows among the grid's elements."""
    topology = grid.findall("Topology")[0]
    kind = (topology.get("TopologyType") or topology.get("Type") or "").lower()
    data = _array(topology, path).astype(np.int64).ravel()
    if kind != "mixed":
        if kind not in _TYPES:
            raise Unreadable(f"its topology type {kind} is not supported")
        nodes = data.reshape(-1, num_nodes_per_cell[_TYPES[kind]])
        return [(Block.of(_TYPES[kind], nodes), np.arange(len(nodes)))]
    found: dict[str, list[tuple[int, int]]] = {}
    at, row, words = 0, 0, data.tolist()
    while at < len(words):
        kind = _COUNTED.get(words[at]) or xdmf_idx_to_meshio_type[words[at]]
        at += 1 + (words[at] in _COUNTED)
        found.setdefault(kind, []).append((row, at))
        at, row = at + num_nodes_per_cell[kind], row + 1
    return [
        (Block.of(kind, data[starts[:, None] + np.arange(num_nodes_per_cell[kind])]), rows)
        for kind, (rows, starts) in ((kind, np.transpose(pairs)) for kind, pairs in found.items())
    ]
