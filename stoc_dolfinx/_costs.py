"""The cost model: seconds that each way of solving would take, from sizes alone.

Every choice of a method or a size is the minimum of these formulas. `benchmarks/rates.py` measures
the constants. Only their ratios matter, and no answer depends on them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import log2, log10, sqrt
from typing import Literal

# Seconds per unit of work, on one core.
DENSE_FLOP = 7e-11  # in a product of dense matrices
SPARSE_ENTRY = 1.2e-9  # a stored entry, in a product with a vector
PYTHON_STEP = 4e-5  # one pass through a Python loop that calls NumPy or PETSc a few times
MESSAGE = 1e-5  # an exchange between two ranks
PETSC_FACTOR_FLOP = 4.4e-9  # PETSc's own factorizations use no BLAS
PETSC_SOLVE_ENTRY = 4e-9  # an entry of the factor, in both triangular solves
MUMPS_FACTOR_FLOP = 1.1e-10
MUMPS_FACTOR_ENTRY = 8e-8  # ordering and analysis, per entry of the factor
MUMPS_SOLVE_ENTRY = 2.7e-9
MUMPS_SOLVE_DOF = 1.8e-7
INCOMPLETE_ENTRY = 3.9e-9  # an iteration with an incomplete factorization, per matrix entry
MULTIGRID_ENTRY = 9.3e-9  # an iteration with multigrid
MULTIGRID_SETUP_ENTRY = 3.2e-7
COPIED_ENTRY = 2e-9  # an entry that moves between ranks

# Plain numbers.
BLOCK_GAIN = 3.6  # how much faster MUMPS solves a vector within a block
DISTRIBUTED_LOSS = 3.0  # how much more work its solves are when the factor is distributed
INCOMPLETE_PER_DIGIT = 0.26  # iterations per digit of the residual, over √(condition number)
MULTIGRID_PER_DIGIT = 2.2
TYPICAL_RANK = 200  # of a reduced model, which is also about the solves that build it
ELEMENTWISE_FLOPS = 60  # what the passes over a stage's matrix cost, per entry
PYTHON_STEPS_PER_STAGE = 10
LONGEST_STAGE = 24  # condensing grows like the cube of a stage's steps
RICCATI_PASSES = 10  # over a stage's matrix, in a solve with its factors
VECTORS_PER_ROUND = 15
TYPICAL_SWEEPS = 20  # in a Krylov solve with a good preconditioner
COARSE_MODEL_LOSS = 3  # how much longer that takes with a coarse model, and no design by modes
LEAST_RANK = 50  # that even smooth data need
DECAY_POLES = 3
DECAY_PER_DIGIT = 12  # the steps of a sweep that one digit of a slab's decay is worth
TYPICAL_NEWTON_STEPS = 8
ACTIVE_SET_CONDITION = 2e5  # from there on, the active set method takes many short steps
SWEEPS_PER_INTERIOR_STEP = 400  # two Krylov solves under stiff barrier weights
SHORTEST_RESTART, LONGEST_RESTART = 4, 300  # beyond that, orthogonalizing outweighs the sweeps
LARGEST_RANK = 1000  # whose eigenproblem, once per round, takes a second
MEMORY_SHARE = 0.25  # of the free memory, for any one kind of stored thing


@dataclass(frozen=True)
class SpatialSolver:
    """A way to solve with A + s·M, with its seconds per set-up and per right-hand side."""

    kind: Literal["petsc", "mumps", "incomplete", "multigrid", "jacobi"]
    gathered: bool
    setup: float
    solve: float

    @property
    def factors(self) -> bool:
        """Whether it is exact."""
        return self.kind in ("petsc", "mumps")

    def seconds(self, setups: float, solves: float) -> float:
        """The time for a whole workload."""
        return setups * self.setup + solves * self.solve


@dataclass(frozen=True)
class Sizes:
    """A spatial matrix and the machine that it is on.

    Attributes:
        entries: Its stored entries.
        dim: The dimension of the mesh.
        memory: The bytes that are free, on all ranks together.
    """

    dofs: int
    entries: float
    dim: int
    ranks: int
    memory: float

    def of_group(self, groups: int) -> Sizes:
        """The same matrix on a share of the machine."""
        return replace(self, ranks=self.ranks // groups, memory=self.memory / groups)

    def exchange(self, steps: int, groups: int, tolerance: float) -> float:
        """What a sweep in groups spends on moving its slabs, and on expanding their decays."""
        expanding = DENSE_FLOP * decay_solves(tolerance) * (groups - 1)
        per_entry = 2 * COPIED_ENTRY * (self.ranks > 1) + expanding
        rounds = decay_solves(tolerance) * PYTHON_STEP * PYTHON_STEPS_PER_STAGE * (groups > 1)
        return steps * self.dofs / self.ranks * per_entry + 3 * MESSAGE * groups + rounds

    def factorization(self) -> tuple[float, float]:
        """The entries and flops of a Cholesky factor under nested dissection (George, 1973)."""
        n = self.dofs
        if self.dim == 1:
            return 3 * n, 10 * n
        return (
            (2.6 * n * log2(n + 1), 21 * n**1.5) if self.dim == 2 else (9 * n ** (4 / 3), 6 * n**2)
        )

    def factoring_solvers(self, blocks: bool) -> list[SpatialSolver]:
        """PETSc's factorization on one rank, and MUMPS on one rank and on all."""
        (fill, flops), ranks = self.factorization(), self.ranks
        setup = MUMPS_FACTOR_FLOP * flops + MUMPS_FACTOR_ENTRY * fill
        solve = (MUMPS_SOLVE_ENTRY * fill + MUMPS_SOLVE_DOF * self.dofs) / (
            BLOCK_GAIN if blocks else 1
        )
        shared = DISTRIBUTED_LOSS * solve / ranks + MESSAGE * sqrt(self.dofs)
        return [
            SpatialSolver("petsc", ranks > 1, PETSC_FACTOR_FLOP * flops, PETSC_SOLVE_ENTRY * fill),
            SpatialSolver("mumps", ranks > 1, setup, solve),
            *[SpatialSolver("mumps", False, setup / sqrt(ranks), shared)] * (ranks > 1),
        ]

    def iterative_solvers(self, condition: float, tolerance: float) -> list[SpatialSolver]:
        """Krylov methods, with an incomplete factorization and with multigrid."""
        digits, entries = -log10(tolerance), self.entries / self.ranks
        overhead = PYTHON_STEP + 3 * MESSAGE * log2(self.ranks)
        incomplete = digits * max(INCOMPLETE_PER_DIGIT * sqrt(condition), 0.5)
        levels = max(log10(self.dofs), 1)
        cycle = MULTIGRID_ENTRY * entries + levels * overhead
        return [
            SpatialSolver(
                "incomplete", False, 0, incomplete * (INCOMPLETE_ENTRY * entries + overhead)
            ),
            SpatialSolver(
                "multigrid",
                False,
                MULTIGRID_SETUP_ENTRY * entries + 100 * levels * overhead,
                digits * MULTIGRID_PER_DIGIT * cycle,
            ),
        ]

    def holds_factors(self, count: int) -> bool:
        """Whether this many factorizations fit the memory."""
        return 12 * count * self.factorization()[0] < MEMORY_SHARE * self.memory

    def sweep(self, solver: SpatialSolver, steps: int) -> float:
        """One sweep, with its share of the products with the operators."""
        products = 4 * SPARSE_ENTRY * self.entries / self.ranks
        return steps * (solver.solve + products + PYTHON_STEP)

    def basis(self, solvers: Sequence[SpatialSolver], rank: float) -> float:
        """Building a basis: a solve per vector, and a dozen products of the basis with each.

        Gathered solvers are dealt out to the ranks, and work side by side.
        """
        shared, dealt = (
            [s.seconds(1, rank / len(solvers)) for s in solvers if s.gathered == gathered]
            for gathered in (False, True)
        )
        solving = sum(shared) + max(sum(dealt[j :: self.ranks]) for j in range(self.ranks))
        return solving + 12 * DENSE_FLOP * rank**2 * self.dofs / self.ranks


