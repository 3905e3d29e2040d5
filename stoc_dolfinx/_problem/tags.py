"""Mesh tags that know their physical names."""

from typing import Any

import numpy as np
from dolfinx.mesh import MeshTags, meshtags


class NamedTags(MeshTags):
    """DOLFINx mesh tags whose groups have names, and may overlap.

    `values` holds the smallest tag of each entity, while `find` knows all of its groups.

    Attributes:
        names: The tag of each physical name.
    """

    def __init__(
        self, mesh: Any, dim: int, groups: dict[int, np.ndarray], names: dict[str, int]
    ) -> None:
        tags = sorted(groups)
        members = np.concatenate([groups[tag] for tag in tags])
        values = np.repeat(tags, [len(groups[tag]) for tag in tags]).astype(np.int32)
        indices, first = np.unique(members, return_index=True)
        super().__init__(meshtags(mesh, dim, indices, values[first])._cpp_object)
        self.names = names
        self._groups = groups

    def find(self, value: Any) -> np.ndarray:
        """The local entities in the group with this tag or name."""
        return self._groups.get(self.names.get(value, value), np.empty(0, dtype=np.int32))


def local_tags(tags: MeshTags) -> set[int]:
    """The tags that occur on this rank."""
    if isinstance(tags, NamedTags):
        return set(tags._groups)
    return set(np.unique(tags.values).tolist())
