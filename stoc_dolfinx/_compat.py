"""The differences between DOLFINx 0.10 and 0.11."""

from typing import Any

import numpy as np


def cell_nodes(mesh: Any) -> np.ndarray:
    """The geometry nodes of each local cell."""
    geometry = mesh.geometry
    return geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap


def coordinate_element(mesh: Any) -> Any:
    """The element that maps the reference cell to each cell."""
    geometry = mesh.geometry
    return geometry.cmaps[0] if hasattr(geometry, "cmaps") else geometry.cmap
