"""Run the benchmarks side by side, and write their table and plot.

    python benchmarks/run.py [--large] [GROUP ...]

Each measurement is a process of its own, under a memory cap. A ratio compares runs of one group.
"""

import argparse
import csv
import importlib.util
import json
import resource
import subprocess
import sys
from dataclasses import asdict, fields
from functools import cache
from itertools import product
from pathlib import Path

from cases import Case, HotPress, Press, Rod
from matplotlib.figure import Figure

MEMORY_CAP = 20 * 2**30
PEER_SECONDS = 60
COLUMNS = ["group", "case", "contender", "ranks", "seconds", "FS", "peak_gb", "iterations", "rank"]
COLUMNS += [
    "outer_iterations",
    "newton_steps",
    "active_share",
    "unknowns",
    "cost",
    "method",
    "phases",
]
PLOTTED = ("press", "gmres", "auto", "peers")


@cache
def measure(contender, case, ranks=1):
    script = Path(__file__).with_name("contenders.py")
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    kind = {"kind": type(case).__name__}
    try:
        return _measured(launcher, script, contender, asdict(case) | kind)
    except subprocess.TimeoutExpired as late:
        return {"seconds": late.timeout, "method": "stopped"}


def _measured(launcher, script, contender, fields):
    finished = subprocess.run(
        [*launcher, sys.executable, script, contender, json.dumps(fields)],
        stdout=subprocess.PIPE,
        check=True,
        timeout=PEER_SECONDS if contender in ("piqp", "ipopt") else 1800,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP)),
    )
    return json.loads(finished.stdout.splitlines()[-1])


def forward_solve(case, packages=("petsc", "mumps", "superlu", "icc")):
    """The name of the fastest simulation, and its case."""
    plain = case.simulation()
    return min(
        (f"forward-{name}" for name in packages), key=lambda name: measure(name, plain)["seconds"]
    ), plain


def gmres():
    for lam in (1e-1, 1e-3, 1e-5, 1e-7):
        for target in ("saddle", "rough"):
            yield "gmres", Case(128, 200, lam, target), 1, True
        yield "gmres", Case(128, 200, lam, "rough", tracking=True), 1, True


def auto():
    for target, lam in (("saddle", 1e-3), ("rough", 1e-3), ("saddle", 1e-7), ("rough", 1e-7)):
        yield "auto", Case(128, 1000, lam, target), 1, True
    yield "schur", Case(128, 1000, target="rough"), 1, True


def peers():
    case = Case(64, 50, heated_boundary=False)
    has_adjoint = installed("dolfinx_adjoint")
    for contender in ("auto", "gmres", "lbfgs", *["dolfinx-adjoint"] * has_adjoint):
        yield contender, case, 1, True


def boundary():
    for contender in ("gmres", "plain-sweeps"):
        yield contender, Case(48, 50, 1e-5, control="boundary"), 1, False


def bounds():
    for n, contender in product((32, 64), ("auto", "lbfgs")):
        yield contender, Case(n, 50, 1e-5, bound=6.0), 1, False


def mumps():
    for contender in ("auto", "direct"):
        yield contender, Case(48, 50), 1, False


def scaling():
    for case in (Case(128, 1000), Case(128, 10000), Case(407, 1000)):
        yield "auto", case, 1, ("petsc",)


def full_rank():
    for ranks in (1, 2):
        yield "schur", Case(256, 505, target="rough"), ranks, False


def low_rank():
    for ranks in (1, 2):
        yield "auto", Case(512, 12700), ranks, False


def cube():
    for ranks in (1, 2):
        yield "auto", Case(64, 50, dim=3), ranks, False


def two_ranks():
    for ranks in (1, 2):
        yield "gmres", Case(96, 600, 1e-5, "rough", tracking=True), ranks, False
    for ranks in (1, 2):
        yield "auto", Press(12, 300, "both"), ranks, False


def hot_press():
    yield "auto", HotPress(6, 100), 1, ("newton",)


def outer_iterations():
    for level in range(3):
        yield "auto", HotPress(2 + level, 20 * 2**level), 1, False
    for level in range(3):
        yield "auto", Case(16 * 2**level, 12 * 2**level, 1e-4, cubic=True), 1, False


def cubic():
    for contender in ("auto", "lbfgs"):
        yield contender, Case(64, 50, 1e-4, cubic=True), 1, False


# In 3D, the other factorizations take several times as long.
ITERATIVE = ("icc", "jacobi")


