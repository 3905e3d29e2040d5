"""Print the resident memory of all ranks over 200 solves in one process, each on a new mesh."""

from itertools import cycle

from mpi4py import MPI

import psutil
from cases import Case

import stoc_dolfinx as stoc

RUNS = [(method, Case(24, 20)) for method in ("gmres", "minres", "schur", "lowrank")]
RUNS += [("direct", Case(8, 10)), ("auto", Case(16, 10, bound=3.0))]

if __name__ == "__main__":
    for count, (method, case) in zip(range(1, 201), cycle(RUNS)):
        stoc.solve(case.problem(), method=method, progress=False)
        resident = MPI.COMM_WORLD.allreduce(psutil.Process().memory_info().rss)
        if count % 40 == 0 and MPI.COMM_WORLD.rank == 0:
            print(f"after {count} solves: {resident / 1e6:.0f} MB", flush=True)
