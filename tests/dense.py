"""Dense linear algebra to check against."""

import numpy as np
import piqp
import scipy.linalg
import scipy.optimize
import ufl
from dolfinx import fem

import stoc_dolfinx as stoc


def dense(mat, transpose=False):
    """A PETSc matrix on all ranks, found column by column from its action."""
    comm, (x, y) = mat.comm.tompi4py(), mat.createVecs()
    x, y, multiply = (y, x, mat.multTranspose) if transpose else (x, y, mat.mult)
    if mat.getType() == "nest":
        x, y = (type(v)().createMPI((v.getLocalSize(), None), comm=comm) for v in (x, y))
    columns = []
    for j in range(x.getSize()):
        x.array[:] = np.arange(*x.getOwnershipRange()) == j
        multiply(x, y)
        columns.append(y.array.copy())
    return np.hstack(comm.allgather(np.array(columns))).T


def quadratic_programme(problem, lower, upper, highest=np.inf):
    """The optimal control and cost of a serial problem, by least distance programming."""
    system = stoc.operators(problem)
    B, D, coupling, mass = map(dense, (system.B, system.D, system.coupling, system.control_mass))
    g, h = system.reduced_rhs.array.reshape(2, -1)
    S, free_state = np.linalg.solve(B, coupling), np.linalg.solve(B, h)
    H = problem.control.regularization * mass + S.T @ D @ S
    b = S.T @ (g - D @ free_state)
    identity, unconstrained = np.eye(len(b)), np.linalg.solve(H, b)
    rows = np.vstack([identity, -identity, -S])
    limits = np.concatenate([np.full(len(b), lower), np.full(len(b), -upper), free_state - highest])
    rows, limits = rows[np.isfinite(limits)], limits[np.isfinite(limits)]
    # With H = RᵀR and w = R (u − unconstrained), minimize ‖w‖ subject to rows·u ≥ limits.
    inverse = np.linalg.inv(scipy.linalg.cholesky(H))
    stacked = np.column_stack([rows @ inverse, limits - rows @ unconstrained]).T
    stacked /= np.linalg.norm(stacked, axis=0)
    last = np.eye(len(stacked))[-1]
    residual = stacked @ scipy.optimize.nnls(stacked, last, maxiter=10**5)[0] - last
    u = unconstrained - inverse @ residual[:-1] / residual[-1]
    return u, stoc.simulate(problem).cost + u @ H @ u / 2 - b @ u


def _at(datum, *arguments):
    return datum(*arguments) if callable(datum) else datum


