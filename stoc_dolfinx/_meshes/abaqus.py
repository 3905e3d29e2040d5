"""Abaqus input files, whose nodes and elements meshio reads from a tidied copy.

meshio knows no heat transfer elements, parts or surfaces, and keeps only one block of nodes.
"""

import io
import re
from collections.abc import Collection, Iterator
from pathlib import Path

import meshio
import numpy as np
from meshio._common import num_nodes_per_cell
from meshio.abaqus._abaqus import abaqus_to_meshio_type
from scipy.spatial.transform import Rotation

from stoc_dolfinx._meshes.contents import FACES, Block, Contents, Unreadable, decoded

# Abaqus' types without their variant letters, and a type with the same nodes that meshio knows.
_SOLID = re.compile(r"[DA]?C+3D(\d+)[A-Z]*")
_PLANE = re.compile(r"(?:[DA]?C+(?:2D|AX|PS|PEG?|GAX)|D?S|M3D|R3D|STRI)(\d)[A-Z0-9]*")
_LINE = re.compile(r"(?:DC+1D|T[23]D|D?SAX)(\d)[A-Z]*")
_PLANE_TYPES = {"3": "CPS3", "4": "CPS4", "6": "CPE6", "8": "S8R", "9": "S9R5"}

Card = tuple[str, dict[str, str], list[str]]


def read_abaqus(path: Path, wanted: Collection[str]) -> Contents:
    """The one part of a file, with its element sets, node sets and surfaces as groups."""
    notes: list[str] = []
    cards = list(_cards(path, notes))
    for keyword in ("PART", "INSTANCE"):
        if sum(card[0] == keyword for card in cards) > 1:
            raise Unreadable(f"it has several {keyword.lower()}s; merge them into one part")
    if ties := sorted({card[0] for card in cards} & {"TIE", "CONTACT PAIR", "EQUATION", "MPC"}):
        notes.append(f"its constraints {ties} are not read, so they pass no heat")
    nodes = [line for keyword, _, lines in cards if keyword == "NODE" for line in lines]
    text = ["*NODE", *(",".join([*_words([line]), "0", "0"][:4]) for line in nodes)]
    members: dict[tuple[str, str], list[int]] = {}
    spelling: dict[str, str] = {}
    numbers = []
    for keyword, options, lines in cards:
        kind, found = {"NODE": "NSET", "ELEMENT": "ELSET"}.get(keyword, keyword), []
        if keyword == "ELEMENT":
            known, count = _known_type(options.get("TYPE", "").upper())
            table = np.array(_words(lines), dtype=np.int64).reshape(-1, count + 1)
            corners = num_nodes_per_cell[abaqus_to_meshio_type[known]]
            # A pyramid travels as a wedge that repeats its tip.
            table = table[:, np.minimum(np.arange(corners + 1), count)]
            text += [f"*ELEMENT, TYPE={known}", *(",".join(map(str, row)) for row in table)]
            numbers.append(found := table[:, 0].tolist())
        elif keyword == "NODE":
            found = [int(_words([line])[0]) for line in lines]
        elif keyword in ("NSET", "ELSET"):
            found = _members(kind, "GENERATE" in options, lines, members)
        if found and (name := options.get(kind)):
            members.setdefault((kind, name.upper()), []).extend(found)
            if "INTERNAL" not in options:
                spelling.setdefault(name.upper(), name)
    if not numbers:
        raise Unreadable("it has no *ELEMENT card")
    mesh = meshio.abaqus._abaqus.read_buffer(io.StringIO("\n".join(text) + "\n"))
    contents = Contents(_placed(mesh.points, cards), notes=notes)
    contents.blocks = [_block(cells.type, cells.data) for cells in mesh.cells]

    def elements(listed: list[int]) -> Iterator[Block]:
        pairs = zip(contents.blocks, numbers, strict=True)
        return (block[np.isin(own, listed)] for block, own in pairs)

    labels = [int(_words([line])[0]) for line in nodes]
    for (kind, key), listed in members.items():
        if key in spelling and kind == "NSET":
            contents.node_sets[spelling[key]] = np.flatnonzero(np.isin(labels, listed))
        elif key in spelling:
            for block in elements(listed):
                contents.group(spelling[key], block)
    for keyword, options, lines in cards:
        for line in lines if keyword == "SURFACE" else ():
            if side := re.fullmatch(r"[SE](\d)", _words([line])[-1].upper()):
                for block in elements(_members("ELSET", False, _words([line])[:1], members)):
                    for corners in FACES[block.shape][int(side[1]) - 1 : int(side[1])]:
                        contents.group(options["NAME"], block.face(corners))
    return contents


