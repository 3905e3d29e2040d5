"""What a mesh file holds, in a form that is the same for all formats."""

from __future__ import annotations

import codecs
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

# By meshio's name without its node count: the dimension, and the vertices.
SHAPES = {
    "vertex": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "tetra": (3, 4),
    "pyramid": (3, 5),
    "wedge": (3, 6),
    "hexahedron": (3, 8),
}
# The facets in the order of VTK's vertices, as Abaqus numbers them.
FACES: dict[str, list[tuple[int, ...]]] = {
    "line": [(0,), (1,)],
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quad": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "tetra": [(0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)],
    "pyramid": [(0, 1, 2, 3), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)],
    "wedge": [(0, 1, 2), (3, 5, 4), (0, 3, 4, 1), (1, 4, 5, 2), (2, 5, 3, 0)],
    "hexahedron": [
        (0, 1, 2, 3),
        (4, 7, 6, 5),
        (0, 4, 5, 1),
        (1, 5, 6, 2),
        (2, 6, 7, 3),
        (3, 7, 4, 0),
    ],
}
# Arrays that converters add, and those that they mean as tags.
_NO_TAGS = ("gmsh:geometrical", "vtkOriginalCellIds", "vtkGhostType", "GlobalElementId")
_MEANT_AS_TAGS = ("gmsh:physical", "name_to_read")


class Unreadable(ValueError):
    """Why a file gives no mesh, as a clause."""


@dataclass(frozen=True)
class Block:
    """Elements of one shape, with their nodes in VTK's order."""

    shape: str
    nodes: np.ndarray

    @classmethod
    def of(cls, kind: str, nodes: Any) -> Block:
        """From meshio's name of a type."""
        if (shape := kind.rstrip("0123456789")) not in SHAPES:
            raise Unreadable(f"its cell type {kind} is none of {', '.join(SHAPES)}")
        return cls(shape, np.asarray(nodes, dtype=np.int64))

    @property
    def dim(self) -> int:
        """The topological dimension."""
        return SHAPES[self.shape][0]

    @property
    def vertices(self) -> np.ndarray:
        """The nodes at the corners."""
        return self.nodes[:, : SHAPES[self.shape][1]]

    def __getitem__(self, rows: Any) -> Block:
        return Block(self.shape, self.nodes[rows])

    def face(self, corners: tuple[int, ...]) -> Block:
        """One facet of each element."""
        shape = ("vertex", "line", "triangle", "quad")[len(corners) - 1]
        return Block(shape, self.nodes[:, corners])


@dataclass
class Contents:
    """Points, elements of all dimensions, and their groups.

    Attributes:
        groups: The elements under each dimension and tag. A set without a number has its name.
        names: For each dimension, the tags of the names.
        node_sets: Named nodes, which stand for the exterior facets that they span.
        notes: What the user should be warned of.
        arrays: The names of the arrays that could serve as tags.
    """

    points: np.ndarray
    blocks: list[Block] = field(default_factory=list)
    groups: dict[tuple[int, int | str], list[Block]] = field(default_factory=dict)
    names: dict[int, dict[str, int]] = field(default_factory=dict)
    node_sets: dict[str, np.ndarray] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    arrays: list[str] = field(default_factory=list)

    def group(self, tag: int | str, block: Block) -> None:
        """Put elements under a tag or a name."""
        if len(block.nodes):
            self.groups.setdefault((block.dim, tag), []).append(block)

    def tag(self, block: Block, values: np.ndarray) -> None:
        """Put each element under its own tag."""
        for tag in np.unique(values).tolist():
            self.group(int(tag), block[values == tag])

    def tag_by_arrays(
        self, arrays: Iterable[tuple[str, Block, Any]], wanted: Collection[str]
    ) -> None:
        """In each dimension, take the tags from one of the arrays of whole numbers."""
        found: dict[int, dict[str, list[tuple[Block, np.ndarray]]]] = {}
        listed = [(name, block, np.asarray(values)) for name, block, values in arrays]
        unfit = {n for n, block, v in listed if v.size != len(block.nodes) or (v % 1).any()}
        for name, block, values in listed:
            if name in wanted and name in unfit:
                raise Unreadable(f"tags: its array {name!r} is not one whole number per element")
            if name in wanted or name not in (*unfit, *_NO_TAGS):
                found.setdefault(block.dim, {}).setdefault(name, []).append((block, values.ravel()))
                self.arrays.append(name)
        for dim, candidates in found.items():
            chosen = _first_choice(candidates, wanted) or list(candidates)
            if len(chosen) > 1:
                self.notes.append(
                    f"it has the arrays {chosen} on elements of dimension {dim}, and "
                    f"{chosen[0]!r} is taken as the tags. Name the one you mean in tags="
                )
            for block, values in candidates[chosen[0]]:
                self.tag(block, values)


def _first_choice(candidates: Mapping[str, Any], wanted: Collection[str]) -> list[str]:
    return [name for name in (*wanted, *_MEANT_AS_TAGS) if name in candidates][:1]


def decoded(data: bytes, notes: list[str]) -> str:
    """Text in UTF-8, in UTF-16 or UTF-32 with its mark, or else in Windows' code page."""
    marks = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32"}
    marks |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
    encoding = next((name for mark, name in marks.items() if data.startswith(mark)), "utf-8-sig")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
        notes.append("its names are not UTF-8, and are read as Windows-1252")
    return unicodedata.normalize("NFC", text).rstrip("\x1a")


def is_wide_text(data: bytes) -> bool:
    """Whether the bytes start with the mark of UTF-16 or UTF-32."""
    return data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE))


def tidy_lines(data: bytes) -> bytes:
    """Text with Unix line ends, and without blank lines or space around a line."""
    return b"\n".join(filter(None, map(bytes.strip, data.splitlines()))) + b"\n"
