"""Print the table of iteration counts in docs/solvers.md."""

from mpi4py import MPI

from cases import Case

import stoc_dolfinx as stoc

KINDS = {
    "distributed, terminal": ("gmres", {}),
    "distributed, terminal, rough target": ("gmres", {"target": "rough"}),
    "distributed, tracking, rough target": ("gmres", {"target": "rough", "tracking": True}),
    "distributed, terminal, MINRES": ("minres", {}),
    "distributed, terminal, convection": ("gmres", {"convection": True}),
    "half the domain, terminal": ("gmres", {"control": "subdomain"}),
    "one edge, terminal": ("gmres", {"control": "boundary"}),
    "one edge, tracking": ("gmres", {"control": "boundary", "tracking": True}),
    "two actuators, terminal": ("gmres", {"control": "actuators"}),
    "two actuators, tracking": ("gmres", {"control": "actuators", "tracking": True}),
}
SIZES = [(24, 25), (48, 50), (96, 100)]
LAMBDAS = [1e-1, 1e-3, 1e-5, 1e-7]
LIMIT = 250


def count(method, case):
    try:
        solution = stoc.solve(case.problem(), method=method, max_iterations=LIMIT, progress=False)
    except stoc.ConvergenceError as error:
        return f">{error.solution.iterations}"
    return str(solution.iterations)


def print_row(cells):
    if MPI.COMM_WORLD.rank == 0:
        print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    print_row(["control, cost", *(f"λ = {lam:.0e}".replace("e-0", "e-") for lam in LAMBDAS)])
    print_row(["---"] * (1 + len(LAMBDAS)))
    for name, (method, features) in KINDS.items():
        columns = [[Case(n, K, lam, **features) for n, K in SIZES] for lam in LAMBDAS]
        print_row([name, *(" / ".join(count(method, case) for case in c) for c in columns)])
