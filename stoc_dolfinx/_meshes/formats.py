"""The readers by file suffix, and those that need little more than meshio."""

import codecs
import re
import shutil
from collections.abc import Callable, Collection
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import h5py
import meshio
import numpy as np

from stoc_dolfinx._meshes.abaqus import read_abaqus
from stoc_dolfinx._meshes.contents import (
    FACES,
    Block,
    Contents,
    Unreadable,
    decoded,
    is_wide_text,
    tidy_lines,
)
from stoc_dolfinx._meshes.gmsh import read_gmsh
from stoc_dolfinx._meshes.xdmf import read_xdmf

# Exodus' sides, as positions in `FACES`.
_EXODUS_SIDES = {
    "tetra": (1, 2, 3, 0),
    "pyramid": (1, 2, 3, 4, 0),
    "wedge": (2, 3, 4, 0, 1),
    "hexahedron": (2, 3, 4, 5, 0, 1),
}


def _contents(mesh: meshio.Mesh, wanted: Collection[str]) -> Contents:
    contents = Contents(np.asarray(mesh.points), [Block.of(c.type, c.data) for c in mesh.cells])
    arrays = [
        (name, block, values)
        for name, parts in mesh.cell_data.items()
        for block, values in zip(contents.blocks, parts, strict=True)
    ]
    contents.tag_by_arrays(arrays, wanted)
    contents.node_sets = {name: np.asarray(nodes) for name, nodes in mesh.point_sets.items()}
    return contents


def _from_copy(read: Callable[[str], meshio.Mesh], data: bytes) -> meshio.Mesh:
    with TemporaryDirectory() as folder:
        (copy := Path(folder) / "mesh").write_bytes(data)
        return read(str(copy))


def _xml(read: Callable[[str], meshio.Mesh]) -> Callable[[Path, Collection[str]], Contents]:
    def reader(path: Path, wanted: Collection[str]) -> Contents:
        data = path.read_bytes().removeprefix(codecs.BOM_UTF8)
        if b'encoding="raw"' not in data:
            data = re.sub(r"<\?xml.*?\?>", "", decoded(data, []), count=1).strip().encode()
        return _contents(_from_copy(read, data), wanted)

    return reader


def _read_vtk(path: Path, wanted: Collection[str]) -> Contents:
    data = path.read_bytes().removeprefix(codecs.BOM_UTF8)
    if is_wide_text(data) or not re.search(rb"\nBINARY\s", data[:1024]):
        # The title is free text, and may be empty.
        version, rest = re.split(r"(?im)^\s*ASCII\s*$", _unix(decoded(data, [])), maxsplit=1)
        data = b"%s\nmesh\nASCII\n" % version.strip().encode().splitlines()[0]
        data += re.sub(rb"[ \t]+", b" ", tidy_lines(_without_metadata(rest).encode()))
    return _contents(_from_copy(meshio.vtk.read, data), wanted)


def _unix(text: str) -> str:
    return "\n".join(text.splitlines())


def _without_metadata(text: str) -> str:
    return re.sub(r"(?s)METADATA\s.*?\n\s*\n", "", text + "\n\n")


def _read_nastran(path: Path, wanted: Collection[str]) -> Contents:
    lines = decoded(path.read_bytes(), []).upper().expandtabs().splitlines()
    text = "\n".join(line.rstrip() for line in lines if line.strip())
    bulk = re.split(r"BEGIN\s+BULK", text)[-1].split("ENDDATA")[0].strip("\n")
    data = f"BEGIN BULK\n{bulk}\nENDDATA\n".encode("ascii", "replace")
    return _contents(_from_copy(meshio.nastran.read, data), wanted)


def _read_med(path: Path, wanted: Collection[str]) -> Contents:
    """Salome's groups are unions of families. meshio fails on a family that is in no group."""
    with TemporaryDirectory() as folder:
        copy = shutil.copyfile(path, Path(folder) / "mesh.med")
        with h5py.File(copy, "r+") as file:
            file.pop("CHA", None)
            paths: list[str] = []
            file.visit(paths.append)
            for name in paths:
                if re.search(r"/(ELEME|NOEUD)/[^/]+$", name) and "GRO" not in file[name]:
                    del file[name]
        mesh = meshio.med.read(copy)
    named = getattr(mesh, "cell_tags", {})
    families = mesh.cell_data.pop("cell_tags") if named else []
    contents = _contents(mesh, wanted)
    for block, family in zip(contents.blocks, families, strict=False):
        for number, names in named.items():
            for name in names:
                contents.group(_med_name(name), block[family == number])
    for number, names in getattr(mesh, "point_tags", {}).items():
        nodes = np.flatnonzero(mesh.point_data["point_tags"] == number)
        for name in map(_med_name, names):
            contents.node_sets[name] = np.append(nodes, contents.node_sets.get(name, nodes[:0]))
    return contents


def _med_name(name: str) -> str:
    return name.strip("\0 ")


def _read_exodus(path: Path, wanted: Collection[str]) -> Contents:
    """meshio leaves out the numbers and names of the blocks, and the side sets."""
    import netCDF4

    mesh = meshio.exodus.read(path)
    mesh.cell_data = {name: parts for name, parts in mesh.cell_data.items() if name in wanted}
    contents = _contents(mesh, wanted)
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        variables = file.variables

        def labelled(kind: str, index: int, dim: int) -> int:
            tag = int(variables[f"{kind}_prop1"][index]) if f"{kind}_prop1" in variables else index
            if f"{kind}_names" in variables:
                letters = variables[f"{kind}_names"][index].tobytes().partition(b"\0")[0]
                if name := decoded(letters, contents.notes).strip():
                    contents.names.setdefault(dim, {})[name] = tag
            return tag

        indices = [int(name[7:]) - 1 for name in variables if name.startswith("connect")]
        for index, block in zip(indices, contents.blocks, strict=True):
            if not contents.arrays:
                contents.group(labelled("eb", index, block.dim), block)
        starts = np.cumsum([1, *(len(block.nodes) for block in contents.blocks)])
        for number in [name[7:] for name in variables if name.startswith("elem_ss")]:
            elements, sides = (variables[f"{kind}_ss{number}"][:] for kind in ("elem", "side"))
            for block, start, stop in zip(contents.blocks, starts, starts[1:], strict=False):
                own = (start <= elements) & (elements < stop)
                for side in np.unique(sides[own]).tolist():
                    face = FACES[block.shape][_EXODUS_SIDES.get(block.shape, range(4))[side - 1]]
                    facets = block[elements[own & (sides == side)] - start].face(face)
                    contents.group(labelled("ss", int(number) - 1, facets.dim), facets)
    contents.node_sets.pop("", None)
    return contents


_READERS: dict[str, Any] = {
    ".msh .msh2": read_gmsh,
    ".xdmf .xmf": read_xdmf,
    ".inp": read_abaqus,
    ".med": _read_med,
    ".vtu": _xml(meshio.vtu.read),
    ".vtk": _read_vtk,
    ".xml": _xml(meshio.dolfin.read),
    ".e .exo .ex2 .g": _read_exodus,
    ".bdf .nas .fem": _read_nastran,
}


def read_file(path: Path, wanted: Collection[str]) -> Contents:
    """The contents of a mesh file, with the tags from the `wanted` arrays if it has several."""
    for suffixes, reader in _READERS.items():
        if path.suffix.lower() in suffixes.split():
            return reader(path, wanted)
    raise Unreadable(f"its name must end in one of {' '.join(_READERS)}")
