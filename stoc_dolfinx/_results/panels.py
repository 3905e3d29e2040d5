"""One field on a grid, drawn into one Matplotlib panel.

PyVista cuts and renders the mesh. Where the machine has no OpenGL, on which VTK would crash,
Matplotlib draws the same surface.
"""

from __future__ import annotations

import ctypes.util
import os
import sys
from functools import cache
from typing import Any

import numpy as np
import pyvista as pv
from matplotlib.collections import LineCollection, PolyCollection

_PIXELS = 900
_OFF_REGION = "0.88"
_VIEW = np.array([1.0, -1.3, 0.9])


@cache
def has_opengl() -> bool:
    """Whether VTK can render here. STOC_DOLFINX_OPENGL=0 or 1 overrides the guess."""
    if (forced := os.environ.get("STOC_DOLFINX_OPENGL")) is not None:
        return forced != "0"
    return sys.platform != "linux" or _headless_window() is not None


@cache
def _headless_window() -> str | None:
    """The class of VTK window that this Linux machine's libraries support without a display."""
    has = ctypes.util.find_library
    if has("EGL") and (has("EGL_mesa") or has("EGL_nvidia")):
        return "vtkEGLRenderWindow"
    return "vtkOSOpenGLRenderWindow" if has("OSMesa") else None


class Canvas:
    """Draws fields on the surface of one grid, with a corner cut away in 3D."""

    def __init__(self, grid: pv.UnstructuredGrid, dim: int) -> None:
        self.grid, self.dim = grid, dim
        self.flat = dim < 3 and np.ptp(grid.points[:, 2]) == 0
        self._plotter: Any = None

    def close(self) -> None:
        """Release the render window."""
        if self._plotter is not None:
            self._plotter.close()

    def draw(self, axes: Any, values: np.ndarray, on_cells: bool, colours: Any) -> None:
        """Fill the axes with nodal or cell values, in the colours of a ScalarMappable."""
        self.grid.clear_data()
        (self.grid.cell_data if on_cells else self.grid.point_data)["field"] = values
        body = self.grid
        if self.dim == 3:
            low, high = np.reshape(body.bounds, (3, 2)).T
            # Off centre, where a symmetric field does not vanish and no mesh has a plane of nodes.
            centre, outward = (low + high) / 2, np.sign(_VIEW) * (high - low)
            corner = np.sort([centre - 0.1234 * outward, centre + outward], axis=0)
            cut = body.triangulate().clip_box(corner.T.ravel())
            body = cut if cut.n_cells else body
        surface = body.extract_surface(nonlinear_subdivision=2, **_surface_options())
        (self._render if has_opengl() else self._paint)(axes, surface, colours)
        if not self.flat:
            axes.set_axis_off()
        elif not on_cells:
            _thicken_rim(axes, surface, colours)

    def _render(self, axes: Any, surface: pv.PolyData, colours: Any) -> None:
        if self._plotter is None:
            pv.vtk_verbosity("off")
            # VTK would try X11 first, and crashes if that library is missing.
            if "DISPLAY" not in os.environ and (window := _headless_window()):
                os.environ.setdefault("VTK_DEFAULT_OPENGL_WINDOW", window)
            self._plotter = pv.Plotter(off_screen=True, window_size=[_PIXELS, _PIXELS])
        plotter = self._plotter
        plotter.clear_actors()
        x0, x1, y0, y1 = surface.bounds[:4]
        if self.flat:
            # The window is square, so the mesh is stretched to fill it, and the axes undo that.
            surface = surface.translate((-x0, -y0, 0)).scale((1 / (x1 - x0), 1 / (y1 - y0), 0))
        plotter.add_mesh(
            surface,
            scalars="field",
            cmap=colours.cmap,
            clim=colours.get_clim(),
            nan_color=[float(_OFF_REGION)] * 3,
            show_scalar_bar=False,
            lighting=not self.flat,
            ambient=0.45,
            diffuse=0.6,
        )
        plotter.enable_parallel_projection()
        if self.flat:
            plotter.camera_position = [(0.5, 0.5, 2), (0.5, 0.5, 0), (0, 1, 0)]
            plotter.camera.parallel_scale = 0.5
            plotter.reset_camera_clipping_range()
        else:
            plotter.view_vector(_VIEW, viewup=(0, 0, 1))
        plotter.render()
        image = plotter.screenshot(return_img=True)
        if self.flat:
            axes.imshow(image, extent=(x0, x1, y0, y1))
        else:
            rows, columns = np.nonzero(image.min(axis=2) < 255)
            axes.imshow(image[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1])

    def _paint(self, axes: Any, surface: pv.PolyData, colours: Any) -> None:
        surface = surface.triangulate()
        triangles, values = surface.regular_faces, surface["field"]
        if "field" in surface.point_data:
            values = values[triangles].mean(axis=1)
        frame = np.eye(3)
        if not self.flat:
            right = np.cross([0, 0, 1], _VIEW)
            frame = np.array([right, np.cross(_VIEW, right), _VIEW])
            frame /= np.linalg.norm(frame, axis=1, keepdims=True)
        corners = (surface.points @ frame.T)[triangles]
        back_to_front = np.argsort(corners[:, :, 2].mean(axis=1))
        paint = colours.to_rgba(values[back_to_front])
        paint[np.isnan(values[back_to_front])] = [float(_OFF_REGION)] * 3 + [1]
        shapes = corners[back_to_front, :, :2]
        axes.add_collection(PolyCollection(shapes, facecolors=paint, edgecolors=paint, lw=0.3))
        axes.margins(0)
        axes.autoscale_view()
        axes.set_aspect("equal")


def _thicken_rim(axes: Any, surface: pv.PolyData, colours: Any) -> None:
    """Draw a 2D field that vanishes off the boundary as a thick line."""
    rim = surface.extract_feature_edges(
        feature_edges=False, non_manifold_edges=False, manifold_edges=False
    )
    if rim.n_points and np.count_nonzero(rim["field"]) == np.count_nonzero(surface["field"]):
        ends = rim.lines.reshape(-1, 3)[:, 1:]
        ends = ends[(rim["field"][ends] != 0).all(axis=1)]
        paint = colours.to_rgba(rim["field"][ends].mean(axis=1))
        lines = LineCollection(rim.points[ends, :2], colors=paint, linewidths=7, clip_on=False)
        axes.add_collection(lines, autolim=False)


def _surface_options() -> dict[str, Any]:
    return {"algorithm": "dataset_surface"} if pv.version_info >= (0, 47) else {}
