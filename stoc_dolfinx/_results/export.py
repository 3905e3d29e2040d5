"""Time series for ParaView, and the curves of actuators as CSV."""

from __future__ import annotations

import csv
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import io

from stoc_dolfinx._compat import coordinate_element
from stoc_dolfinx._errors import ProblemError
from stoc_dolfinx._parallel import on_root
from stoc_dolfinx._results.paths import as_path, require_writable, writing
from stoc_dolfinx._results.series import Series
from stoc_dolfinx._results.storage import is_saved_solution


def write(series: Mapping[str, Series], path: Any, times: Iterable[float]) -> Path:
    """See `Simulation.write`."""
    path, V = as_path(path), series["state"].V
    mesh, times = V.mesh, list(times)
    fits_xdmf = V.ufl_element().degree == coordinate_element(mesh).degree
    if path.suffix not in (".xdmf", ".pvd", ".csv"):
        path = path.with_name(path.name + (".xdmf" if fits_xdmf else ".pvd"))
    curves = series["control"] if "control" in series and series["control"].V is None else None
    if path.suffix == ".csv" and curves is None:
        raise ProblemError("path: only the curves of Actuators can be written as .csv")
    if path.suffix == ".xdmf" and not fits_xdmf:
        raise ProblemError("path: XDMF needs elements of the mesh's own degree; use .pvd")
    for t in times:
        series["state"].require_time(t)
    companions = {".h5": path.suffix == ".xdmf", ".csv": curves is not None}
    require_writable(
        mesh.comm, path, *(path.with_suffix(s) for s, used in companions.items() if used)
    )

    if curves is not None:
        on_root(mesh.comm, lambda: _write_curves(curves, path.with_suffix(".csv")))
    fields = [
        field
        for name, field in series.items()
        if field.V is not None
        and not name.startswith(("target", "state_bound"))
        and (field.values.rank or "multiplier" not in name)
    ]
    if path.suffix == ".xdmf":
        on_root(mesh.comm, lambda: _protect_saved_solution(path.with_suffix(".h5")))
        with io.XDMFFile(mesh.comm, path, "w") as file:
            file.write_mesh(mesh)
            for t in times:
                for field in fields:
                    file.write_function(field(t), t)
    elif path.suffix == ".pvd":
        with io.VTKFile(mesh.comm, path, "w") as file:
            for t in times:
                file.write_function([field(t) for field in fields], t)
    mesh.comm.Barrier()
    return path


def _protect_saved_solution(path: Path) -> None:
    if is_saved_solution(path):
        raise ProblemError(
            f"path: XDMF would put its data in {str(path)!r}, which holds a saved solution"
        )


def _write_curves(curves: Series, path: Path) -> None:
    values = curves.values.expand()
    starts, ends = curves.times[:-1], curves.times[1:]
    if len(values) == len(curves.times):
        starts = ends = curves.times
    labels = curves.labels or [f"u_{j}" for j in range(values.shape[1])]
    with writing(path), path.open("w", newline="", encoding="utf-8") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(["t_start", "t_end", *labels])
        table.writerows(
            [f"{v:.17g}" for v in row] for row in np.column_stack([starts, ends, values])
        )
