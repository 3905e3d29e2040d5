"""Gmsh files, read by meshio from a tidied copy.

meshio stumbles over Windows line ends and code pages, and over entities in no or several physical
groups. So the names and the entities are taken out of the copy, and read apart.
"""

import codecs
import re
import unicodedata
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import meshio
import numpy as np
from meshio.gmsh._gmsh41 import _read_entities

from stoc_dolfinx._meshes.contents import Block, Contents

_HEADER = re.compile(rb"\$MeshFormat\s+(\S+)\s+([01])\s+(\d+)")
_NAME = re.compile(r'^\s*(\d+)\s+(-?\d+)\s+"(.*)"\s*$', re.MULTILINE)


def read_gmsh(path: Path) -> Contents:
    """The contents of a file of version 2.2 or 4.1, as text or binary."""
    data = path.read_bytes().removeprefix(codecs.BOM_UTF8)
    if data[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        data = data.decode("utf-16").encode()
    if (header := _HEADER.search(data[:4096])) is None:
        raise ValueError("it has no $MeshFormat section, so it is not a Gmsh mesh")
    version, is_text = header[1].decode(), header[2] == b"0"
    if not version.startswith("2") and version != "4.1":
        raise ValueError(f"it has Gmsh format {version}; save it as 2.2 or 4.1")
    data = data[header.start() :]
    if is_text:
        data = b"\n".join(filter(None, map(bytes.strip, data.splitlines()))) + b"\n"
    for section in (b"Nodes", b"Elements"):
        if b"$End" + section not in data:
            raise ValueError(f"it is truncated, or has no mesh: $End{section.decode()} is missing")
    if b"$PartitionedEntities" in data:
        raise ValueError("it is partitioned; save it whole, and DOLFINx will partition it")
    data, names = _without(data, b"PhysicalNames")
    data, entities = _without(data, b"Entities")

    with TemporaryDirectory() as folder:
        copy = Path(folder) / "mesh.msh"
        copy.write_bytes(data)
        mesh = meshio.gmsh.read(copy)
        groups = None
        if entities:
            copy.write_bytes(entities)
            with copy.open("rb") as file:
                groups = _read_entities(file, is_text, int(header[3]))[0]

    blocks = []
    for i, cells in enumerate(mesh.cells):
        choices: list[np.ndarray] = []
        if groups is not None and len(cells):
            entity = mesh.cell_data["gmsh:geometrical"][i][0]
            choices = [np.full(len(cells), abs(tag)) for tag in groups[cells.dim].get(entity, [])]
        elif "gmsh:physical" in mesh.cell_data:
            choices = [mesh.cell_data["gmsh:physical"][i]]
        blocks.append(Block(cells.type, cells.dim, cells.data, None))
        for tags in choices:
            # Gmsh marks an element outside all groups with 0.
            blocks.append(Block(cells.type, cells.dim, cells.data[tags != 0], tags[tags != 0]))
    return Contents(mesh.points, blocks, _names(names))


def _without(data: bytes, section: bytes) -> tuple[bytes, bytes]:
    """The file without a section, and the section from below its first line."""
    found = re.search(rb"\$%s\r?\n(.*?\$End%s\r?\n)" % (section, section), data, re.DOTALL)
    return (data, b"") if found is None else (data[: found.start()] + data[found.end() :], found[1])


def _names(section: bytes) -> dict[int, dict[str, int]]:
    try:
        text = section.decode()
    except UnicodeDecodeError:
        text = section.decode("cp1252", errors="replace")
        warnings.warn("the physical names are not UTF-8; read as Windows-1252", stacklevel=2)
    names: dict[int, dict[str, int]] = {}
    for dim, tag, name in _NAME.findall(unicodedata.normalize("NFC", text)):
        if names.setdefault(int(dim), {}).setdefault(name, int(tag)) != int(tag):
            raise ValueError(f"two physical groups of dimension {dim} are named {name!r}")
    return names
