"""Output paths, checked before any rank starts to write."""

import os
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


def require_writable(comm: MPI.Comm, *paths: Path) -> None:
    """Make the folders, and raise on all ranks if a file cannot be written. No file changes."""

    def check() -> None:
        for path in paths:
            with writing(path):
                path.parent.mkdir(parents=True, exist_ok=True)
                existed = os.path.lexists(path)
                path.open("ab").close()
                if not existed:
                    path.unlink()

    on_root(comm, check)
