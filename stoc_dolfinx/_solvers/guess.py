"""An earlier solution or a given control, carried over to the grids of a new problem."""

from __future__ import annotations

import inspect
from typing import Any

import numpy as np
from dolfinx import fem

from stoc_dolfinx._discretization.nodal import control_times, control_values
from stoc_dolfinx._discretization.space import Space, as_function
from stoc_dolfinx._discretization.system import System
from stoc_dolfinx._errors import ProblemError
from stoc_dolfinx._linalg.separated import Separated
from stoc_dolfinx._parallel import largest, shared_errors
from stoc_dolfinx._problem.checks import require_instance
from stoc_dolfinx._problem.data import Datum
from stoc_dolfinx._results.series import Series
from stoc_dolfinx._results.solution import Solution, series_of


class Guess:
    """A solution, seen from a system that may have another mesh, time grid or λ."""

    def __init__(self, system: System, solution: Solution, name: str = "initial_guess") -> None:
        require_instance(name, solution, (Solution,))
        self.system, self.name, self.series = system, name, series_of(solution)
        self.scale = system.regularization / solution.regularization
        theirs, ours = solution.mesh, system.space.mesh
        if (theirs.geometry.dim, theirs.comm.size) != (ours.geometry.dim, ours.comm.size):
            raise ProblemError(f"{name} has a mesh of another dimension, or on other ranks")

    def _carried(self, series: Series, space: Space, times: np.ndarray) -> Separated:
        values = series.values.in_time(series.sampling(times))
        if series.V.mesh is space.mesh and series.V.ufl_element() == space.V.ufl_element():
            return values
        cells, function = space.cells.entities, fem.Function(space.V)
        lookup = None
        if series.V.mesh is not space.mesh:
            padding = 1e-8 * largest(space.comm, np.abs(space.mesh.geometry.x))
            lookup = fem.create_interpolation_data(space.V, series.V, cells, padding=padding)
        # Each cell sets its ghost dofs too, and their owners may have no cell that holds them.
        counts = np.zeros((1, space.size_with_ghosts))
        counts[0, space.V.dofmap.list[cells]] = 1

        def interpolate(block: np.ndarray) -> np.ndarray:
            result = np.empty((len(block), space.size_with_ghosts))
            for vector, row in zip(block, result, strict=True):
                source = as_function(series.V, vector)
                if lookup is None:
                    function.interpolate(source)
                else:
                    function.interpolate_nonmatching(source, cells, lookup)
                row[:] = function.x.array * counts[0]
            return space.accumulate(result) / space.accumulate(counts)

        return values.in_space(interpolate)

    def on_state_dofs(self, name: str, times: np.ndarray) -> Separated:
        """A field at the system's free dofs, with one row per time."""
        carried = self._carried(self.series[name], self.system.space, times)
        return carried.in_space(self.system.restrict)

    def adjoint(self) -> np.ndarray:
        """An adjoint that gives nearly the guessed control, and that a load seen by D produces."""
        system, grid = self.system, self.system.grid
        z = self.scale * self.on_state_dofs("adjoint", grid.times[1:] - grid.steps / 2)
        seen = sum(np.outer(t.temporal.diagonal(), t.mass.diagonal) for t in system.observations)
        return system.sweeps.backward((system.B.T @ z.expand()) * (seen != 0))

    def spatial_factors(self) -> np.ndarray | None:
        """The basis of a low-rank guess, or None."""
        if not self.series["adjoint"].values.is_low_rank:
            return None
        return self.on_state_dofs("adjoint", self.series["adjoint"].times[1:]).factors()[1]

    def control(self) -> np.ndarray:
        """The control at the system's dofs."""
        system, series = self.system, self.series["control"]
        control, times = system.control, control_times(system)
        if control.space is not None and series.V is not None:
            return self._carried(series, control.space, times).expand()[:, control.nodes]
        if control.space is not None or series.values.shape[1] != control.mass.shape[0] or series.V:
            raise ProblemError(f"{self.name} has another kind of control, or other actuators")
        return series.values.in_time(series.sampling(times)).expand()[:, : system.control_shape[1]]

    def state_multiplier(self) -> np.ndarray | None:
        """The multiplier of the state bounds, or None if the guess has none."""
        if not self.series["state_multiplier"].values.rank:
            return None
        return self.on_state_dofs("state_multiplier", self.system.grid.times[1:]).expand()


def given_control(system: System, control: Any) -> np.ndarray:
    """The `control` argument of `simulate`, at the system's dofs."""
    if getattr(control, "__func__", None) is Solution.control:
        control = control.__self__
    if isinstance(control, Solution):
        return Guess(system, control, "control").control()
    times, count = control_times(system), system.control.mass.shape[0]
    if system.control.space is None:
        if not callable(control) and np.ndim(control) == 2:
            table = Datum("control", control).value
            if table.shape != (len(times), count):
                raise ProblemError(
                    f"control must have shape {(len(times), count)}, not {table.shape}"
                )
            return table[:, : system.control_shape[1]]
    elif isinstance(control, list | tuple) or _takes_only_time(control):
        if callable(control):
            control = [control(t) for t in times.tolist()]
        with shared_errors(system.comm):
            if len(control) != len(times):
                raise ProblemError(f"control has {len(control)} entries for {len(times)} steps")
        return np.vstack([control_values(system, "control", entry, 0.0)[0] for entry in control])
    return np.broadcast_to(
        control_values(system, "control", control, 0.0), system.control_shape
    ).copy()


def _takes_only_time(function: Any) -> bool:
    return inspect.isfunction(function) and list(inspect.signature(function).parameters)[:1] == [
        "t"
    ]
