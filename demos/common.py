"""The flags and the report that all demos share."""

import argparse
from pathlib import Path

from mpi4py import MPI

from matplotlib.figure import Figure

import stoc_dolfinx as stoc


def parser(description, *, size, steps, regularization, method="auto", accuracy=None):
    """The common flags, with a demo's defaults."""
    flags = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    flags.add_argument("--output", type=Path, default=Path("results"), metavar="DIR")
    flags.add_argument("--size", type=int, default=size, help="cells along the longest side")
    flags.add_argument("--steps", type=int, default=steps, help="time steps")
    flags.add_argument("--regularization", "--lambda", type=float, default=regularization)
    flags.add_argument(
        "--method", default=method, help="auto, gmres, minres, schur, direct, lowrank"
    )
    if accuracy:
        flags.add_argument("--accuracy", type=float, default=accuracy, help="of the true cost")
    return flags


def parse(flags):
    """The arguments. PETSc options such as -stoc_ksp_monitor are left for the solver."""
    args, rest = flags.parse_known_args()
    if (rest and not rest[0].startswith("-stoc_")) or any(word.startswith("--") for word in rest):
        flags.error(f"unrecognized arguments: {' '.join(rest)}")
    if args.size < 1 or args.steps < 1:
        flags.error("--size and --steps must be positive")
    return args


def say(solution, text):
    """Print once, however many ranks there are."""
    if solution.mesh.comm.rank == 0:
        print(text, flush=True)


def chart(path, draw, columns=1):
    """Let `draw` fill some axes on rank 0, and save them."""
    if MPI.COMM_WORLD.rank == 0:
        figure = Figure((5.5 * columns, 3.4), layout="constrained")
        draw(*figure.subplots(1, columns, squeeze=False)[0])
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=120)
        print(f"wrote {path}", flush=True)


def report(solution, path):
    """Print the figures of a solution, and write its time series and its picture."""
    uncontrolled = stoc.simulate(solution.problem)
    say(
        solution,
        f"unknowns:             {solution.unknowns:,}\n"
        f"steps:                {len(solution.times) - 1}\n"
        f"iterations:           {solution.iterations} ({solution.method})\n"
        f"time:                 {solution.timings['total']:.2f} s\n"
        f"cost with control:    {solution.cost:.9e}\n"
        f"cost without control: {uncontrolled.cost:.9e}",
    )
    say(solution, f"wrote {solution.write(path)} and {solution.plot(path.with_suffix('.png'))}")
