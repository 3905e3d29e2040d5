"""The temporal matrices of piecewise linear trial and piecewise constant test functions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from stoc_dolfinx._errors import ProblemError


@dataclass(frozen=True)
class TimeRule:
    """A quadrature in time, with the matrix that takes y_0 … y_K to the values at its points."""

    points: np.ndarray
    weights: np.ndarray
    interpolation: sp.csr_array


class TimeGrid:
    """The grid t_0 < … < t_K.

    Attributes:
        steps: τ_k. Steps that differ only by the round-off in `times` are the same float, so
            that they share a factorization.
        difference: y_k − y_{k−1}, from y_0 … y_K.
        integral: τ_k/2 (y_k + y_{k−1}), from y_0 … y_K.
        C: `difference` without the column of y_0.
        N: `integral` without the column of y_0.
    """

    def __init__(self, times: np.ndarray) -> None:
        self.times, self.K = times, len(times) - 1
        self.duration = float(times[-1] - times[0])
        self._noise = 4 * np.finfo(float).eps * np.abs(times).max()
        self.steps = _merged(np.diff(times), self._noise)
        self.difference = self._on_steps(-1.0, 1.0)
        self.integral = sp.csr_array(sp.diags_array(self.steps) @ self._on_steps(0.5, 0.5))
        self.C, self.N = self.difference[:, 1:], self.integral[:, 1:]

    def _on_steps(self, left: float, right: float) -> sp.csr_array:
        return sp.diags_array([left, right], offsets=[0, 1], shape=(self.K, self.K + 1)).tocsr()

    @property
    def node_weights(self) -> np.ndarray:
        """The trapezoidal weights of t_1 … t_K."""
        return self.N.sum(axis=0)

    def gauss(self, count: int) -> TimeRule:
        """The Gauss rule with `count` points in each step, step by step."""
        nodes, weights = np.polynomial.legendre.leggauss(count)
        fractions = (nodes + 1) / 2
        stacked = sp.vstack([self._on_steps(1 - f, f) for f in fractions], format="csr")
        by_step = np.arange(count * self.K).reshape(count, self.K).T.ravel()
        return TimeRule(
            (self.times[:-1, None] + np.outer(self.steps, fractions)).ravel(),
            np.outer(self.steps, weights / 2).ravel(),
            stacked[by_step],
        )

    def end(self) -> TimeRule:
        """The evaluation at t_K."""
        last = sp.csr_array(([1.0], ([0], [self.K])), shape=(1, self.K + 1))
        return TimeRule(self.times[-1:], np.ones(1), last)

    def hold(self, switches: np.ndarray | None) -> sp.csr_array:
        """The matrix that repeats one value per interval of `switches` on each of its steps."""
        if switches is None:
            return sp.eye_array(self.K, format="csr")
        midpoints = self.times[:-1] + self.steps / 2
        nodes = np.searchsorted(midpoints, switches)
        off_grid = np.abs(self.times[nodes] - switches) > 1e-6 * self.steps.min() + self._noise
        if off_grid.any():
            raise ProblemError(
                f"control times must be among the problem's times; {switches[off_grid][0]:g} is not"
            )
        if nodes[0] != 0 or nodes[-1] != self.K or (np.diff(nodes) == 0).any():
            raise ProblemError("control times must be distinct, and share both ends with times")
        interval = np.repeat(np.arange(len(nodes) - 1), np.diff(nodes))
        return sp.csr_array((np.ones(self.K), (np.arange(self.K), interval)))


def _merged(values: np.ndarray, noise: float) -> np.ndarray:
    """The values, with each group that lies within `noise` replaced by its mean."""
    distinct, index = np.unique(values, return_inverse=True)
    group, first = np.zeros(len(distinct), dtype=int), 0
    for i, value in enumerate(distinct):
        if value - distinct[first] > min(noise, 1e-6 * value):
            first = i
        group[i] = first
    members = group[index]
    return np.bincount(members, values)[members] / np.bincount(members)[members]
