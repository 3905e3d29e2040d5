"""What `accuracy` achieves and costs, against solutions that are exact in time.

python benchmarks/accuracy.py [plate] [pulse] [press] [steps] [corner]
"""

import sys
import time
import warnings
from dataclasses import replace

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from cases import Press, saddle
from exact import Modes

import stoc_dolfinx as stoc

ACCURACY, TEN_STEPS = 1e-3, np.linspace(0, 1, 11)


def plate_problem(lam, objective=None, n=32):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, n, n)
    equation = stoc.HeatEquation(mesh, boundary=[stoc.Robin(0.5)])
    return stoc.ControlProblem(
        equation, stoc.DistributedControl(lam), objective or stoc.Terminal(saddle), TEN_STEPS
    )


def timed(problem, **options):
    """The solution, and the better of two times."""
    solutions = [stoc.solve(problem, progress=False, **options) for _ in range(2)]
    return solutions[0], min(solution.timings["total"] for solution in solutions)


def judge(name, problem, optimum, true_cost):
    solution, seconds = timed(problem, accuracy=ACCURACY)
    errors = solution.cost / optimum - 1, true_cost(solution) / optimum - 1
    estimate = sum(solution.estimated_error.values())
    print(
        f"{name:18} {len(solution.times) - 1:4} steps, reported {errors[0]:+.1e}, true "
        f"{errors[1]:+.1e}, estimate/error {estimate / max(map(abs, errors)):.2f}, "
        f"{seconds:.2f} s = {seconds / timed(solution.problem)[1]:.1f} last solves",
        flush=True,
    )
    return solution


def plate():
    for lam in 10.0 ** -np.arange(1, 8):
        modes = Modes(problem := plate_problem(lam))
        judge(f"plate, λ = {lam:.0e}", problem, modes.terminal_optimum(), modes.terminal_cost)


def pulse():
    for lam in (1e-2, 1e-4, 1e-6):
        goal = stoc.Tracking(lambda x, t: saddle(x) * (0.43 < t < 0.46))
        optimum = Modes(problem := plate_problem(lam, goal)).pulse_optimum(saddle, 0.43, 0.46)
        judge(f"pulse, λ = {lam:.0e}", problem, optimum, lambda s: stoc.verify(s).cost)


def press():
    for limits in ("none", "power", "both"):
        modes = Modes(problem := Press(3, 10, limits).problem(), level=293)
        solution = judge(
            f"press, {limits}",
            problem,
            modes.heater_optimum(),
            lambda s, m=modes: m.heater_cost(s)[0],
        )
        print(f"{'':18} true peak {modes.heater_cost(solution)[1]:.3f} K")


def steps():
    """The equal steps that reach the true cost of the adaptive run, in the best scheme for that."""
    modes = Modes(problem := plate_problem(1e-5))
    solution, K = stoc.solve(problem, accuracy=ACCURACY), 10
    while all(
        modes.terminal_cost(
            stoc.solve(replace(problem, times=np.linspace(0, 1, K + 1), scheme=s), progress=False)
        )
        > modes.terminal_cost(solution)
        for s in ("cg1", "dg1")
    ):
        K *= 2
    print(f"{len(solution.times) - 1} adaptive steps match between {K // 2} and {K} equal ones")


def l_shape(comm):
    """Three unit squares, with a corner at the origin."""
    points = np.array([[x, y] for x in (-1.0, 0, 1) for y in (-1, 0, 1)])
    cells = np.array([[4, 3, 0], [4, 0, 1], [4, 1, 2], [4, 2, 5], [4, 5, 8], [4, 8, 7]])
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    own = np.s_[: None if comm.rank == 0 else 0]
    mesh = dolfinx.mesh.create_mesh(comm, cells=cells[own], x=points[own], e=domain)
    for _ in range(2):
        mesh.topology.create_entities(1)
        mesh = dolfinx.mesh.refine(mesh)[0]
    return mesh


def corner():
    """The error falls like 1/dofs at best, and like dofs^(−2/3) on even meshes."""
    equation = stoc.HeatEquation(l_shape(MPI.COMM_SELF), boundary=[stoc.Dirichlet()])
    problem = stoc.ControlProblem(
        equation, stoc.Actuators([1], 1e-2), stoc.Tracking(0.1), TEN_STEPS
    )
    finest = replace(problem, equation=replace(equation, degree=2))
    both = {"refine": ("time", "space"), "progress": False}
    optimum, found = stoc.solve(finest, accuracy=1e-5, **both).cost, []
    for accuracy in (3e-2, 1e-2, 3e-3, 1e-3):
        start, solution = time.perf_counter(), stoc.solve(problem, accuracy=accuracy, **both)
        dofs = solution.state(0).x.array.size
        error = stoc.solve(solution.problem, accuracy=1e-5).cost / optimum - 1
        found.append((dofs, abs(error)))
        print(
            f"corner, accuracy {accuracy:.0e}: {dofs} dofs, error in space {error:.1e}, estimate "
            f"{solution.estimated_error['space']:.1e}, {time.perf_counter() - start:.1f} s"
        )
    print(f"the error falls like dofs^{np.polyfit(*np.log(found).T, 1)[0]:.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    groups = {group.__name__: group for group in (plate, pulse, press, steps, corner)}
    for name in sys.argv[1:] or groups:
        groups[name]()
