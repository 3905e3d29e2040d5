"""The discrete problem: B, D, M̃, M_u, the loads h and g, and the cost."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from stoc_dolfinx._discretization.coefficients import Coefficients
from stoc_dolfinx._discretization.control import control_space
from stoc_dolfinx._discretization.controls import Controls
from stoc_dolfinx._discretization.observation import Observation
from stoc_dolfinx._discretization.sampling import deviation, heating, load, projection
from stoc_dolfinx._discretization.space import Space
from stoc_dolfinx._discretization.time_grid import GAUSS_POINTS, TimeGrid, at_times
from stoc_dolfinx._errors import ProblemError
from stoc_dolfinx._linalg.kronecker import Blocks, KroneckerSum
from stoc_dolfinx._linalg.pencil import Pencil
from stoc_dolfinx._linalg.separated import Separated
from stoc_dolfinx._linalg.shifted import TIGHTEST
from stoc_dolfinx._linalg.spatial import SpatialMatrix, SpatialOperator
from stoc_dolfinx._linalg.sweeps import Sweeps
from stoc_dolfinx._parallel import anywhere, dot
from stoc_dolfinx._problem.control_problem import ControlProblem, controls_of
from stoc_dolfinx._problem.data import Datum
from stoc_dolfinx._problem.equation import Dirichlet
from stoc_dolfinx._schemes import SCHEMES


class System:
    """Minimize ½ yᵀD y − gᵀy + λ/2 uᵀM_u u subject to B y = M̃ u + h.

    y holds the grid's rows at the free dofs. The whole state is the constant `level`, plus y, plus
    `lift`, which holds y_0 and the Dirichlet values. So an offset such as 293 K enters no solver.
    Nothing here has the size of a space-time vector unless the data have.

    Args:
        problem: What to discretize.
        degree: Another degree than the equation's.
        tracking_points: The number of Gauss points per step in tracking terms.
        centred: Whether the level is the mean of the initial state, and not zero.

    Attributes:
        free: The local dofs without a Dirichlet condition, or None if there is no such condition.
        M: The mass matrix, weighted by the capacity.
        A: The matrix of a(·,·).
    """

    def __init__(
        self,
        problem: ControlProblem,
        *,
        degree: int = 0,
        tracking_points: int = GAUSS_POINTS,
        centred: bool = True,
    ) -> None:
        self.problem, equation = problem, problem.equation
        self.space = space = Space(equation, degree or equation.degree)
        self.comm, self.dim = space.comm, space.mesh.topology.dim
        self.grid = grid = TimeGrid(problem.times, SCHEMES["cg1"])

        self.coefficients = coefficients = Coefficients(equation, space, float(grid.times[0]))
        whole_mass = space.mass(space.cells)
        if (capacity := coefficients.uniform_capacity) is None:
            M = space.assemble_sum(coefficients.mass_forms(), symmetric=True)
        else:
            M = whole_mass if capacity == 1 else whole_mass.scaled(capacity)
        forms = coefficients.stiffness_forms(space.trial, space.test)
        A = space.assemble_sum(forms, symmetric=coefficients.symmetric)
        if anywhere(self.comm, ~((whole_mass.diagonal > 0) & np.isfinite(A.diagonal))):
            raise ProblemError("mesh has cells of zero size, or a coefficient is not finite")
        self.level = self._mean_initial_state() if centred else 0.0
        self.free, self.lift = self._known_values()
        self.M, self.A = M.select(self.free, self.free), A.select(self.free, self.free)
        self.mass_diagonal = self.restrict(whole_mass.diagonal[None])[0]
        self.shape = (grid.rows, self.M.local_shape[0])
        self.h = self._loads(M, A)

        stated = controls_of(problem).items()
        self.controls = Controls({n: control_space(c, space, self.free, grid) for n, c in stated})
        self.observations = [
            Observation(term, space, self.free, grid, tracking_points, self.level)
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
        return KroneckerSum(*(part for term in self.observations for part in term.hessian))

    @cached_property
    def P(self) -> KroneckerSum:
        """P = M̃ M_u⁻¹ M̃ᵀ/λ, so that the optimal control loads the state equation with P z."""
        return KroneckerSum(*(part for control in self.controls for part in control.eliminated))

    @property
    def reduced_blocks(self) -> Blocks:
        """L, which acts on (y, z)."""
        return [[self.D, self.B.T], [self.B, -self.P]]

    @property
    def kkt_blocks(self) -> Blocks:
        """The optimality system, which acts on y, z and each control."""
        controls = self.controls
        return [
            [self.D, self.B.T, *(None for _ in controls)],
            [self.B, None, *(-c.coupling for c in controls)],
            *(
                [None, -c.coupling.T, *(c.hessian if c is other else None for other in controls)]
                for c in controls
            ),
        ]

    @cached_property
    def pencil(self) -> Pencil:
        """The spatial solvers."""
        return Pencil(self.A, self.M, self.dim, definite=self.coefficients.definite)

    @cached_property
    def sweeps(self) -> Sweeps:
        """B⁻¹ and B⁻ᵀ, for use in an iteration."""
        return Sweeps(self.pencil, self.grid.C, self.grid.N, self.grid.shifts)

    def multiple_of_M(self, matrix: SpatialOperator | None) -> float | None:
        """The number c with matrix = c·M, if it is known to be such a multiple."""
        capacity = self.coefficients.uniform_capacity
        return 1 / capacity if capacity and self._is_whole_mass(matrix) else None

    def _is_whole_mass(self, matrix: SpatialOperator | None) -> bool:
        return matrix is self.space.mass(self.space.cells, self.free)

    @property
    def acts_everywhere(self) -> bool:
        """Whether the one control is a field in the state's whole space, new at each step."""
        first, *others = self.controls
        everywhere = first.field is not None and self._is_whole_mass(first.field.gram)
        return everywhere and not others and first.shape[0] == self.grid.K

    @property
    def observes_everywhere(self) -> bool:
        """Whether each spatial factor of D is the mass matrix of the whole domain."""
        return all(self._is_whole_mass(mass) for _, mass in self.D.terms)

    @property
    def decouples(self) -> bool:
        """Whether all spatial factors but A are multiples of M, so that A's modes decouple."""
        uniform = self.coefficients.uniform_capacity is not None
        return uniform and self.observes_everywhere and self.acts_everywhere

    def restrict(self, vectors: np.ndarray) -> np.ndarray:
        """A block of vectors at the free dofs."""
        return vectors if self.free is None else vectors[:, self.free]

    def extend(self, field: Separated) -> Separated:
        """A field on the free dofs, extended by zero."""
        if self.free is None:
            return field
        return field.in_space(lambda block: self.space.embed(block, self.free))

    def deviation(self, y: Separated) -> Separated:
        """The whole state on all dofs, less the level."""
        rows = self.grid.rows
        return self.extend(y).in_time(sp.eye_array(rows + 1, rows, k=-1)) + self.lift

    def state(self, y: Separated) -> Separated:
        """The whole state on all dofs."""
        count = int(self.level != 0)
        level = np.full((self.grid.rows + 1, count), self.level), np.ones((count, self.space.size))
        return self.deviation(y) + Separated.product(*level)

    def loads(self, u: np.ndarray | None) -> np.ndarray:
        """h + M̃ u."""
        return self.h.expand() if u is None else self.controls.add_load(u, self.h.expand())

    def simulate(self, u: np.ndarray | None, tolerance: float = TIGHTEST) -> np.ndarray:
        """y = B⁻¹(h + M̃ u)."""
        return self.sweeps.forward(self.loads(u), tolerance)

    def misfit_cost(self, y: Separated) -> float:
        """The sum of the objective's terms."""
        state = self.deviation(y)
        return sum(term.cost(state) for term in self.observations)

    def _mean_initial_state(self) -> float:
        space, initial = self.space, Datum("initial", self.problem.equation.initial)
        if initial.kind == "constant" and initial.value.shape == ():
            return float(initial.value)
        integrals = load(space, initial, space.cells, at_times(self.grid.times[:1])).row(0)
        ones = np.ones(space.size)
        return dot(self.comm, integrals, ones) / dot(self.comm, space.lumped(space.cells), ones)

    def _known_values(self) -> tuple[np.ndarray | None, Separated]:
        """The free dofs, and the lift. Where Dirichlet conditions meet, the later one wins."""
        space, equation, grid = self.space, self.problem.equation, self.grid
        rows, later = grid.rows + 1, sp.eye_array(grid.rows + 1, grid.rows, k=-1)
        lift, initial = Separated((rows, space.size)), Datum("initial", equation.initial)
        first = projection(space, initial, space.cells, grid.times[:1], self.level).expand()
        if anywhere(self.comm, first):
            lift += Separated.product(np.eye(rows, 1), first)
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
                if not datum.is_constant(self.level):
                    values = deviation(space, datum, part, grid.row_times, self.level, nodes)
                    lift += values.in_time(later)
        if not anywhere(self.comm, is_free):
            raise ProblemError("boundary: Dirichlet conditions fix every node; refine the mesh")
        return space.subset(np.flatnonzero(is_free)), lift

    def _loads(self, M: SpatialMatrix, A: SpatialMatrix) -> Separated:
        """h: the tested sources and fluxes, less B applied to the level and the lift."""
        space, equation, grid = self.space, self.problem.equation, self.grid
        h = heating(space, Datum("source", equation.source), space.cells, grid)
        for index, condition in enumerate(equation.boundary):
            if not isinstance(condition, Dirichlet):
                region = space.boundary.where(condition.on, f"on of boundary[{index}]")
                datum = Datum(f"{type(condition).__name__} value", condition.value)
                h += heating(space, datum, region, grid)
        if self.level and self.coefficients.absorption:
            lost = self.level * self.coefficients.absorbed()
            h -= Separated.product(grid.spread.sum(axis=1)[:, None], lost[None])
        h -= self.lift.in_time(grid.difference).in_space(M.apply)
        h -= self.lift.in_time(grid.integral).in_space(A.apply)
        return h.in_space(self.restrict).merged()
