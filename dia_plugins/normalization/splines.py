"""Linear penalised splines with REML smoothing, fitted from sums of products.

A curve is held as its values at its nodes: the two ends of the range and the knots. One pass over
the ions gives the weighted products of the columns [1, y, each term's node weights]. From then
on a fit, or a residual, is a vector with one entry per column, and no step depends on the ions.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Floats, Ints
from dia_plugins.compiled import compiled

_MIN_DISTINCT = 20  # fewer values get a straight line
_GRID = 1024
_ALMOST_ONE = 1 - 1e-10  # keeps the last node in the last interval
_STEPS = np.linspace(-1, 1, 41)


class Curve(NamedTuple):
    """Straight between its nodes, and level beyond them."""

    nodes: Floats
    values: Floats

    def at(self, x: Floats) -> Floats:
        return _interpolate(_positions(np.ascontiguousarray(x, float), self.nodes), self.values)


def nodes_of(x: Floats, max_knots: int) -> Floats:
    """Knots at quantiles of the distinct values (Ruppert 2002). A constant has a single node."""
    distinct = np.unique(x).astype(np.float64)
    count = len(distinct)
    knots = min(count // 4, max_knots) if count >= _MIN_DISTINCT else 0
    ranks = np.linspace(0, count - 1, min(knots + 2, count))
    return np.interp(ranks, np.arange(count), distinct)


class Term(NamedTuple):
    """A curve in x, which each ion's `multiplier` scales."""

    x: Floats
    nodes: Floats
    multiplier: Floats | float = 1.0


def sums_of_products(terms: Sequence[Term], y: Floats, weights: Floats, fold: Ints) -> Floats:
    """(fold, column, column)"""
    positions, multipliers = np.empty((2, len(terms), len(y)))
    firsts = np.cumsum([2, *(len(term.nodes) for term in terms)])
    for row, term in enumerate(terms):
        positions[row] = firsts[row] + _positions(np.ascontiguousarray(term.x, float), term.nodes)
        multipliers[row] = term.multiplier
    return _products(
        positions, multipliers, y.astype(float), weights.astype(float), fold, firsts[-1]
    )


class Smoother:
    """One term's spline, in a basis in which its fit and its penalty are both diagonal."""

    def __init__(self, sums: Floats, first_column: int, nodes: Floats, count: int):
        self.columns, self._count = slice(first_column, first_column + len(nodes)), count
        self.nodes, own = nodes, sums[self.columns, self.columns]
        x = (nodes - nodes[0]) / (nodes[-1] - nodes[0])
        line = np.column_stack([np.ones(len(x)), x - own.sum(0) @ x / own.sum()])
        line /= np.sqrt(np.diag(line.T @ own @ line))
        hinges = np.maximum(x[:, None] - x[1:-1], 0)
        hinges -= line @ (line.T @ own @ hinges)
        squares, rotation = np.linalg.eigh(hinges.T @ own @ hinges)
        keep = squares > 1e-13 * squares.max(initial=0)
        self._squares = squares[keep]  # d squared
        # (column, shape): the constant, the line and the bends, each of unit length
        self.basis = np.zeros((len(sums), 2 + keep.sum()))
        self.basis[self.columns] = np.hstack(
            [line, hinges @ rotation[:, keep] / np.sqrt(self._squares)]
        )
        self._sums, self._project = sums, self.basis[self.columns].T @ sums[self.columns]

    def smoothing(self, residual: Floats) -> float:
        """The lambda of greatest restricted likelihood; infinite for a straight line."""
        g = self._project @ residual
        left = residual @ self._sums @ residual - g[:2] @ g[:2]
        if not len(self._squares) or left <= 1e-12 * self._count:
            return np.inf

        def criterion(penalty: Floats) -> Floats:
            ratio = self._squares / penalty[:, None]
            unexplained = np.maximum(left - (ratio / (1 + ratio)) @ g[2:] ** 2, 1e-12 * left)
            return (self._count - 2) * np.log(unexplained / left) + np.log1p(ratio).sum(1)

        best = 1e-4 * self._squares[-1]
        for reach in (20, 1, 0.05):  # in ln lambda
            grid = best * np.exp(reach * _STEPS)
            values = criterion(grid)
            best = grid[values.argmin()]
        return float(best) if values.min() < 0 else np.inf

    def shrinkage(self, smoothing: float) -> Floats:
        """The share of each shape that the penalty leaves. Their sum is the degrees of freedom."""
        return np.concatenate([[1, 1], self._squares / (self._squares + smoothing)])

    def fit(self, residual: Floats, smoothing: float) -> Floats:
        return self.basis @ (self.shrinkage(smoothing) * (self._project @ residual))


@compiled
def _positions(x: Floats, nodes: Floats) -> Floats:
    """The number of the interval that holds each x, plus how far along it x is.

    An even grid says where to start looking: bisection would branch at random.
    """
    last, per_unit = len(nodes) - 2, _GRID / (nodes[-1] - nodes[0])
    start, left = np.empty(_GRID + 1, np.uint32), 0
    for cell in range(_GRID + 1):
        while left < last and (nodes[left + 1] - nodes[0]) * per_unit < cell:
            left += 1
        start[cell] = left
    result, widths = np.empty(len(x)), 1 / (nodes[1:] - nodes[:-1])
    for ion in range(len(x)):
        own = min(max(x[ion], nodes[0]), nodes[-1])
        left = start[np.uint32((own - nodes[0]) * per_unit)]
        while left < last and nodes[left + 1] < own:
            left += 1
        result[ion] = left + min((own - nodes[left]) * widths[left], _ALMOST_ONE)
    return result


@compiled
def _interpolate(positions: Floats, values: Floats) -> Floats:
    result, rises = np.empty(len(positions)), values[1:] - values[:-1]
    for ion in range(len(positions)):
        left = np.uint32(positions[ion])
        result[ion] = values[left] + (positions[ion] - left) * rises[left]
    return result


@compiled
def _products(
    positions: Floats, scale: Floats, y: Floats, weights: Floats, fold: Ints, size: int
) -> Floats:
    """Each term has two columns that are not 0 for an ion; [1, y] is handled as one more pair."""
    pairs = len(positions) + 1
    sums = np.zeros((fold.max() + 1, size, size))
    column, lower, upper = np.empty(pairs, np.uint64), np.ones(pairs), np.empty(pairs)
    column[0], one = 0, np.uint64(1)
    for number in range(len(sums)):  # one fold's sums fit in the cache
        own = np.zeros((size, size))
        for ion in np.flatnonzero(fold == number):
            upper[0] = y[ion]
            for v in range(1, pairs):
                column[v] = np.uint32(positions[v - 1, ion])
                along = positions[v - 1, ion] - column[v]
                lower[v], upper[v] = scale[v - 1, ion] * (1 - along), scale[v - 1, ion] * along
            for v in range(pairs):
                row, low, up = column[v], weights[ion] * lower[v], weights[ion] * upper[v]
                for w in range(v, pairs):
                    at, left_value, right_value = column[w], lower[w], upper[w]
                    own[row, at] += low * left_value
                    own[row, at + one] += low * right_value
                    own[row + one, at] += up * left_value
                    own[row + one, at + one] += up * right_value
        for i in range(size):
            for j in range(i, size):
                sums[number, i, j] = sums[number, j, i] = own[i, j]
    return sums
