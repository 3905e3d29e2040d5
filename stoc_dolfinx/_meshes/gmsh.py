"""Gmsh files, whose nodes and elements meshio reads from a tidied copy.

meshio stumbles over Windows line ends and code pages, parametric nodes, views, and entities in no
or several physical groups. So the copy holds nothing else, and the groups are read apart.
"""

import codecs
import re
from collections.abc import Collection
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import meshio
import numpy as np
from meshio.gmsh import _gmsh40, _gmsh41

from stoc_dolfinx._meshes.contents import (
    Block,
    Contents,
    Unreadable,
    decoded,
    is_wide_text,
    tidy_lines,
)

_HEADER = re.compile(rb"\$MeshFormat\s+(\S+)\s+([01])\s+(\d+)")
_NAME = re.compile(r'^\s*(\d+)\s+(-?\d+)\s+"(.*)"\s*$', re.MULTILINE)


def read_gmsh(path: Path, wanted: Collection[str]) -> Contents:
    """The contents of a file of version 2 or 4, as text or binary."""
    data, notes = path.read_bytes().removeprefix(codecs.BOM_UTF8), list[str]()
    if is_wide_text(data):
        data = decoded(data, notes).encode()
    if (header := _HEADER.search(data)) is None:
        raise Unreadable("it has no $MeshFormat section, so it is not a Gmsh mesh of format 2 or 4")
    version, is_text, size = float(header[1]), header[2] == b"0", int(header[3])
    if not (2 <= version < 3 or version in (4, 4.1)):
        raise Unreadable(f"it has Gmsh format {version}; save it as 2.2 or 4.1")
    data = tidy_lines(data) if is_text else data
    if _section(data, "PartitionedEntities"):
        raise Unreadable("it is partitioned; save it whole, and DOLFINx will partition it")
    nodes = _section(data, "Nodes") or _section(data, "ParametricNodes")
    elements, entities = _section(data, "Elements"), _section(data, "Entities")
    for name, section in (("Nodes", nodes), ("Elements", elements)):
        if not section:
            raise Unreadable(f"it is truncated, or has no mesh: $End{name} is missing")
    if is_text:
        _require_lines("Elements", elements, version)
        _require_lines("Nodes", nodes, version)
        nodes = _plain_text_nodes(nodes, version)
    elif version == 4.1:
        nodes = _plain_binary_nodes(nodes, size)
    elif not _section(data, "Nodes"):
        raise Unreadable("it has binary parametric nodes of format 2; save it as 4.1")
    start = b"%.1f %d %d\n" % (version, not is_text, size)
    start += b"" if is_text else np.int32(1).tobytes() + b"\n"

    with TemporaryDirectory() as folder:
        copy, parts = Path(folder) / "mesh.msh", {b"MeshFormat": start, b"Nodes": nodes}
        parts[b"Elements"] = elements
        copy.write_bytes(b"".join(b"$%s\n%s$End%s\n" % (n, body, n) for n, body in parts.items()))
        mesh, groups = meshio.gmsh.read(copy), None
        if entities:
            copy.write_bytes(entities + b"$EndEntities\n")
            with copy.open("rb") as file:
                groups = _groups_of_entities(file, version, is_text, size)

    contents = Contents(mesh.points, names=_names(data, notes), notes=notes)
    for i, cells in enumerate(mesh.cells):
        contents.blocks.append(block := Block.of(cells.type, cells.data))
        if groups is not None and len(cells):
            for tag in groups[block.dim].get(mesh.cell_data["gmsh:geometrical"][i][0], []):
                contents.group(abs(int(tag)), block)
        elif "gmsh:physical" in mesh.cell_data:
            # Gmsh marks an element outside all groups with 0.
            tags = mesh.cell_data["gmsh:physical"][i]
            contents.tag(block[tags != 0], tags[tags != 0])
    _note_what_is_lost(contents, groups, _section(data, "Periodic"))
    return contents


def _section(data: bytes, name: str) -> bytes:
    """What stands between a section's first and last line, or nothing."""
    start = re.search(rb"\$%s\r?\n" % name.encode(), data)
    end = -1 if start is None else data.find(b"$End" + name.encode(), start.end())
    return b"" if start is None or end < 0 else data[start.end() : end]


