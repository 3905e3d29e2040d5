"""Rerun the numerical section of Beranek, Reinhold and Urban, "A Space-Time Variational Method for
Optimal Control Problems: Well-posedness, stability and numerical solution".

Each figure is written as PNG, and its numbers as CSV.
"""

import argparse
import csv
import sys
import warnings
from dataclasses import replace
from itertools import product
from pathlib import Path

from mpi4py import MPI

import dolfinx
import manufactured
import numpy as np
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure

import stoc_dolfinx as stoc

sys.path.insert(0, str(Path(__file__).parents[1]))
import heat1d
import heat2d
import shapes

COMM = MPI.COMM_WORLD


def interval(nodes):
    return dolfinx.mesh.create_interval(COMM, nodes - 1, [-1, 1])


def panels(columns, rows=1):
    figure = Figure((4.4 * columns, 3.6 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def column(rows, name, **wanted):
    return np.array([row[name] for row in rows if all(row[k] == v for k, v in wanted.items())])


def inf_sup(quick):
    sizes = [6, 10] if quick else [20, 40, 60, 80, 100, 120]
    nodes, K, fixed = (8, 8, 8) if quick else (40, 80, 60)
    lams = [1e-2, 1.0] if quick else np.logspace(-4, 1, 11).tolist()
    sweeps = {
        "lambda": [(lam, nodes, K) for lam in lams],
        "nodes": [(1e-2, size, fixed) for size in sizes],
        "K": [(1e-2, fixed, size) for size in sizes],
    }
    rows, (figure, axes) = [], panels(3)
    for ax, (varied, cases) in zip(axes, sweeps.items(), strict=True):
        for lam, nodes, K in cases:
            problem = stoc.ControlProblem(
                stoc.HeatEquation(
                    interval(nodes), boundary=[stoc.Robin(lambda x: x[0] ** 2 + 0.1)]
                ),
                stoc.DistributedControl(lam),
                stoc.Terminal(0),
                np.linspace(0, 1, K + 1),
            )
            row = {"varied": varied, "lambda": lam, "nodes": nodes, "K": K}
            for system, norm in product(("optimality", "state"), ("averaged", "plain")):
                row[f"{system} {norm}"] = stoc.analysis.inf_sup(problem, system=system, norm=norm)
            row["printed bound"] = 1 / (2 + 1 / lam)
            row["corrected bound"] = 1 / stoc.analysis.estimate_error(stoc.solve(problem)).constant
            rows.append(row)
        styles = {"optimality averaged": "o-", "optimality plain": "x:", "printed bound": "k--"}
        for name, style in (styles | {"corrected bound": "k-"}).items():
            ax.semilogy(
                column(rows, varied, varied=varied),
                column(rows, name, varied=varied),
                style,
                label=name,
            )
        ax.set(xlabel=varied, ylabel="inf-sup constant of L")
    axes[0].set(
        xscale="log",
        xlabel="λ",
        title=f"{sweeps['lambda'][0][1]} nodes, K = {sweeps['lambda'][0][2]}",
    )
    axes[1].set(title=f"λ = 0.01, K = {fixed}", ylim=(5e-3, 2e-2))
    axes[2].set(title=f"λ = 0.01, {fixed} nodes", ylim=(5e-3, 2e-2))
    axes[0].legend()
    return figure, rows


def costs(problem, meshes, steps):
    rows, (figure, axes) = [], panels(2)
    for ax, lam in zip(axes, (1e-1, 1e-3), strict=True):
        for mesh, line in zip(meshes, ("-", "--"), strict=True):
            nodes = mesh.topology.index_map(0).size_global
            for K in steps:
                stated = problem(mesh, K, lam)
                both = {
                    "space-time": stoc.solve(stated, progress=False).cost,
                    "semi-discrete": stoc.analysis.semi_discrete(stated).cost,
                }
                rows.append({"lambda": lam, "nodes": nodes, "K": K} | both)
            for name, style in (("semi-discrete", "C0d"), ("space-time", "C3o")):
                values = column(rows[-len(steps) :], name)
                ax.loglog(
                    steps, values, style + line, fillstyle="none", label=f"{name}, {nodes} nodes"
                )
        ax.set(xlabel="K", ylabel="cost", title=f"λ = {lam:g}")
    axes[0].legend()
    return figure, rows


def cost_1d(quick):
    steps = [5, 10] if quick else [10, 20, 50, 100, 200, 500, 1000]
    return costs(heat1d.problem, [interval(n) for n in ((11, 21) if quick else (101, 1001))], steps)


def cost_2d(quick):
    steps = [5, 10] if quick else [5, 10, 20, 50, 100, 200, 400]
    return costs(heat2d.problem, [shapes.unit_square(COMM, n) for n in (6, 13)], steps)


def cost_3d(quick):
    steps = [5, 10] if quick else [5, 10, 20, 50, 100, 200, 400]
    solids = [
        shapes.extruded(*shapes.rectangle(1, 1, 1 / n), 1, 1 / n)
        for n in ((2, 3) if quick else (6, 13))
    ]
    return costs(heat2d.problem, [shapes.tagged_mesh(COMM, *solid).mesh for solid in solids], steps)


def controls_1d(quick):
    rows, (figure, axes) = [], panels(2, 2)
    schemes = {"semi-discrete": stoc.analysis.semi_discrete, "space-time": stoc.solve}
    for ax, (K, name) in zip(axes, product((5, 10) if quick else (50, 500), schemes), strict=True):
        solution = schemes[name](heat1d.problem(interval(101), K, 1e-3))
        V = solution.control(0).function_space
        owned = V.dofmap.index_map.size_local
        x = np.concatenate(COMM.allgather(V.tabulate_dof_coordinates()[:owned, 0]))
        u = np.hstack(COMM.allgather([solution.control(t).x.array[:owned] for t in solution.times]))
        x, u = np.sort(x), u[:, np.argsort(x)]
        for t, values in zip(solution.times, u, strict=True):
            rows.append(
                {"scheme": name, "K": K, "t": t}
                | {f"x={p:.2f}": v for p, v in zip(x, values, strict=True)}
            )
        # The same scale, linear near zero, shows both the control and the ringing.
        scale = SymLogNorm(3, vmin=-1e3, vmax=1e3)
        figure.colorbar(ax.pcolormesh(x, solution.times, u, cmap="RdBu_r", norm=scale), label="u")
        ax.set(xlabel="x", ylabel="t", title=f"{name}, K = {K}")
    return figure, rows


def errors(quick):
    levels, lams = ([2, 4], [1.0]) if quick else ([4, 8, 16, 32], [1.0, 1e-1, 1e-2, 1e-3])
    fine = 2 * levels[-1]
    studies = {"h = Δt": [(n, n, lam) for lam in lams for n in levels]}
    studies |= {"h": [(n, 4 * fine, 1.0) for n in levels], "Δt": [(fine, n, 1.0) for n in levels]}
    rows, (figure, axes) = [], panels(2, 2)
    for ax, (varied, cases) in zip(axes, studies.items(), strict=False):
        for n, K, lam in cases:
            problem = manufactured.problem(dolfinx.mesh.create_unit_square(COMM, n, n), K, lam)
            solution = stoc.solve(problem, progress=False)
            parts, estimate = manufactured.errors(solution), stoc.analysis.estimate_error(solution)
            row = {"varied": varied, "lambda": lam, "h": 1 / n, "dt": 1 / K}
            row |= dict(zip(("Y", "Z", "U"), parts, strict=True))
            rows.append(
                row
                | {
                    "residual": estimate.residual,
                    "bound": estimate.bound,
                    "effectivity": estimate.bound / parts.sum(),
                }
            )
        sizes = 1 / np.array(levels)
        for name in ("Y", "Z", "U", "residual", "bound"):
            ax.loglog(sizes, column(rows, name, varied=varied)[: len(levels)], "o-", label=name)
        ax.loglog(sizes, sizes / 10, "k:", label="first order")
        ax.set(xlabel=varied, ylabel="error", title="λ = 1")
        ax.set_xticks(sizes, [f"1/{n}" for n in levels])
        ax.set_xticks([], minor=True)
    axes[0].legend()
    for lam in lams:
        values = column(rows, "effectivity", varied="h = Δt", **{"lambda": lam})
        axes[3].semilogy([f"1/{n}" for n in levels], values, "o-", label=f"λ = {lam:g}")
    axes[3].set(xlabel="h = Δt", ylabel="bound / error", title="Effectivity")
    axes[3].legend()
    return figure, rows


def true_cost(quick):
    """What each scheme reports for a saddle at λ = 1e-5, and what its control truly costs."""
    mesh = dolfinx.mesh.create_unit_square(COMM, *[6 if quick else 32] * 2)
    equation = stoc.HeatEquation(mesh, boundary=[stoc.Robin(0.5)])
    goal = stoc.Terminal(lambda x: np.tanh(10 * (x[0] - 0.5) * (x[1] - 0.5)))
    start = stoc.ControlProblem(
        equation, stoc.DistributedControl(1e-5), goal, np.linspace(0, 1, 11)
    )
    rows, (figure, (ax,)) = [], panels(1)

    def add(scheme, solution):
        costs = {"reported": solution.cost, "true": stoc.verify(solution).cost}
        rows.append({"scheme": scheme, "K": len(solution.times) - 1} | costs)

    for colour, scheme in enumerate(("cg1", "dg0", "dg1")):
        for K in (5, 10) if quick else (10, 20, 50, 100, 200, 500):
            add(scheme, stoc.solve(replace(start, times=np.linspace(0, 1, K + 1), scheme=scheme)))
        for name, style in (("reported", "x--"), ("true", "o-")):
            values = (column(rows, key, scheme=scheme) for key in ("K", name))
            ax.loglog(*values, style, color=f"C{colour}", label=f"{scheme}, {name}")
    add("adaptive", stoc.solve(start, accuracy=1e-3))
    ax.loglog(rows[-1]["K"], rows[-1]["true"], "k*", markersize=12, label="accuracy=1e-3")
    ax.set(xlabel="K", ylabel="cost")
    ax.legend(fontsize=8)
    return figure, rows


def main():
    # This script shows the ringing on purpose.
    warnings.filterwarnings("ignore", "the control leans on the ringing")
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--output", type=Path, default=Path("results/paper"), metavar="DIR")
    flags.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    args = flags.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    for study in (inf_sup, cost_1d, controls_1d, cost_2d, cost_3d, errors, true_cost):
        figure, rows = study(args.quick)
        if COMM.rank == 0:
            path = args.output / study.__name__
            figure.savefig(path.with_suffix(".png"), dpi=100)
            with path.with_suffix(".csv").open("w", newline="", encoding="utf-8") as file:
                table = csv.DictWriter(file, list(rows[0]))
                table.writeheader()
                table.writerows(rows)
            print(f"wrote {path}.png and .csv", flush=True)


if __name__ == "__main__":
    main()