def decay_solves(tolerance: float) -> float:
    """The solves that the free decay of a slab's last state is worth."""
    return DECAY_PER_DIGIT * min(-log10(tolerance), 12)


def longest_chain(steps: int, groups: int, tolerance: float) -> float:
    """The solves in a row of a sweep, when all groups but the last also compute a decay."""
    return (steps + (groups - 1) * decay_solves(tolerance)) / groups


def riccati(steps: int, rank: int, inputs: int, rows: float = 0, length: int = 0) -> float:
    """One Riccati recursion with a few solves, for `rows` bounds on the state in each step."""
    length = length or stage_length(rank, inputs, rows)
    size = rank + length * inputs
    products = DENSE_FLOP * size**2 * (length * (inputs + 2 * rows) + ELEMENTWISE_FLOPS)
    return steps / length * (products + PYTHON_STEPS_PER_STAGE * PYTHON_STEP)


def stage_length(rank: int, inputs: int, rows: float = 0) -> int:
    """The steps per stage at which the products cost as much as Python's overhead."""
    return min(
        range(1, LONGEST_STAGE + 1), key=lambda length: riccati(1, rank, inputs, rows, length)
    )


def space_time_factorization(n: int, dim: int, steps: int) -> tuple[float, float]:
    """The entries and seconds of a factored KKT matrix, whose first separators fill in."""
    separator = min(n, steps * n ** (1 - 1 / dim))
    fill = separator ** (1 - 1 / dim) if dim > 1 else log2(separator + 1)
    entries = steps * n * (20 * 3**dim + 30 * fill)
    return entries, MUMPS_FACTOR_ENTRY * entries / 4 + 8 * MUMPS_FACTOR_FLOP * separator * entries


def largest_within(seconds: Callable[[int], float], budget: float, limit: int) -> int:
    """The largest size up to `limit` whose cost, which grows with the size, fits the budget."""
    size = limit
    while size and seconds(size) > budget:
        size = int(0.95 * size)
    return size


def krylov_sweeps(terminal_only: bool, decouples: bool) -> float:
    """The sweeps that a full-rank solve is worth. A terminal cost takes half the iterations."""
    return TYPICAL_SWEEPS / (1 + terminal_only) * (1 if decouples else COARSE_MODEL_LOSS)


def restart_length(sizes: Sizes, rows: int) -> int:
    """How many iterations of flexible GMRES fit the memory, for vectors with this many rows."""
    fitting = 2 * MEMORY_SHARE * sizes.memory / (16 * rows * sizes.dofs)
    return int(min(max(fitting, SHORTEST_RESTART), LONGEST_RESTART))


def rounds(rows: int, rank: int, inputs: int) -> float:
    """The dense work while a model grows, with a Riccati recursion if it has `inputs`."""
    last = 20 * DENSE_FLOP * rank**2 * (rank + rows) + 50 * PYTHON_STEP
    return rank / VECTORS_PER_ROUND / 2 * (last + (inputs and riccati(rows, rank, inputs)))
