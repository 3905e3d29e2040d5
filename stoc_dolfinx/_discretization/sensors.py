"""The state at points, and terms of the objective that look only there."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
import ufl

from stoc_dolfinx._discretization.coefficients import format_point
from stoc_dolfinx._discretization.location import located
from stoc_dolfinx._discretization.medium import Medium
from stoc_dolfinx._discretization.observation import tested, time_rule
from stoc_dolfinx._discretization.resolution import find_breaks
from stoc_dolfinx._discretization.sampling import nodal_values
from stoc_dolfinx._discretization.separation import evaluate_in_time, is_uniform
from stoc_dolfinx._discretization.space import Space
from stoc_dolfinx._discretization.time_grid import TimeGrid, at_times
from stoc_dolfinx._errors import ProblemError
from stoc_dolfinx._linalg.separated import Separated
from stoc_dolfinx._parallel import shared_errors
from stoc_dolfinx._problem.checks import point_array
from stoc_dolfinx._problem.data import Datum
from stoc_dolfinx._problem.objective import Term, per_point
from stoc_dolfinx._problem.symbols import switching_times

# A circle of 16 straight sides bulges beyond them by this share of their length.
_BULGE = 0.05


class Sensors:
    """Points in a mesh, which are the same on all ranks. Methods are collective.

    Attributes:
        points: Their three coordinates.
        matrix: From the dofs to the values, which are on rank 0.
    """

    def __init__(self, V: Any, name: str, points: Any) -> None:
        self.comm, gdim = V.mesh.comm, V.mesh.geometry.dim
        with shared_errors(self.comm):
            self.points = point_array(name, points, gdim)
        if len({points.tobytes() for points in self.comm.allgather(self.points)}) > 1:
            raise ProblemError(f"{name} must be the same points on all ranks")
        self.matrix, gaps, widths = located(V, self.points[: None if self.comm.rank == 0 else 0])
        with shared_errors(self.comm):
            for i in np.flatnonzero(gaps > _BULGE * widths)[:1]:
                raise ProblemError(
                    f"{name}: point {i}, {format_point(self.points[i, :gdim])}, lies outside the "
                    f"mesh, at a distance of {gaps[i]:.3g}"
                )

    def rows(self) -> np.ndarray:
        """The matrix's entries for this rank's dofs."""
        return self.matrix.T.apply(np.eye(len(self.points), self.matrix.local_shape[0]))

    def read(self, field: Separated) -> np.ndarray:
        """A field's values, with one column per point, on all ranks."""
        return self.comm.bcast(field.in_space(self.matrix.apply).expand())


class SensorObservation:
    """An `Observation` at points."""

    def __init__(self, term: Term, medium: Medium, grid: TimeGrid, points: int) -> None:
        kind, space = type(term).__name__, medium.space
        self.sensors = sensors = Sensors(space.V, f"at of {kind}", term.at)
        count, self._level = len(sensors.points), medium.level
        self._target = AtPoints(space, sensors, per_point(f"{kind} target", term.target, count))
        weight = AtPoints(space, sensors, per_point(f"{kind} weight", term.weight, count))

        self.breaks = np.empty(0)

        def breaks() -> np.ndarray:
            self.breaks = np.concatenate(
                [data.breaks(grid.times) for data in (self._target, weight)]
            )
            return self.breaks

        self.rule = rule = time_rule(term, grid, points, breaks)
        self.final, weights = rule.points[0] == grid.times[-1], weight(rule.points)
        if weights.min() < 0:
            raise ProblemError(f"{kind} weight must not be negative, but reaches {weights.min():g}")
        self.weight, self._weights = float(weights.mean()), rule.weights[:, None] * weights
        self._values = self._target(rule.points) - medium.level
        # Sensors whose weights follow one course in time share a Kronecker term.
        sizes, reading = self._weights.max(axis=0), sensors.matrix.select(None, medium.free)
        courses, group = np.unique(
            (self._weights / np.where(sizes > 0, sizes, 1.0)).round(14), axis=1, return_inverse=True
        )
        self.hessian = []
        for index in range(courses.shape[1]):
            first = int(np.argmax(own := sizes * (group.ravel() == index)))
            mass = reading.T.times(
                reading.row_scaled(own[: reading.local_shape[0]]), symmetric=True
            )
            course = self._weights[:, first] / (sizes[first] or 1.0)
            self.hessian.append(
                (sp.csr_array(tested(rule, course) @ rule.interpolation[:, 1:]), mass)
            )

    def _misfit(self, state: Separated) -> np.ndarray:
        return self._values - self.rule.interpolation @ self.sensors.read(state)

    def cost(self, state: Separated) -> float:
        return float(np.sum(self._weights * self._misfit(state) ** 2)) / 2

    def load(self, state: Separated) -> Separated:
        temporal = self.rule.interpolation[:, 1:].T @ (self._weights * self._misfit(state))
        return Separated.product(temporal, self.sensors.rows())

    def targets(self, times: np.ndarray) -> np.ndarray:
        """The target at the grid's times, with NaN where the term does not look."""
        values = np.full((len(times), len(self.sensors.points)), np.nan)
        seen = np.s_[-1 if self.final else 0 :]
        values[seen] = self._target(times[seen])
        return values


class AtPoints:
    """One datum for all points, or one for each, as a function of time."""

    def __init__(self, space: Space, sensors: Sensors, data: list[Datum]) -> None:
        self.space, self.sensors = space, sensors
        columns = np.array_split(np.arange(len(sensors.points)), len(data))
        self._parts = list(zip(data, columns, strict=True))
        for datum in data:
            datum.require_mesh(space.mesh)
            if datum.kind == "by_tag":
                raise ProblemError(f"{datum.name} cannot be given by tag at points; give a list")

    def __call__(self, times: np.ndarray) -> np.ndarray:
        return np.hstack([self._course(datum, own)(times) for datum, own in self._parts])

    def breaks(self, times: np.ndarray) -> np.ndarray:
        found = [np.empty(0)]
        for datum, own in self._parts:
            if datum.kinks is not None:
                found.append(datum.kinks)
            elif datum.depends_on_time:
                known = switching_times(datum.value) if datum.kind == "ufl" else []
                found.append(find_breaks(MPI.COMM_SELF, self._course(datum, own), times, known))
        return np.concatenate(found)

    def _course(self, datum: Datum, own: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        x, space = self.sensors.points[own].T, self.space

        def course(times: np.ndarray) -> np.ndarray:
            if datum.of_time is not None:
                values = datum.course(times)[:, None]
            elif not isinstance(datum.value, ufl.core.expr.Expr):
                asked = times if datum.depends_on_time else times[:1]
                values = np.array([datum.scalar_at(x.copy(), t) for t in asked.tolist()])
            elif is_uniform(datum.value):
                values = datum.checked(evaluate_in_time(datum.value, times))[:, None]
            else:
                values = self.sensors.read(nodal_values(space, datum, space.cells, at_times(times)))
                values = values[:, own]
            return np.broadcast_to(values, (len(times), len(own)))

        return course