def _groups_of_entities(file: Any, version: float, is_text: bool, size: int) -> Any:
    if version == 4:
        return _gmsh40._read_entities(file, is_text)
    return _gmsh41._read_entities(file, is_text, size)[0]


def _require_lines(name: str, section: bytes, version: float) -> None:
    """NumPy only warns when it reads fewer numbers than it should."""
    counts = [int(word) for word in section[: section.index(b"\n")].split()]
    lines_each = 2 if (name, version) == ("Nodes", 4.1) else 1
    expected = 1 + counts[0] + (lines_each * counts[1] if version >= 4 else 0)
    if (lines := section.count(b"\n")) != expected:
        raise Unreadable(f"it is damaged: ${name} announces {expected} lines, and has {lines}")


def _plain_text_nodes(section: bytes, version: float) -> bytes:
    """The nodes without their parametric coordinates."""
    lines = section.splitlines()

    def cut(start: int, count: int, words: int) -> None:
        part = lines[start : start + count]
        lines[start : start + count] = [b" ".join(line.split()[:words]) for line in part]

    if version < 4 and len(lines) > 1 and len(lines[1].split()) > 4:
        cut(1, len(lines), 4)
    at = 1
    while version >= 4 and at < len(lines):
        *entity, parametric, count = lines[at].split()
        lines[at] = b" ".join([*entity, b"0", count])
        at += 1 + int(count) * (version > 4)
        if int(parametric):
            cut(at, int(count), 3 if version > 4 else 4)
        at += int(count)
    return b"\n".join(lines) + b"\n"


def _plain_binary_nodes(section: bytes, size: int) -> bytes:
    at, parts = 4 * size, [section[: 4 * size]]
    for _ in range(int(np.frombuffer(section, f"u{size}", 1)[0])):
        dim, entity, parametric = np.frombuffer(section, "i4", 3, at).tolist()
        count, width = int(np.frombuffer(section, f"u{size}", 1, at + 12)[0]), 3 + dim * parametric
        start = at + 12 + size * (count + 1)
        points = np.frombuffer(section, "f8", count * width, start).reshape(count, width)
        parts += [np.array([dim, entity, 0], "i4").tobytes(), section[at + 12 : start]]
        parts.append(points[:, :3].tobytes())
        at = start + points.nbytes
    return b"".join(parts) + b"\n"


def _names(data: bytes, notes: list[str]) -> dict[int, dict[str, int]]:
    names: dict[int, dict[str, int]] = {}
    for dim, tag, name in _NAME.findall(decoded(_section(data, "PhysicalNames"), notes)):
        if names.setdefault(int(dim), {}).setdefault(name, int(tag)) != int(tag):
            raise Unreadable(f"two physical groups of dimension {dim} are named {name!r}")
    return names


def _note_what_is_lost(contents: Contents, groups: Any, periodic: bytes) -> None:
    """Once a model has physical groups, Gmsh saves only the elements that are in one."""
    dim = max((block.dim for block in contents.blocks if len(block.nodes)), default=0)
    nouns = ("point", "curve", "surface", "volume")
    drawn = [] if groups is None else [d for d in range(4) if groups[d]]
    if drawn and drawn[-1] > dim > 0:
        contents.notes.append(
            f"its geometry has a {nouns[drawn[-1]]}, but it holds only the elements of "
            f"{nouns[dim]}s, which are taken as the body. If that is not meant, put the "
            f"{nouns[drawn[-1]]} in a physical group, and mesh it"
        )
    elif drawn and any(len(tags) for tags in groups[dim].values()):
        in_groups = sum(len(tags) > 0 for tags in groups[dim].values())
        if in_groups == sum(block.dim == dim for block in contents.blocks) < len(groups[dim]):
            contents.notes.append(
                f"{len(groups[dim]) - in_groups} of its {nouns[dim]}s are in no physical group, "
                "so Gmsh left their elements out. Put them in one if they belong to the body"
            )
    if periodic and periodic.split(maxsplit=1)[:1] != [b"0"] and any(periodic[:4]):
        contents.notes.append(
            "it has a $Periodic section, but periodic conditions are not supported. Those "
            "boundaries are insulated unless a condition covers them"
        )