def press():
    yield "simulate", Press(12, 300), 1, (*ITERATIVE, "mumps")
    for limits in ("none", "power", "both"):
        yield "auto", Press(12, 300, limits), 1, (*ITERATIVE, "mumps")


def long_press():
    for tracking, limits in product((False, True), ("none", "power", "both")):
        yield "auto", Press(12, 3000, limits, tracking), 1, ITERATIVE


def large_press():
    yield "auto", Press(26, 300, "both"), 1, ITERATIVE


def many_heaters():
    for limits in ("none", "power"):
        yield "auto", Press(12, 300, limits, heaters=64), 1, ITERATIVE


def programmes():
    peers = [name for name, module in (("piqp",) * 2, ("ipopt", "casadi")) if installed(module)]
    for case, contender in product(
        (Rod(40, 200), Rod(40, 200, walls=True), Case(16, 20, 1e-6, state_bound=0.3)),
        ("auto", *peers),
    ):
        yield contender, case, 1, False


def installed(module):
    if (found := importlib.util.find_spec(module)) is None:
        print(f"{module} is not installed, so it is left out", file=sys.stderr)
    return found is not None


SMALL = [press, gmres, auto, peers, boundary, bounds, programmes]
LARGE = [long_press, large_press, many_heaters, hot_press, outer_iterations, cubic]
LARGE += [mumps, scaling, full_rank, low_rank, cube, two_ranks]


def label(case):
    shown = [
        f"{f.name}={getattr(case, f.name)}"
        for f in fields(case)
        if getattr(case, f.name) != f.default
    ]
    return " ".join(shown if isinstance(case, Case) else [type(case).__name__.lower(), *shown])


def rows_of(group):
    measure.cache_clear()
    shown = set()
    for contender, case, ranks, packages in group():
        unit = None
        if packages:
            fastest = forward_solve(case) if packages is True else forward_solve(case, packages)
            unit = measure(*fastest)["seconds"]
        runs = [(contender, case, ranks)] + ([(*fastest, 1)] if packages else [])
        for name, problem, count in [run for run in runs if run not in shown]:
            shown.add((name, problem, count))
            result = measure(name, problem) if count == 1 else measure(name, problem, count)
            row = {
                "group": group.__name__,
                "case": label(problem),
                "contender": name,
                "ranks": count,
            }
            yield row | result | {"FS": unit and result["seconds"] / unit}


def plot(rows, path):
    rows = [row for row in rows if row["FS"] and row["group"] in PLOTTED]
    rows = [row for row in rows if not row["contender"].startswith("forward")]
    figure = Figure((9, 1 + 0.25 * len(rows)), layout="constrained")
    axes = figure.subplots()
    names = [f"{row['contender']}: {row['case']}" for row in rows]
    colours = ["C0" if row.get("method") else "C1" for row in rows]
    bars = axes.barh(names, [float(row["FS"]) for row in rows], color=colours, log=True)
    axes.bar_label(bars, fmt=lambda value: f"{float(f'{value:.3g}'):g}", padding=2, fontsize=8)
    axes.axvline(1, color="black", linewidth=1)
    axes.set(xlabel="time of the whole solve, in forward solves", ylim=(len(rows) - 0.4, -0.6))
    axes.margins(x=0.1)
    axes.tick_params(axis="y", labelsize=8)
    figure.savefig(path, dpi=110)


def main():
    groups = {group.__name__: group for group in SMALL + LARGE}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"some of {', '.join(groups)}")
    parser.add_argument("--large", action="store_true", help="add the cases that take minutes")
    parser.add_argument("--output", type=Path, default=Path("results/benchmarks"))
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    rows = []
    with (args.output / "benchmarks.csv").open("w", newline="") as file:
        table = csv.DictWriter(file, COLUMNS, extrasaction="ignore")
        table.writeheader()
        for group in [groups[name] for name in args.groups] or SMALL + LARGE * args.large:
            for row in rows_of(group):
                rows.append(row)
                table.writerow(row)
                file.flush()
                shown = {key: row[key] for key in COLUMNS[:-1] if row.get(key)}
                print(
                    *(f"{v:.4g}" if isinstance(v, float) else v for v in shown.values()),
                    sep=" | ",
                    flush=True,
                )
    if any(row["group"] in PLOTTED for row in rows):
        plot(rows, args.output / "benchmarks.png")


if __name__ == "__main__":
    main()
