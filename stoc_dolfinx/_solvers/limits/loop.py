"""A problem with limits: the choice of algorithm and of linear algebra, and the report."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from stoc_dolfinx import _costs as costs
from stoc_dolfinx._discretization.control_limits import ControlLimits, control_limits
from stoc_dolfinx._discretization.state_limits import StateLimits
from stoc_dolfinx._discretization.system import System
from stoc_dolfinx._errors import ProblemError
from stoc_dolfinx._linalg.pencil import parallel_package
from stoc_dolfinx._linalg.separated import Separated
from stoc_dolfinx._parallel import anywhere, largest
from stoc_dolfinx._solvers.capacity import refusal
from stoc_dolfinx._solvers.guess import Guess
from stoc_dolfinx._solvers.limits import active_set, interior_point
from stoc_dolfinx._solvers.limits.hot_spots import Excess
from stoc_dolfinx._solvers.limits.on_mesh import IterationLimit, MeshQuadratic
from stoc_dolfinx._solvers.limits.quadratic import Optimum
from stoc_dolfinx._solvers.limits.report import reported, weighted
from stoc_dolfinx._solvers.limits.rounds import rough_tolerances, solve_in_rounds
from stoc_dolfinx._solvers.model.coarse import probe
from stoc_dolfinx._solvers.model.growth import GrowingModel, largest_rank, tolerances
from stoc_dolfinx._solvers.optimality.loop import factored_result, misfit, solve_unconstrained
from stoc_dolfinx._solvers.run import Result, Run

# A guessed control this close to a bound, relative to its size, was on it before interpolation.
_ON_BOUND = 1e-10


def solve_limited(system: System, run: Run, method: str, guess: Guess | None) -> Result:
    """Solve the quadratic programme, by the way that the cost model expects to be fastest."""
    limits, bounds = control_limits(system.controls), StateLimits(system)
    return replace(_solve(system, run, method, guess, limits, bounds), bounds=bounds)


def _solve(
    system: System,
    run: Run,
    method: str,
    guess: Guess | None,
    limits: ControlLimits,
    bounds: StateLimits,
) -> Result:
    controls = system.controls
    if method in ("minres", "schur"):
        raise misfit(method, "it cannot hold limits")
    if method == "lowrank" and not controls.are_curves:
        raise misfit(method, "it holds limits for actuators, but not for a control that is a field")
    density = guess and bounds and guess.state_multiplier()
    pressure = weighted(system, density, 1) if density else None

    if method in ("auto", "lowrank") and controls.are_curves:
        model = _model(system, run, guess, whole=system.M.shape[0] <= costs.TYPICAL_RANK)
        for wanted in (rough_tolerances(model), tolerances(run)):
            free = factored_result(model.refine(system.g, system.h, wanted))
            if not _is_optimal(system, limits, bounds, free):
                return solve_in_rounds(
                    model, limits, bounds, _start(system, limits, guess or free), pressure
                )
        return free

    known = guess or solve_unconstrained(system, run, method, None)
    if isinstance(known, Result) and _is_optimal(system, limits, bounds, known):
        return known
    start, small = _start(system, limits, known), probe(system)
    only_box = not bounds and not anywhere(system.comm, len(limits.bounds))
    by_active_set = only_box and small.model.hardness() < costs.ACTIVE_SET_CONDITION
    way = method if method != "auto" else "krylov" if by_active_set else _fastest_way(system)
    if way in ("model", "whole"):
        model = _model(system, run, guess, whole=way == "whole")
        model.refine(system.g, system.h, rough_tolerances(model))
        result = solve_in_rounds(model, limits, bounds, start, pressure)
    else:
        if reason := refusal(system.problem, "direct" if way == "direct" else "newton"):
            raise ProblemError(reason)
        kind = "cg" if by_active_set and method == "auto" else "fgmres"
        cost = MeshQuadratic(system, run, bounds, None if way == "direct" else small, kind)
        result = _on_mesh(
            cost, limits, bounds, replace(start, pressure=cost.on_rows(pressure)), by_active_set
        )
    return replace(result, method="newton" if method == "auto" else method)


def _model(system: System, run: Run, guess: Guess | None, whole: bool) -> GrowingModel:
    seed = None if guess is None or whole else guess.seed()
    return GrowingModel(system, run, seed, largest_rank(system), whole)


def _on_mesh(
    cost: MeshQuadratic,
    limits: ControlLimits,
    bounds: StateLimits,
    start: Optimum,
    by_active_set: bool,
) -> Result:
    system, run, controls = cost.system, cost.run, cost.system.controls
    report = partial(run.report, "limits")
    try:
        if by_active_set:
            optimum = active_set.minimize(cost, controls, limits, start.u, run.accuracy, report)
        else:
            first = Excess(bounds, Separated.full(system.simulate(limits.clip(start.u))))
            goal = interior_point.Goal(run.accuracy, first.allowed(run.accuracy) / 5)
            optimum = interior_point.minimize(cost, limits, start, goal, report)
    except IterationLimit as stop:
        optimum = replace(start, u=limits.clip(stop.solution), failure=str(stop))
    y, z = map(Separated.full, cost.fields(optimum.u, optimum.pressure))
    pressure = cost.on_state(cost.signs * optimum.pressure)[system.grid.ends]
    result = Result(y, z, controls.separated(optimum.u), "newton")
    loads = Separated.full(pressure) if bounds else None
    return reported(system, limits, result, optimum, loads, Excess(bounds, y))


def _fastest_way(system: System) -> str:
    """How the interior point method solves its systems when a control is a field."""
    sizes, K, inputs = system.pencil.sizes, system.grid.K, system.controls.count
    seconds = {"krylov": costs.SWEEPS_PER_INTERIOR_STEP * system.sweeps.seconds}
    if parallel_package() and not refusal(system.problem, "direct"):
        seconds["direct"] = costs.space_time_factorization(sizes.dofs, sizes.dim, system.shape[0])[
            1
        ]
    is_low_rank = inputs <= costs.VECTORS_PER_ROUND and sizes.dofs > costs.TYPICAL_RANK
    way, rank = ("model", costs.TYPICAL_RANK) if is_low_rank else ("whole", sizes.dofs)
    if 8 * 4 * K * (rank + inputs) * rank < costs.MEMORY_SHARE * sizes.memory / sizes.ranks:
        seconds[way] = costs.riccati(K, rank, inputs, 0 if is_low_rank else rank / 2)
    return min(seconds, key=lambda way: seconds[way])


def _is_optimal(system: System, limits: ControlLimits, bounds: StateLimits, free: Result) -> bool:
    """Whether the optimum without limits meets them, or has failed for good."""
    if free.failure:
        return True
    u = system.controls.join(part.expand() for part in free.u)
    if anywhere(system.comm, not limits.leave_alone(u)):
        return False
    return not bounds or Excess(bounds, free.y).worst == 0


def _start(system: System, limits: ControlLimits, known: Guess | Result) -> Optimum:
    """A guessed control, or the optimum without limits."""
    coupled, none = np.zeros(len(limits.bounds)), np.empty(0)
    if isinstance(known, Result):
        u = system.controls.join(part.expand() for part in known.u)
        return Optimum(u, coupled, none, 0 * u)
    u = known.control()
    noise = _ON_BOUND * largest(system.comm, np.abs(u))
    for bound in (limits.lower, limits.upper):
        u = np.where(np.abs(u - bound) <= noise, bound, u)
    return Optimum(u, coupled, none, 0 * u, is_warm=True)