def _cards(path: Path, notes: list[str]) -> Iterator[Card]:
    """Each keyword with its options and its lines of data."""
    text = re.sub(r"(?m)^\s*\*\*.*", "", "\n".join(decoded(path.read_bytes(), notes).splitlines()))
    for card in re.split(r"(?m)^\s*\*", text)[1:]:
        head, *lines = filter(None, map(str.strip, card.splitlines()))
        while head.endswith(",") and lines and "=" in lines[0]:
            head += lines.pop(0)
        keyword, *pairs = (part.partition("=") for part in head.split(","))
        options = {name.strip().upper(): value.strip().strip('"') for name, _, value in pairs}
        if (name := " ".join(keyword[0].upper().split())) == "INCLUDE":
            yield from _cards(path.parent / options["INPUT"], notes)
        elif "INPUT" in options and name in ("NODE", "ELEMENT"):
            data = decoded((path.parent / options["INPUT"]).read_bytes(), notes)
            yield name, options, list(filter(None, map(str.strip, data.splitlines())))
        else:
            yield name, options, lines


def _words(lines: list[str]) -> list[str]:
    return [word.strip().strip('"') for word in ",".join(lines).split(",") if word.strip()]


def _known_type(name: str) -> tuple[str, int]:
    """A type that meshio reads, with the same first nodes, and the number of nodes of `name`."""
    if found := _SOLID.fullmatch(name):
        known = {"5": "C3D6", "15": "C3D6"}.get(found[1], f"C3D{found[1]}")
    elif found := _PLANE.fullmatch(name.replace("STRI65", "STRI6")):
        known = _PLANE_TYPES.get(found[1], name)
    elif found := _LINE.fullmatch(name):
        known = "T3D2"
        if found[1] != "2":
            raise Unreadable(f"its element type {name} is not supported; use linear lines")
    else:
        known = name
    if known not in abaqus_to_meshio_type:
        raise Unreadable(f"its element type {name!r} is not supported")
    return known, int(found[1]) if found else num_nodes_per_cell[abaqus_to_meshio_type[known]]


def _block(kind: str, nodes: np.ndarray) -> Block:
    if kind == "wedge" and (nodes[:, 4] == nodes[:, 5]).all():
        return Block.of("pyramid", nodes[:, :5])
    return Block.of(kind, nodes)


def _members(
    kind: str, generate: bool, lines: list[str], known: dict[tuple[str, str], list[int]]
) -> list[int]:
    if generate:
        ranges = [[*map(int, _words([line])), 1] for line in lines]
        return [n for first, last, step, *_ in ranges for n in range(first, last + 1, step)]
    listed = []
    for word in _words(lines):
        name = (word if (kind, word.upper()) in known else word.rpartition(".")[2]).upper()
        listed += [int(name)] if name.isdigit() else known[kind, name]
    return listed


def _placed(points: np.ndarray, cards: list[Card]) -> np.ndarray:
    """The points, moved and turned as their instance is."""
    for line in [line for keyword, _, lines in cards if keyword == "INSTANCE" for line in lines]:
        values = np.array(_words([line]), dtype=float)
        if len(values) < 7:
            points = points + np.append(values, [0.0, 0.0])[:3]
        else:
            axis = (values[3:6] - values[:3]) / np.linalg.norm(values[3:6] - values[:3])
            turn = Rotation.from_rotvec(values[6] * axis, degrees=True)
            points = turn.apply(points - values[:3]) + values[:3]
    return points
