"""What a mesh file holds, in a form that is the same for all formats."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Block:
    """Elements of one meshio type, each with one tag or None. One in two groups comes twice."""

    type: str
    dim: int
    nodes: np.ndarray
    tags: np.ndarray | None


@dataclass(frozen=True)
class Contents:
    """Points, elements of all dimensions, and the tags of the names in each dimension."""

    points: np.ndarray
    blocks: list[Block]
    names: dict[int, dict[str, int]] = field(default_factory=dict)
