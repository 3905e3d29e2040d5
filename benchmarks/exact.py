"""Costs that are exact in time, by the eigenmodes of small serial problems."""

import numpy as np
import piqp
import scipy.linalg
import scipy.sparse as sp
import ufl
from dolfinx import fem

import stoc_dolfinx as stoc


def decayed(rates, lengths):
    """∫ e^(−rate·s) ds from 0 to each length."""
    return -np.expm1(-np.multiply.outer(lengths, rates)) / rates


class Modes:
    """A symmetric problem that rests at `level` without control, in the modes of A v = σ M v."""

    def __init__(self, problem, level=0.0):
        system = stoc.operators(problem)
        M, A = (sp.csr_array(x.getValuesCSR()[::-1]).toarray() for x in (system.M, system.A))
        self.rates, self.vectors = scipy.linalg.eigh(A, M)
        self.problem, self.level, self.V, self.M = problem, level, system.space, M
        self.x, self.T = self.V.tabulate_dof_coordinates().T, problem.times[-1]
        self.lam = problem.control.regularization

    def of(self, values):
        return self.vectors.T @ self.M @ values

    def response(self, times, t):
        """Each mode at time t, for a unit load on each step."""
        ends = np.minimum(times, t)
        return np.exp(-np.outer(t - ends[1:], self.rates)) * decayed(self.rates, np.diff(ends))

    def terminal_optimum(self):
        """For control and observation everywhere: Σ d²/2/(1 + W/λ)."""
        target = self.of(self.problem.objective[0].target(self.x))
        return np.sum(target**2 / 2 / (1 + decayed(2 * self.rates, self.T) / self.lam))

    def terminal_cost(self, solution):
        """What such a control truly costs. The solution must be serial, and on the same mesh."""
        times = solution.times
        u = np.array([solution.control(t).x.array for t in times[1:]]) @ self.M @ self.vectors
        misfit = (self.response(times, self.T) * u).sum(axis=0)
        misfit -= self.of(self.problem.objective[0].target(self.x))
        return (misfit @ misfit + self.lam * np.diff(times) @ (u**2).sum(axis=1)) / 2

    def pulse_optimum(self, shape, start, end):
        """For tracking shape(x) between two times, and zero otherwise.

        Each mode solves ÿ − κ²y = −p/λ with κ² = σ² + 1/λ, y(0) = 0 and ẏ + σy = 0 at T.
        """
        sigma, T, length = self.rates, self.T, end - start
        kappa = np.sqrt(sigma**2 + 1 / self.lam)
        early, late = (np.exp(-kappa * gap) * decayed(kappa, length) for gap in (start, T - end))
        whole, ratio = np.exp(-kappa * T), (kappa - sigma) / (kappa + sigma)
        right = ratio * (late - whole * early) / (1 + ratio * whole**2)
        left = -early - whole * right
        overlap = 2 * (length - decayed(kappa, length)) / kappa + left * early + right * late
        return np.sum(self.of(shape(self.x)) ** 2 * (length - overlap / (2 * kappa * self.lam))) / 2

    def heaters(self):
        """For actuators and a constant terminal target: their loads, and the cost |R y − r|²/2."""
        goal, v, mesh = self.problem.objective[0], ufl.TestFunction(self.V), self.V.mesh
        shapes = (fem.form(shape * v * ufl.dx) for shape in self.problem.control.shapes)
        loads = np.array([fem.assemble_vector(shape).array for shape in shapes]) @ self.vectors
        inside = fem.Function(fem.functionspace(mesh, ("DG", 0)))
        inside.x.array[:] = goal.on(self.x)[self.V.dofmap.list].all(axis=1)
        mass = fem.assemble_matrix(fem.form(inside * ufl.TrialFunction(self.V) * v * ufl.dx))
        values, vectors = np.linalg.eigh(mass.to_dense())
        root = (vectors * np.sqrt(np.maximum(values, 0))).T[values > 1e-12 * values.max()]
        return loads, root @ self.vectors, root.sum(axis=1) * (goal.target - self.level)

    def _states(self, loads, times, t):
        """The matrix from all powers to the modes at time t."""
        return (self.response(times, t)[:, None] * loads).reshape(-1, len(self.rates)).T

    def heater_cost(self, solution):
        """The true cost of their control, and the true peak of the state."""
        (loads, R, r), times = self.heaters(), solution.times
        u = np.array([solution.control(t) for t in times[1:]])
        misfit = R @ self._states(loads, times, self.T) @ u.ravel() - r
        dense = np.interp(np.arange(8 * len(u) + 1) / 8, np.arange(len(times)), times)
        peak = max(
            (self.vectors @ (self.response(times, t) * (u @ loads)).sum(axis=0)).max()
            for t in dense
        )
        return (
            misfit @ misfit + self.lam * np.diff(times) @ (u**2).sum(axis=1)
        ) / 2, peak + self.level

    def heater_optimum(self):
        """Their optimum, extrapolated to ever shorter intervals."""
        return (4 * self._optimum_on(100) - self._optimum_on(50)) / 3

    def _optimum_on(self, count):
        """Their optimum on `count` intervals that shrink toward the end, with all limits."""
        (loads, R, r), control = self.heaters(), self.problem.control
        times = self.T * (1 - np.linspace(1, 0, count + 1) ** 2)
        S, own = (
            R @ self._states(loads, times, self.T),
            self.lam * np.repeat(np.diff(times), len(loads)),
        )
        H, rows, scale = S.T @ S + np.diag(own), np.zeros((1, len(own))), 1 / own.mean()
        box = {"x_l": control.lower, "x_u": control.upper} if control.upper else {}
        box = {name: np.full(len(own), float(value)) for name, value in box.items()}
        room = self.problem.state_bounds.upper - self.level if self.problem.state_bounds else 1e9
        while True:
            solver = piqp.DenseSolver()
            solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-10
            matrices = np.asfortranarray(scale * H), -scale * S.T @ r
            solver.setup(*matrices, G=np.asfortranarray(rows), h_u=np.full(len(rows), room), **box)
            assert solver.solve() == piqp.PIQP_SOLVED
            u, passed = solver.result.x, []
            for t in times[1:]:
                states = self._states(loads, times, t)
                if (nodal := self.vectors @ (states @ u)).max() > room * (1 + 1e-5):
                    passed.append(self.vectors[nodal.argmax()] @ states)
            if not passed:
                return (np.sum((S @ u - r) ** 2) + own @ u**2) / 2
            rows = np.vstack([rows, *passed])
