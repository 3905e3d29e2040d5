"""The HDF5 format of saved solutions and models, described in docs/files.md.

Rank 0 does all reading and writing, a few vectors at a time, so a serial HDF5 is enough.
"""

from __future__ import annotations

import hashlib
import io
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import basix.ufl
import h5py
import numpy as np
import scipy.sparse as sp
import ufl

from stoc_dolfinx._compat import cell_nodes, coordinate_element, create_mesh
from stoc_dolfinx._discretization.space import function_space
from stoc_dolfinx._errors import ProblemError
from stoc_dolfinx._linalg.separated import Separated
from stoc_dolfinx._parallel import on_root
from stoc_dolfinx._results.paths import as_path, staged, writing
from stoc_dolfinx._results.series import Series


class Format(NamedTuple):
    """The first two lines of a file."""

    magic: bytes
    version: int


SOLUTION, MODEL = Format(b"stoc_dolfinx solution", 2), Format(b"stoc_dolfinx model", 1)
# HDF5 leaves a block at the start of the file to its users. Ours names the format and holds a
# checksum of the rest, so that HDF5 never parses a damaged file.
_HEADER_BYTES = 512
_BATCH_ENTRIES = 2**22


def is_saved_solution(path: Path) -> bool:
    """Whether the file starts like a saved solution or model."""
    with suppress(OSError), path.open("rb") as file:
        return file.readline(_HEADER_BYTES).strip() in (SOLUTION.magic, MODEL.magic)
    return False


def save(
    kind: Format,
    series: Mapping[str, Series],
    statistics: Mapping[str, Any],
    path: Any,
    arrays: Sequence[np.ndarray] = (),
) -> Path:
    """Write to a staging folder beside `path`, and move the file once it is complete."""
    path, comm = as_path(path), _mesh_of(series).comm

    def as_writer(work: Any) -> Any:
        return on_root(comm, writing(path)(work))

    def put(*piece: Any) -> None:
        _put(file, *piece)
        raw.raise_failure()

    def finish() -> None:
        for index, array in enumerate(arrays):
            file[f"arrays/{index}"] = array
        file.attrs["format_version"] = kind.version
        file["statistics"] = json.dumps(statistics, default=float)
        file.close()
        raw.raise_failure()
        header = b"%s\n%d\n%s\n" % (*kind, _checksum(raw))
        raw.seek(0)
        raw.write(header)
        raw.raise_failure()

    with staged(comm, path) as folder:
        raw, file = as_writer(lambda: _PatientFile(folder / path.name, "w+")), None
        try:
            file = as_writer(lambda: h5py.File(raw, "w", userblock_size=_HEADER_BYTES))
            for piece in _datasets(series):
                as_writer(partial(put, *piece))
            as_writer(finish)
        finally:
            for opened in (file, raw):
                with suppress(Exception):
                    opened.close()
    return path


class _PatientFile(io.FileIO):
    """A file that keeps a failed write from HDF5, which would crash the process on closing."""

    _failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while len(rest):
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._failure = error
        return size or 0

    def raise_failure(self) -> None:
        if self._failure is not None:
            raise self._failure


def _mesh_of(series: Mapping[str, Series]) -> Any:
    return next(field.V.mesh for field in series.values() if field.V is not None)


def _put(
    file: h5py.File, name: str, shape: tuple[int, ...] | None, start: int, values: Any
) -> None:
    if shape is None:
        file[name] = values
    else:
        file.require_dataset(name, shape, np.float64)[start : start + len(values)] = values


def _datasets(series: Mapping[str, Series]) -> Iterator[tuple[str, Any, int, Any]]:
    """Name, shape, first row and values of each piece, on rank 0. Whole ones lack a shape."""
    mesh = _mesh_of(series)
    comm, element = mesh.comm, coordinate_element(mesh)
    cells = mesh.topology.index_map(mesh.topology.dim).size_local

    def gathered(local: np.ndarray, axis: int = 0) -> Any:
        parts = comm.gather(local)
        return None if parts is None else np.concatenate(parts, axis)

    def global_numbers(index_map: Any, local: np.ndarray) -> Any:
        return gathered(index_map.local_to_global(local.ravel()).reshape(local.shape))

    nodes = mesh.geometry.index_map()
    whole = {
        "mesh/points": gathered(mesh.geometry.x[: nodes.size_local, : mesh.geometry.dim]),
        "mesh/cells": global_numbers(nodes, cell_nodes(mesh)[:cells]),
        "mesh/cell_type": mesh.topology.cell_type.name,
        "mesh/degree": element.degree,
        "mesh/variant": basix.LagrangeVariant(element.variant).name,
    }
    for name, field in series.items():
        group = f"fields/{name}"
        whole[f"{group}/times"] = field.times
        whole[f"{group}/rows"] = field.values.shape[0]
        width = field.values.shape[1]
        if field.V is not None:
            degree, dofmap = field.V.ufl_element().degree, field.V.dofmap
            width, whole[f"{group}/degree"] = dofmap.index_map.size_global, degree
            if f"dofs/{degree}" not in whole:
                whole[f"dofs/{degree}"] = global_numbers(dofmap.index_map, dofmap.list[:cells])
        whole[f"{group}/columns"], whole[f"{group}/scheme"] = width, field.scheme
        if field.labels is not None:
            whole[f"{group}/labels"] = json.dumps(field.labels)
        count, rows = field.values.shape[0], field.values.rows
        if field.values.is_low_rank:
            whole[f"{group}/temporal"], spatial = field.values.factors()
            count, rows = len(spatial), Separated.full(spatial).rows if len(spatial) else rows
        size = max(_BATCH_ENTRIES // width, 1)
        for start in range(0, count, size):
            block = rows(start, start + size)
            yield (
                f"{group}/spatial",
                (count, width),
                start,
                block if field.V is None else gathered(block, 1),
            )
    for name, values in whole.items():
        yield name, None, 0, values


def _checksum(raw: Any) -> bytes:
    raw.seek(_HEADER_BYTES)
    return hashlib.file_digest(raw, "sha256").hexdigest().encode()


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, KeyError) as error:
        raise ProblemError(f"path: cannot read {str(path)!r}: {error}") from error


