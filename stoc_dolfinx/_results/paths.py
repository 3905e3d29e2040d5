"""Output paths, and the staging that makes every writer atomic."""

import errno
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

from stoc_dolfinx._errors import ProblemError
from stoc_dolfinx._parallel import on_root


def as_path(path: Any) -> Path:
    """The `path` argument as a Path."""
    if not isinstance(path, str | os.PathLike) or not Path(path).name:
        raise ProblemError(f"path must be the name of a file, got {path!r}")
    return Path(path)


class UnwritablePath(ProblemError, OSError):
    """A file cannot be written. It can be caught as either kind of error."""


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Name the path in the error of a write that fails."""
    try:
        yield
    except OSError as error:
        raise UnwritablePath(f"path: cannot write {str(path)!r}: {error}") from error


@contextmanager
def staged(comm: MPI.Comm, path: Path, *companions: str) -> Iterator[Path]:
    """A new folder beside `path`, whose contents take their places once the block succeeds.

    `path` itself moves last. A replaced file keeps its permissions, and a link its target.

    Args:
        comm: The ranks that write.
        path: The file that the user opens.
        companions: The names of other files that will be replaced, to check them beforehand.
    """

    @writing(path)
    def prepare() -> Path:
        path.parent.mkdir(parents=True, exist_ok=True)
        for target in (path, *map(path.with_name, companions)):
            if target.exists():
                target.open("ab").close()
        return Path(tempfile.mkdtemp(".partial", ".", path.resolve().parent))

    @writing(path)
    def publish() -> None:
        for file in folder.rglob("*"):
            if file.is_file():
                with file.open("rb+") as raw:
                    os.fsync(raw.fileno())
        for entry in sorted(folder.iterdir(), key=lambda entry: entry.name == path.name):
            if (target := path.with_name(entry.name).resolve()).exists():
                shutil.copymode(target, entry)
            entry.replace(target)

    folder = comm.bcast(on_root(comm, prepare))
    try:
        yield folder
        comm.Barrier()
        on_root(comm, publish)
    finally:
        if comm.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)
    comm.Barrier()


def require_room(file: Path, size: int) -> None:
    """Raise OSError unless a file of this size fits the disk and the limits on files."""
    if shutil.disk_usage(file.parent).free < size:
        raise OSError(errno.ENOSPC, f"{os.strerror(errno.ENOSPC)} for {size / 1e6:.3g} MB")
    try:
        with file.open("wb") as raw:
            # Quotas and limits show only when the space is claimed.
            raw.truncate(size)
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(raw.fileno(), 0, size)
    finally:
        file.unlink(missing_ok=True)
