"""`solve` and `simulate`: from a stated problem to results."""

from __future__ import annotations

import numbers
import time
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from stoc_dolfinx._discretization.system import System
from stoc_dolfinx._errors import ConvergenceError, ProblemError
from stoc_dolfinx._linalg.garbage import destroy_dropped
from stoc_dolfinx._linalg.options import scoped_options
from stoc_dolfinx._linalg.separated import Separated
from stoc_dolfinx._parallel import deferred_interrupts
from stoc_dolfinx._problem.checks import positive_number, require_instance
from stoc_dolfinx._problem.control_problem import ControlProblem, has_bounds
from stoc_dolfinx._results.series import Series
from stoc_dolfinx._results.solution import Simulation, Solution
from stoc_dolfinx._solvers.bounded import BoundsReport, solve_bounded
from stoc_dolfinx._solvers.capacity import require_capacity
from stoc_dolfinx._solvers.guess import Guess, given_control
from stoc_dolfinx._solvers.outcome import solution_of
from stoc_dolfinx._solvers.run import Iterate, Run
from stoc_dolfinx._solvers.selection import METHODS, require_fit, solve_unconstrained

T = TypeVar("T")


def solve(
    problem: ControlProblem,
    *,
    method: str = "auto",
    rtol: float = 1e-8,
    max_iterations: int | None = None,
    initial_guess: Solution | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> Solution:
    """The optimal state, adjoint and control. Collective on the mesh's communicator.

    Args:
        problem: What to solve.
        method: "auto", "gmres", "minres", "schur", "direct" or "lowrank".
        rtol: The default gives the cost to 1e-6 and the control to 1e-4 or better, both
            relative. The errors scale with it.
        max_iterations: A limit on `Solution.iterations`.
        initial_guess: An earlier solution. Its mesh, times and λ may differ.
        petsc_options: Options for the PETSc solvers, without the prefix `stoc_`.
        progress: Whether rank 0 prints progress. None prints it once a solve gets long.

    Raises:
        ProblemError: The problem or an argument makes no sense, or does not fit the method.
        ConvergenceError: The solve failed. Its `solution` is the last iterate.
    """
    require_instance("problem", problem, (ControlProblem,))
    if method not in METHODS:
        raise ProblemError(f"method must be one of {', '.join(METHODS)}; got {method!r}")
    if positive_number("rtol", rtol) >= 1:
        raise ProblemError(f"rtol must be below 1, got {rtol!r}")
    is_count = isinstance(max_iterations, numbers.Integral) and max_iterations >= 0
    if max_iterations is not None and not is_count:
        raise ProblemError(f"max_iterations must be a count or None, got {max_iterations!r}")
    require_capacity(problem, method)
    run = Run(problem.equation.mesh.comm, rtol, max_iterations, progress, method)
    solution = managed(problem, lambda: _solve(problem, run, initial_guess), petsc_options)
    solution.timings["total"] = time.perf_counter() - run.started
    if run.failure:
        raise ConvergenceError(run.failure, solution)
    return solution


def _solve(problem: ControlProblem, run: Run, initial_guess: Solution | None) -> Solution:
    with run.phase("assembly"):
        system = System(problem)
    method, bounded = run.method, has_bounds(problem)
    require_fit(system, method, bounded)
    guess = None if initial_guess is None else Guess(system, initial_guess)
    report: BoundsReport | None = None

    def unconstrained() -> Iterate:
        return solve_unconstrained(system, run, method, guess)

    if bounded:
        start = (None, None) if guess is None else (guess.control(), guess.state_multiplier())
        iterate, report = solve_bounded(system, run, unconstrained, *start)
    else:
        iterate = unconstrained()
    return solution_of(system, run, iterate, report)


def simulate(problem: ControlProblem, control: Any = None) -> Simulation:
    """Run the state equation alone, and ignore any bounds. Collective.

    Args:
        problem: The equation, the times, and the cost to evaluate.
        control: None for zero, a `Solution`, data like a source, or a list with one entry per
            step. For actuators also one number per actuator, f(t), or a table of shape
            (steps, actuators). What depends on time is taken at the middle of each step.
    """
    require_instance("problem", problem, (ControlProblem,))
    require_capacity(problem, "simulate")

    def work() -> Simulation:
        system = System(problem)
        u = None if control is None else given_control(system, control)
        y = Separated.full(system.simulate(u))
        control_cost = 0.0 if u is None else system.control_cost(Separated.full(u))
        state = Series("state", system.space.V, problem.times, system.state(y))
        return Simulation(state, system.misfit_cost(y) + control_cost, control_cost)

    return managed(problem, work)


def managed(
    problem: ControlProblem, work: Callable[[], T], petsc_options: Mapping[str, Any] | None = None
) -> T:
    """Run `work` with one BLAS thread, the options set and Ctrl-C deferred, and then tidy up."""
    comm = problem.equation.mesh.comm
    with _threads().limit(limits=1), deferred_interrupts(), scoped_options(comm, petsc_options):
        result = work()
    destroy_dropped(comm)
    return result


@cache
def _threads() -> ThreadpoolController:
    return ThreadpoolController()
