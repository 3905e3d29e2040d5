"""How much memory a solve can count on."""

import resource
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import psutil

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes(comm: MPI.Comm) -> float:
    """The memory free for all ranks of `comm` together, if they share the work evenly."""
    node = MPI.Get_processor_name()
    neighbours = comm.allgather(node).count(node)
    used = psutil.Process().memory_info()
    free = float(psutil.virtual_memory().available) / neighbours
    for path in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            free = min(free, int(Path(path).read_text()) / neighbours - used.rss)
    if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        free = min(free, cap - used.vms)
    return comm.size * max(comm.allreduce(free, MPI.MIN), 0.0)
