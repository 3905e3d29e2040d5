"""The discrete problem: B, D, M̃, M_u, the loads h and g, and the cost."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from stoc_dolfinx._discretization.coefficients import Coefficients
from stoc_dolfinx._discretization.control import control_space
from stoc_dolfinx._discretization.observation import Observation
from stoc_dolfinx._discretization.sampling import at_times, load, nodal_values, projection
from stoc_dolfinx._discretization.space import Space
from stoc_dolfinx._discretization.time_grid import TimeGrid
from stoc_dolfinx._errors import ProblemError
from stoc_dolfinx._linalg.kronecker import Blocks, KroneckerSum
from stoc_dolfinx._linalg.pencil import Pencil, Sweeps
from stoc_dolfinx._linalg.separated import Separated
from stoc_dolfinx._linalg.spatial import SpatialMatrix
from stoc_dolfinx._parallel import anywhere
from stoc_dolfinx._problem.control_problem import ControlProblem
from stoc_dolfinx._problem.data import Datum
from stoc_dolfinx._problem.equation import Dirichlet

_GAUSS_POINTS = 3


class System:
    """Minimize ½ yᵀD y − gᵀy + λ/2 uᵀM_u u subject to B y = M̃ u + h.

    y holds y_1 … y_K at the free dofs. The whole state is y plus `lift`, which holds y_0 and the
    Dirichlet values. Nothing here has the size of a space-time vector unless the data have.

    Args:
        problem: What to discretize.
        degree: Another degree than the equation's.
        tracking_points: The number of Gauss points per step in tracking terms.

    Attributes:
        free: The local dofs without a Dirichlet condition, or None if there is no such condition.
        M: The mass matrix, weighted by the capacity.
        A: The matrix of a(·,·).
        hold: The matrix from the control's time intervals to the steps.
        durations: The lengths of those intervals.
    """

    def __init__(
        self, problem: ControlProblem, *, degree: int = 0, tracking_points: int = _GAUSS_POINTS
    ) -> None:
        self.problem, equation = problem, problem.equation
        self.space = space = Space(equation, degree or equation.degree)
        self.comm, self.dim = space.comm, space.mesh.topology.dim
        self.grid = grid = TimeGrid(problem.times)
        self.regularization = problem.control.regularization
        self.hold = grid.hold(problem.control.times)
        self.durations = self.hold.T @ grid.steps

        self.coefficients = coefficients = Coefficients(equation, space)
        whole_mass = space.mass(space.cells)
        if coefficients.uniform_capacity == 1:
            M = whole_mass
        else:
            M = space.assemble(coefficients.mass_forms(), symmetric=True)
        forms = coefficients.stiffness_forms(space.trial, space.test)
        A = space.assemble(forms, symmetric=coefficients.symmetric)
        if anywhere(self.comm, ~((whole_mass.diagonal > 0) & np.isfinite(A.diagonal))):
            raise ProblemError("mesh has cells of zero size, or a coefficient is not finite")
        self.free, self.lift = self._known_values()
        self.M, self.A = M.select(self.free, self.free), A.select(self.free, self.free)
        self.mass_diagonal = self.restrict(whole_mass.diagonal[None])[0]
        self.shape = (grid.K, self.M.local_shape[0])
        self.h = self._loads(M, A)

        self.control = control_space(problem.control, space, self.free)
        self.control_shape = (len(self.durations), self.control.mass.local_shape[0])
        self.observations = [
            Observation(term, space, self.free, grid, tracking_points)
            for term in problem.objective
            if term.weight > 0
        ]
        self.terminal_only = all(term.final for term in self.observations)

    @cached_property
    def g(self) -> Separated:
        """The load of the adjoint equation."""
        loads = [term.load(self.lift) for term in self.observations]
        return sum(loads[1:], loads[0]).in_space(self.restrict)

    @cached_property
    def B(self) -> KroneckerSum:
        """B = C ⊗ M + N_t ⊗ A."""
        return KroneckerSum((self.grid.C, self.M), (self.grid.N, self.A))

    @cached_property
    def D(self) -> KroneckerSum:
        """D = Σ (e_K e_Kᵀ or the temporal mass matrix) ⊗ (the region's mass matrix)."""
        return KroneckerSum(*((term.temporal, term.mass) for term in self.observations))

    @cached_property
    def coupling(self) -> KroneckerSum:
        """M̃ = diag(τ) ⊗ N."""
        return KroneckerSum((sp.diags_array(self.grid.steps) @ self.hold, self.control.injection))

    @cached_property
    def control_mass(self) -> KroneckerSum:
        """M_u = diag(τ) ⊗ (the control's mass matrix)."""
        return KroneckerSum((sp.diags_array(self.durations), self.control.mass))

    @cached_property
    def averaging(self) -> sp.csr_array:
        """The means over the control's intervals of values on the steps."""
        steps = sp.diags_array(self.grid.steps)
        return sp.csr_array(sp.diags_array(1 / self.durations) @ self.hold.T @ steps)

    @cached_property
    def P(self) -> KroneckerSum:
        """P = M̃ M_u⁻¹ M̃ᵀ/λ, so that the optimal control loads the state equation with P z."""
        temporal = sp.diags_array(self.grid.steps) @ self.hold @ self.averaging
        return KroneckerSum((temporal / self.regularization, self.control.gram))

    @property
    def reduced_blocks(self) -> Blocks:
        """L, which acts on (y, z)."""
        return [[self.D, self.B.T], [self.B, -self.P]]

    @property
    def kkt_blocks(self) -> Blocks:
        """The optimality system, which acts on (y, z, u)."""
        return [
            [self.D, self.B.T, None],
            [self.B, None, -self.coupling],
            [None, -self.coupling.T, self.regularization * self.control_mass],
        ]

    @cached_property
    def pencil(self) -> Pencil:
        """The spatial solvers."""
        return Pencil(self.A, self.M, self.dim, definite=self.coefficients.definite)

    @cached_property
    def sweeps(self) -> Sweeps:
        """B⁻¹ and B⁻ᵀ."""
        return Sweeps(self.pencil, self.grid.C, self.grid.N, 2 / self.grid.steps)

    @property
    def holds_control(self) -> bool:
        """Whether the control has a coarser time grid than the state."""
        return len(self.durations) < self.grid.K

    @property
    def acts_everywhere(self) -> bool:
        """Whether P is a multiple of diag(τ) ⊗ (the whole mass matrix)."""
        return self.control.everywhere and not self.holds_control

    @property
    def decouples(self) -> bool:
        """Whether all spatial factors but A are multiples of M, so that A's modes decouple."""
        observed = all(term.region.whole for term in self.observations)
        return observed and self.acts_everywhere and self.coefficients.uniform_capacity is not None

    def restrict(self, vectors: np.ndarray) -> np.ndarray:
        """A block of vectors at the free dofs."""
        return vectors if self.free is None else vectors[:, self.free]

    def extend(self, field: Separated) -> Separated:
        """A field on the free dofs, extended by zero."""
        return field.in_space(lambda block: self.space.embed(block, self.free))

    def state(self, y: Separated) -> Separated:
        """y_0 … y_K on all dofs."""
        K = self.grid.K
        return self.extend(y).in_time(sp.eye_array(K + 1, K, k=-1)) + self.lift

    def recover_control(self, z: Separated) -> Separated:
        """u = M_u⁻¹ M̃ᵀ z/λ."""
        u = z.in_time(self.averaging / self.regularization)
        return u if self.control.recovery is None else u.in_space(self.control.recovery.apply)

    def simulate(self, u: np.ndarray | None) -> np.ndarray:
        """y = B⁻¹(h + M̃ u)."""
        loads = self.h.expand()
        return self.sweeps.forward(loads if u is None else self.coupling.add_product(u, loads))

    def control_cost(self, u: Separated) -> float:
        """λ/2 uᵀM_u u."""
        square = u.squared_norm(self.comm, self.durations, self.control.mass)
        return self.regularization / 2 * square

    def misfit_cost(self, y: Separated) -> float:
        """The sum of the objective's terms."""
        state = self.state(y)
        return sum(term.cost(state) for term in self.observations)

    def _known_values(self) -> tuple[np.ndarray | None, Separated]:
        """The free dofs, and the lift. Where Dirichlet conditions meet, the later one wins."""
        space, equation, times = self.space, self.problem.equation, self.grid.times
        K = self.grid.K
        lift, initial = Separated((K + 1, space.size)), Datum("initial", equation.initial)
        if not initial.is_zero:
            first = projection(space, initial, space.cells, times[:1])[0].expand()
            lift += Separated.product(np.eye(K + 1, 1), first)
        is_free = np.ones(space.size, dtype=bool)
        for index, condition in reversed(list(enumerate(equation.boundary))):
            if not isinstance(condition, Dirichlet):
                continue
            region = space.boundary.where(condition.on, f"on of boundary[{index}]")
            pieces = region.pieces(Datum("Dirichlet value", condition.value), cover=True)
            for part, datum in reversed(pieces):
                nodes = space.nodes(part)
                nodes = nodes[is_free[nodes]]
                is_free[nodes] = False
                if not datum.is_zero:
                    values = nodal_values(space, datum, nodes, *at_times(times[1:]))
                    lift += values.in_time(sp.eye_array(K + 1, K, k=-1))
        if not anywhere(self.comm, is_free):
            raise ProblemError("boundary: Dirichlet conditions fix every node; refine the mesh")
        return space.subset(np.flatnonzero(is_free)), lift

    def _loads(self, M: SpatialMatrix, A: SpatialMatrix) -> Separated:
        """h: the integrals of sources and fluxes over each step, less B applied to the lift."""
        space, equation, grid = self.space, self.problem.equation, self.grid
        rule = grid.gauss(_GAUSS_POINTS)
        steps = (rule.points.reshape(grid.K, -1), rule.weights.reshape(grid.K, -1))
        h = load(space, Datum("source", equation.source), space.cells, *steps)
        for index, condition in enumerate(equation.boundary):
            if not isinstance(condition, Dirichlet):
                region = space.boundary.where(condition.on, f"on of boundary[{index}]")
                datum = Datum(f"{type(condition).__name__} value", condition.value)
                h += load(space, datum, region, *steps)
        h -= self.lift.in_time(grid.difference).in_space(M.apply)
        h -= self.lift.in_time(grid.integral).in_space(A.apply)
        return h.in_space(self.restrict)