class Programme:
    """A serial problem with its limits, written out as a dense programme in the control.

    Its state bounds and the price of a field must be numbers or f(x, t).
    """

    def __init__(self, problem):
        system, times = stoc.operators(problem), problem.times
        B, D, coupling, mass = map(
            dense, (system.B, system.D, system.coupling, system.control_mass)
        )
        g, h = system.reduced_rhs.array.reshape(2, -1)
        S, free = np.linalg.solve(B, coupling), np.linalg.solve(B, h)
        controls, sizes = [problem.control], [len(mass)]
        if isinstance(problem.control, tuple):
            controls = problem.control
            sizes = [index_set.getSize() for index_set in system.control_mass.getNestISs()[0]]
        self.mass = np.repeat([c.regularization for c in controls], sizes)[:, None] * mass
        self.H, self.b = self.mass + S.T @ D @ S, S.T @ (g - D @ free)
        self.offset = stoc.simulate(problem).cost
        x = system.space.tabulate_dof_coordinates()[system.free_dofs].T
        shape = (len(times) - 1, -1, x.shape[1])
        self.S, self.free = S.reshape(*shape, len(self.b))[:, -1], free.reshape(shape)[:, -1]
        rows, prices, units = [], [], np.split(np.eye(len(mass)), np.cumsum(sizes)[:-1])
        for control, own in zip(controls, units, strict=True):
            self.switches = times if control.times is None else control.times
            rows += self._control_rows(control, own)
            prices.append(self._price(control, len(own), system.space, x))
        self.on_control, self.price = self._stacked(rows), np.concatenate(prices)
        self._state_rows(problem, x)

    def _control_rows(self, control, units):
        middles = (self.switches[1:] + self.switches[:-1]) / 2
        units, rows = units.reshape(len(middles), -1, len(self.b)), []
        for k, t in enumerate(middles):
            for sign, bound in ((-1, control.lower), (1, control.upper)):
                rows += [
                    (sign * unit, sign * _at(bound, t)) for unit in units[k] if bound is not None
                ]
            if getattr(control, "total", None) is not None:
                rows.append((units[k].sum(axis=0), _at(control.total, t)))
            if k and getattr(control, "rate", None) is not None:
                rates = np.broadcast_to(control.rate, units.shape[1]) * (t - middles[k - 1])
                for change, rate in zip(units[k] - units[k - 1], rates, strict=True):
                    rows += [(change, rate), (-change, rate)]
        return rows

    def _state_rows(self, problem, x):
        given, rows = problem.state_bounds or (), []
        for bounds in given if isinstance(given, tuple) else [given]:
            inside = np.full(x.shape[1], True) if bounds.on is None else bounds.on(x)
            for S, free, t in zip(self.S, self.free, problem.times[1:], strict=True):
                for sign, bound in ((-1, bounds.lower), (1, bounds.upper)):
                    if bound is not None:
                        room = sign * (_at(bound, x, t) - free)
                        rows += zip(sign * S[inside], room[inside], strict=True)
        self.on_state = self._stacked(rows)

    def _stacked(self, rows):
        rows = [(row, bound) for row, bound in rows if np.isfinite(bound)]
        return np.reshape([row for row, _ in rows], (-1, len(self.b))), np.array(
            [b for _, b in rows]
        )

    def _price(self, control, size, V, x):
        points, weights = np.polynomial.legendre.leggauss(4)
        shares = np.ones(size // (len(self.switches) - 1))
        arguments = ()
        if isinstance(control, stoc.DistributedControl | stoc.BoundaryControl) and control.price:
            measure = ufl.dx if isinstance(control, stoc.DistributedControl) else ufl.ds
            shares = fem.assemble_vector(fem.form(ufl.TestFunction(V) * measure)).array
            arguments, shares = (x[:, shares > 1e-12],), shares[shares > 1e-12]
        integrals = [
            sum(
                w * (b - a) / 2 * _at(control.price, *arguments, a + (b - a) * (p + 1) / 2)
                for p, w in zip(points, weights, strict=True)
            )
            for a, b in zip(self.switches, self.switches[1:], strict=False)
        ]
        return np.ravel([integral * shares for integral in integrals])

    def norm(self, u):
        return np.sqrt(u @ self.mass @ u)

    def spread(self, u):
        return np.ptp(self.S @ u + self.free)

    def violations(self, u):
        return [
            (rows @ u - bounds).max(initial=0) for rows, bounds in (self.on_control, self.on_state)
        ]

    def least_violation(self):
        """The smallest v for which the state can stay within its bounds widened by v."""
        (C, c), (S, s) = self.on_control, self.on_state
        rows = np.block([[C, np.zeros((len(c), 1))], [S, -np.ones((len(s), 1))]])
        limits = [(None, None)] * len(self.b) + [(-1, None)]
        return scipy.optimize.linprog(
            np.eye(len(limits))[-1], rows, np.append(c, s), bounds=limits
        ).fun

    def solve(self):
        """The optimal control and cost, by PIQP, with |u| ≤ v for further unknowns v."""
        count, scale = len(self.b), np.trace(self.mass) / len(self.b)
        rows, bounds = (
            np.concatenate(parts) for parts in zip(self.on_control, self.on_state, strict=True)
        )
        priced, identity = np.eye(count)[self.price > 0], np.eye(np.count_nonzero(self.price))
        rows = np.block(
            [[rows, np.zeros((len(rows), len(priced)))], [priced, -identity], [-priced, -identity]]
        )
        solver = piqp.DenseSolver()
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-10
        solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-13
        solver.setup(
            np.asfortranarray(scipy.linalg.block_diag(self.H / scale, 0 * identity)),
            np.append(-self.b, priced @ self.price) / scale,
            G=np.asfortranarray(rows),
            h_u=np.append(bounds, np.zeros(2 * len(priced))),
        )
        assert solver.solve() == piqp.PIQP_SOLVED
        u = solver.result.x[:count]
        return u, self.offset + u @ self.H @ u / 2 - self.b @ u + self.price @ np.abs(u)
