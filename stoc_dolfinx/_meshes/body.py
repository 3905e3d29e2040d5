"""From a file's contents to one checked body: its cells, its groups, and what to warn of."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from stoc_dolfinx._meshes.contents import FACES, Block, Contents, Unreadable
from stoc_dolfinx._meshes.simplices import split

# By shape and node count: DOLFINx's cell, and the degree of its geometry.
CELLS = {
    ("line", 2): ("interval", 1),
    ("line", 3): ("interval", 2),
    ("triangle", 3): ("triangle", 1),
    ("triangle", 6): ("triangle", 2),
    ("quad", 4): ("quadrilateral", 1),
    ("quad", 9): ("quadrilateral", 2),
    ("tetra", 4): ("tetrahedron", 1),
    ("tetra", 10): ("tetrahedron", 2),
    ("hexahedron", 8): ("hexahedron", 1),
    ("hexahedron", 27): ("hexahedron", 2),
}
# Points this close, over the size of a facet or of the mesh, touch. Text files round to about it.
_TOUCHING = 1e-5


@dataclass(frozen=True)
class Body:
    """Distinct cells of one type, on the file's points.

    Attributes:
        cell_groups: The numbers of the cells under each tag.
        facet_groups: The `keys` of the facets under each tag.
        links: The most cells that meet at a facet.
    """

    points: np.ndarray
    cells: Block
    cell_groups: dict[int, np.ndarray]
    facet_groups: dict[int, np.ndarray]
    names: dict[int, dict[str, int]]
    links: int
    notes: list[str]


def keys(vertices: np.ndarray) -> np.ndarray:
    """One comparable value per row, whatever the order of its vertices."""
    rows = np.ascontiguousarray(np.sort(vertices, axis=1), dtype=np.int64)
    return rows.view(f"V{8 * rows.shape[1]}").ravel()


def add_facets(contents: Contents, other: Contents) -> None:
    """Take the groups of facets from the second file of a pair, whose points may differ."""
    dim = max(block.dim for block in contents.blocks) - 1
    groups = {key: blocks for key, blocks in other.groups.items() if key[0] == dim}
    if not groups:
        raise Unreadable(f"it has no tagged elements of dimension {dim}")
    ours, theirs = (
        np.pad(c.points, ((0, 0), (0, 3 - c.points.shape[1]))) for c in (contents, other)
    )
    numbers = np.arange(len(theirs))
    if not np.array_equal(ours, theirs):
        gaps, numbers = KDTree(ours).query(theirs)
        used = np.concatenate([b.nodes.ravel() for blocks in groups.values() for b in blocks])
        if (gap := gaps[used].max()) > _TOUCHING * np.ptp(ours, axis=0).max():
            raise Unreadable(f"its points are up to {gap:.3g} away from those of the mesh")
    contents.groups = {key: blocks for key, blocks in contents.groups.items() if key[0] != dim}
    for key, blocks in groups.items():
        contents.groups[key] = [Block(block.shape, numbers[block.nodes]) for block in blocks]
    contents.names[dim] = other.names.get(dim) or contents.names.get(dim, {})
    contents.notes += other.notes
    contents.arrays += other.arrays


def body_of(contents: Contents) -> Body:
    """The elements of the highest dimension. Raises `Unreadable` if they make no mesh."""
    notes, blocks = contents.notes, [block for block in contents.blocks if len(block.nodes)]
    if (dim := max((block.dim for block in blocks), default=0)) == 0:
        raise Unreadable("it has no cells")
    blocks = [block for block in blocks if block.dim == dim]
    used = np.unique(np.concatenate([block.nodes.ravel() for block in blocks]))
    if used[0] < 0 or used[-1] >= len(contents.points):
        raise Unreadable("its cells refer to nodes that it does not have")
    listed, is_split = _one_type(blocks, notes)
    distinct, first = np.unique(keys(listed.vertices), return_index=True)
    # The cells keep the order of the file.
    cells, place = listed[np.sort(first)], np.argsort(np.argsort(first))
    points = _without_flat_axes(contents.points.astype(np.float64), used, dim)
    facets = np.vstack([cells.face(corners).nodes for corners in FACES[cells.shape]])
    facet_keys, which, links = np.unique(keys(facets), return_index=True, return_counts=True)
    exterior = facets[which[links == 1]]
    _note_contact(points, exterior, dim, notes)
    if points.shape[1] > dim == 2 and not len(exterior):
        notes.append(
            "its cells form a closed surface, which is taken as a hollow shell. For a solid, "
            "mesh the volume, and in Gmsh put it in a physical group"
        )

    def members(group: list[Block]) -> np.ndarray:
        return np.concatenate([keys((split(b) if is_split else b).vertices) for b in group])

    cell_groups = {
        tag: place[np.searchsorted(distinct, members(group))]
        for (own, tag), group in contents.groups.items()
        if own == dim
    }
    facet_groups = {}
    for (own, tag), group in contents.groups.items():
        if own == dim - 1:
            fitting = [b for b in group if is_split or b.vertices.shape[1] == facets.shape[1]]
            facet_groups[tag] = members(fitting) if fitting else facet_keys[:0]
            if len(fitting) < len(group) or not np.isin(facet_groups[tag], facet_keys).all():
                notes.append(f"some elements of its group {tag!r} are not facets of any cell")
    for name, nodes in contents.node_sets.items():
        if name not in facet_groups and (spanned := np.isin(exterior, nodes).all(axis=1)).any():
            facet_groups[name] = keys(exterior[spanned])
    numbered = [
        _numbered(groups, contents.names.setdefault(own, {}))
        for own, groups in ((dim, cell_groups), (dim - 1, facet_groups))
    ]
    return Body(points, cells, numbered[0], numbered[1], contents.names, int(links.max()), notes)


def _one_type(blocks: list[Block], notes: list[str]) -> tuple[Block, bool]:
    """All cells in a type that DOLFINx has, and whether they had to be split for that."""
    shapes, widths = sorted({b.shape for b in blocks}), {b.nodes.shape[1] for b in blocks}
    collapsed = any((np.diff(np.sort(b.vertices, axis=1), axis=1) == 0).any() for b in blocks)
    if collapsed and shapes[0] in ("line", "triangle", "tetra") and len(shapes) == 1:
        raise Unreadable("it has degenerate cells, which use a node twice")
    is_split = collapsed or len(shapes) > 1 or shapes[0] in ("wedge", "pyramid")
    if not is_split and len(widths) == 1 and (shapes[0], *widths) in CELLS:
        return Block(shapes[0], np.vstack([block.nodes for block in blocks])), False
    if any(block.nodes.shape != block.vertices.shape for block in blocks):
        notes.append("its higher-order cells are read by their corners, with straight edges")
    if not is_split:
        return Block(shapes[0], np.vstack([block.vertices for block in blocks])), False
    parts = [split(block) for block in blocks]
    kinds = ", ".join(shapes).replace("wedge", "prism")
    notes.append(f"its cells ({kinds}) are split into simplices ({parts[0].shape})")
    return Block(parts[0].shape, np.vstack([part.nodes for part in parts])), True


def _without_flat_axes(points: np.ndarray, used: np.ndarray, dim: int) -> np.ndarray:
    if not np.isfinite(extents := np.abs(points[used]).max(axis=0)).all():
        raise Unreadable("it has coordinates that are not finite")
    gdim = max(dim, np.flatnonzero(extents > 1e-13 * extents.max()).max(initial=0) + 1)
    return np.ascontiguousarray(points[:, :gdim])


def _numbered(groups: dict[int | str, np.ndarray], names: dict[str, int]) -> dict[int, np.ndarray]:
    """The groups by tag. Named sets get the next free numbers, in the order of the file."""
    numbered = {tag: members for tag, members in groups.items() if isinstance(tag, int)}
    for name, members in groups.items():
        if isinstance(name, str):
            numbered[names.setdefault(name, max([0, *numbered]) + 1)] = members
    return numbered


def _note_contact(points: np.ndarray, exterior: np.ndarray, dim: int, notes: list[str]) -> None:
    """Look for exterior facets that lie on one another, as those of unfused bodies do."""
    if not len(exterior):
        return
    simplices = split(Block("quad", exterior)).nodes if exterior.shape[1] == 4 else exterior
    corners = points[simplices]
    centres, edges = corners.mean(axis=1), corners[:, 1:] - corners[:, :1]
    sizes = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    if dim == 1:
        sizes[:] = _TOUCHING * np.ptp(points, axis=0).max()
    near = KDTree(centres).query_ball_point(centres, 1.01 * sizes)
    facet, centre = np.repeat(np.arange(len(near)), list(map(len, near))), np.concatenate(near)
    rows = np.repeat(np.arange(len(simplices)), dim)
    incidence = sp.csr_array((np.ones(len(rows)), (rows, simplices.ravel())))
    apart = (incidence[facet] * incidence[centre]).sum(axis=1) < max(dim - 1, 1)
    facet, centre = facet[apart], centre[apart]
    offsets = centres[centre] - corners[facet, 0]
    shares = np.einsum("fi,fij->fj", offsets, np.linalg.pinv(edges)[facet])
    gaps = np.linalg.norm(offsets - np.einsum("fj,fji->fi", shares, edges[facet]), axis=1)
    inside = (shares > -_TOUCHING).all(axis=1) & (shares.sum(axis=1) < 1 + _TOUCHING)
    if (touching := centre[inside & (gaps <= 100 * _TOUCHING * sizes[facet])]).size:
        place = ", ".join(f"{x:.4g}" for x in centres[touching[0]])
        notes.append(
            f"{len(set(touching))} of its exterior facets lie on others, as near x = ({place}). "
            "Bodies that touch without sharing nodes exchange no heat: fuse them, in Gmsh with "
            "BooleanFragments"
        )
