"""XDMF files, read by meshio one grid at a time.

DOLFINx writes each set of tags as a further grid on the first one's points, and meshio reads only
files with a single grid.
"""

from pathlib import Path
from tempfile import TemporaryDirectory
from xml.etree import ElementTree

import meshio
import numpy as np

from stoc_dolfinx._meshes.contents import Block, Contents

_SPELLING = {"PolyLine": "Polyline", "PolyVertex": "Polyvertex"}


def read_xdmf(path: Path) -> Contents:
    """The first mesh in the file, with the first set of tags in each dimension."""
    root = ElementTree.parse(path).getroot()
    for item in root.iter("DataItem"):
        if item.get("Format") in ("HDF", "Binary"):
            item.text = f"{path.resolve().parent}/{(item.text or '').strip()}"
        if "NumberType" in item.attrib and item.get("Format") == "XML":
            item.attrib.setdefault("Precision", "8")
    grids = [grid for grid in root.findall("Domain/Grid") if grid.find("Topology") is not None]
    if not grids or (geometry := grids[0].find("Geometry")) is None:
        raise ValueError("it has no grid with a topology and a geometry")
    for item in geometry:
        item.attrib.setdefault("Precision", "8")
    blocks, tagged = [], set()
    for grid in [grids[0], *(grid for grid in grids[1:] if grid.find("Geometry") is None)]:
        mesh = _read_grid(grid, geometry)
        values = _tags(mesh)
        for i, cells in enumerate(mesh.cells):
            tags = None if values is None or cells.dim in tagged else values[i].ravel().astype(int)
            blocks.append(Block(cells.type, cells.dim, cells.data.astype(np.int64), tags))
        tagged |= {block.dim for block in blocks if block.tags is not None}
    return Contents(mesh.points, blocks)


def _read_grid(grid: ElementTree.Element, geometry: ElementTree.Element) -> meshio.Mesh:
    root = ElementTree.Element("Xdmf", Version="3.0")
    single = ElementTree.SubElement(ElementTree.SubElement(root, "Domain"), "Grid")
    for topology in grid.findall("Topology"):
        kind = topology.get("TopologyType", "")
        if kind in _SPELLING:
            topology.set("TopologyType", _SPELLING[kind])
    single.extend([geometry, *grid.findall("Topology"), *grid.findall("Attribute[@Center='Cell']")])
    with TemporaryDirectory() as folder:
        ElementTree.ElementTree(root).write(Path(folder) / "grid.xdmf", encoding="utf-8")
        return meshio.xdmf.read(Path(folder) / "grid.xdmf")


def _tags(mesh: meshio.Mesh) -> list[np.ndarray] | None:
    """The first cell data that hold one whole number per cell, Gmsh's physical tags preferred."""
    for name in sorted(mesh.cell_data, key=lambda name: name != "gmsh:physical"):
        values = mesh.cell_data[name]
        if name != "gmsh:geometrical" and all(
            v.size == len(v) and not (v % 1).any() for v in values
        ):
            return values
    return None