def _open_verified(path: Path) -> tuple[h5py.File, bytes]:
    name = f"path: {str(path)!r}"
    with path.open("rb") as raw:
        magic, version, checksum = [*raw.read(_HEADER_BYTES).split(b"\n"), b"", b""][:3]
        if (latest := dict([SOLUTION, MODEL]).get(magic)) is None or not version.isdigit():
            raise ProblemError(f"{name} is not a saved solution or model, or its header is damaged")
        if int(version) > latest:
            raise ProblemError(
                f"{name} has format version {int(version)}, from a newer stoc_dolfinx. This one "
                f"reads up to version {latest}: upgrade it"
            )
        if checksum != _checksum(raw):
            raise ProblemError(f"{name} is damaged or truncated: its checksum does not match")
    return h5py.File(path, "r", locking=False), magic


def load(path: Any, comm: MPI.Comm) -> tuple[Format, list[Series], Any, list[np.ndarray]]:
    """A file's format, fields, statistics and arrays, on a newly partitioned mesh."""
    path = as_path(path)

    def as_reader(work: Any) -> Any:
        return on_root(comm, _reading(path)(work))

    file, magic = as_reader(lambda: _open_verified(path)) or (None, None)
    kind = MODEL if comm.bcast(magic) == MODEL.magic else SOLUTION

    def read(name: str, index: Any = ()) -> Any:
        return as_reader(lambda: file[name][index])

    def shared(name: str) -> Any:
        value = comm.bcast(as_reader(lambda: file[name][()] if name in file else None))
        return value.decode() if isinstance(value, bytes) else value

    try:
        mesh, spaces, series = _create_mesh(comm, read, shared), {}, []
        for name in comm.bcast(as_reader(lambda: list(file["fields"]))):
            group = f"fields/{name}"
            V, columns, width = None, None, int(shared(f"{group}/columns"))
            if (degree := shared(f"{group}/degree")) is not None:
                if degree not in spaces:
                    spaces[degree] = _stored_dofs(mesh, int(degree), read(f"dofs/{degree}"))
                V, columns = spaces[degree]
            temporal, rows = shared(f"{group}/temporal"), int(shared(f"{group}/rows"))
            count = rows if temporal is None else temporal.shape[1]
            spatial = np.empty((count, width if V is None else V.dofmap.index_map.size_local))
            size = max(_BATCH_ENTRIES // width, 1)
            for start in range(0, count, size):
                block = read(f"{group}/spatial", np.s_[start : start + size])
                spatial[start : start + size] = (
                    comm.bcast(block)
                    if V is None
                    else comm.scatter(columns and [block[:, part] for part in columns])
                )
            temporal = sp.eye_array(rows, format="csr") if temporal is None else temporal
            values, labels = Separated.product(temporal, spatial), shared(f"{group}/labels")
            times, scheme = shared(f"{group}/times"), shared(f"{group}/scheme") or "cg1"
            series.append(Series(name, V, times, values, labels and json.loads(labels), scheme))
        count = comm.bcast(as_reader(lambda: len(file.get("arrays", ()))))
        arrays = [shared(f"arrays/{index}") for index in range(count)]
        return kind, series, json.loads(shared("statistics")), arrays
    finally:
        if file is not None:
            file.close()


def _create_mesh(comm: MPI.Comm, read: Any, shared: Any) -> Any:
    points, cells = read("mesh/points"), read("mesh/cells")
    gdim, nodes = comm.bcast(None if points is None else (points.shape[1], cells.shape[1]))
    if points is None:
        points, cells = np.empty((0, gdim)), np.empty((0, nodes), dtype=np.int64)
    element = basix.ufl.element(
        "Lagrange",
        shared("mesh/cell_type"),
        int(shared("mesh/degree")),
        basix.LagrangeVariant[shared("mesh/variant")],
        shape=(gdim,),
    )
    return create_mesh(comm, cells, points, ufl.Mesh(element), comm.bcast(_links(element, cells)))


def _links(element: Any, cells: np.ndarray) -> int:
    """The most cells that meet at a facet, which exceeds 2 only in branched rods and shells."""
    *_, facets, _ = topology = basix.topology(element.cell_type)
    if not len(cells) or len(topology) - 1 == element.reference_value_shape[0]:
        return 2
    listed = np.sort(np.vstack([cells[:, corners] for corners in facets]), axis=1)
    return int(np.unique(listed, axis=0, return_counts=True)[1].max())


def _stored_dofs(mesh: Any, degree: int, cell_dofs: Any) -> tuple[Any, Any]:
    """The space, and on rank 0 the stored numbers of each rank's dofs."""
    V = function_space(mesh, degree)
    wanted = mesh.comm.gather(np.asarray(mesh.topology.original_cell_index))
    stored = mesh.comm.scatter(wanted and [cell_dofs[cells] for cells in wanted])
    index_map = V.dofmap.index_map
    numbers = np.empty(index_map.size_local + index_map.num_ghosts, dtype=np.int64)
    numbers[V.dofmap.list] = stored
    return V, mesh.comm.gather(numbers[: index_map.size_local])
