"""The schemes in time, as trial and test functions on the reference step (0, 1]."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import Polynomial


def gauss_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def lagrange(nodes: tuple[float, ...], fractions: np.ndarray, derivative: int = 0) -> np.ndarray:
    """The Lagrange polynomials of the nodes, one column each, at the fractions."""
    coefficients = np.linalg.inv(np.vander(nodes, increasing=True))
    return np.transpose([Polynomial(c).deriv(derivative)(fractions) for c in coefficients.T])


@dataclass(frozen=True)
class Scheme:
    """A Petrov–Galerkin scheme. The test functions are the Lagrange polynomials of `nodes`.

    Attributes:
        nodes: Where in a step the state's unknowns sit. The last is its end.
        continuous: Whether the state also interpolates the end of the step before.
    """

    name: str
    nodes: tuple[float, ...]
    continuous: bool

    def test(self, fractions: np.ndarray) -> np.ndarray:
        """The test functions, one column each."""
        return lagrange(self.nodes, fractions)

    def trial(self, fractions: np.ndarray, derivative: int = 0) -> np.ndarray:
        """The weights of the previous step's end, and of this step's unknowns, in the state."""
        if self.continuous:
            return lagrange((0.0, *self.nodes), fractions, derivative)
        return np.pad(lagrange(self.nodes, fractions, derivative), ((0, 0), (1, 0)))

    def sampling(self, K: int, steps: np.ndarray, fractions: np.ndarray) -> sp.csr_array:
        """The matrix from y_0 and the unknowns of K steps to the state at fractions of steps."""
        weights = self.trial(fractions)
        # At the ends of a step, the state is exactly its limit from the left.
        weights[fractions == 0], weights[fractions == 1] = np.eye(len(self.nodes) + 1)[[0, -1]]
        return self._placed(weights, steps, K * len(self.nodes) + 1)

    def test_sampling(self, K: int, steps: np.ndarray, fractions: np.ndarray) -> sp.csr_array:
        """The same for a combination of test functions, such as the adjoint."""
        return self._placed(self.test(fractions), steps, K * len(self.nodes))

    def _placed(self, values: np.ndarray, steps: np.ndarray, width: int) -> sp.csr_array:
        rows, columns = np.nonzero(values)
        indices = (rows, len(self.nodes) * steps[rows] + columns)
        return sp.csr_array((values[rows, columns], indices), shape=(len(steps), width))

    @cached_property
    def matrices(self) -> tuple[np.ndarray, np.ndarray]:
        """∫ ẏ ψ_i plus the jump at the start, and ∫ y ψ_i, as matrices that act like `trial`."""
        points, weights = gauss_rule(len(self.nodes) + 1)
        tested, start = self.test(points).T * weights, np.zeros(1)
        jump = self.trial(start) - np.eye(1, len(self.nodes) + 1)
        exact = (
            tested @ self.trial(points, 1) + self.test(start).T @ jump,
            tested @ self.trial(points),
        )
        # The entries are eighths, and rounding makes the zeros among them exact.
        return exact[0].round(12), exact[1].round(12)


SCHEMES = {
    scheme.name: scheme
    for scheme in (
        Scheme("cg1", (1.0,), continuous=True),
        Scheme("dg0", (1.0,), continuous=False),
        # At Radau's points, the temporal mass matrix is diagonal.
        Scheme("dg1", (1 / 3, 1.0), continuous=False),
    )
}
