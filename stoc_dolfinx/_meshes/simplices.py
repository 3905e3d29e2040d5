"""Splitting elements of any shape into simplices that fit together.

Each element becomes the cone from its lowest vertex over the facets that do not hold it, and these
are split in the same way. Neighbours then split a common face alike (Dompierre et al., 1999).
"""

import numpy as np

from stoc_dolfinx._meshes.contents import FACES, Block

SIMPLICES = ("vertex", "line", "triangle", "tetra")


def split(block: Block) -> Block:
    """The simplices of a block, on its vertices. Collapsed edges leave none behind."""
    simplices = _cones(block)
    distinct = (np.diff(np.sort(simplices, axis=1), axis=1) > 0).all(axis=1)
    return Block(SIMPLICES[block.dim], simplices[distinct])


def _cones(block: Block) -> np.ndarray:
    if block.shape in SIMPLICES:
        return block.vertices
    tips, cones = block.vertices.min(axis=1), []
    for corners in FACES[block.shape]:
        face = block.face(corners)
        away = np.flatnonzero((face.nodes != tips[:, None]).all(axis=1))
        bases = _cones(face[away])
        cones.append(np.column_stack([tips[away[_owners(face[away])]], bases]))
    return np.vstack(cones)


def _owners(block: Block) -> np.ndarray:
    """The element that each of a facet block's cones comes from."""
    if block.shape in SIMPLICES:
        return np.arange(len(block.nodes))
    tips = block.vertices.min(axis=1, keepdims=True)
    edges = (block.face(corners).nodes for corners in FACES[block.shape])
    return np.concatenate([np.flatnonzero((edge != tips).all(axis=1)) for edge in edges])
