"""Linear penalised splines with REML smoothing, fitted from sums of products.

A curve is held as its values at its nodes: the two ends of the range and the knots. One pass over
the points gives the weighted products of the columns [1, y, each term's B-splines]. From then on
a fit, or a residual, is a vector with one entry per column, and no step depends on the points.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dia_plugins.data.arrays import Floats, Ints

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_MIN_DISTINCT = 20  # fewer values get a straight line
_STEPS = np.linspace(-1, 1, 41)


class Curve(NamedTuple):
    """Straight between its nodes, and level beyond them."""

    nodes: Floats
    values: Floats

    def at(self, x: Floats) -> Floats:
        return np.interp(x, self.nodes, self.values)


def nodes_of(x: Floats, max_knots: int) -> Floats:
    """Knots at quantiles of the distinct values (Ruppert 2002). A constant has a single node."""
    distinct = np.unique(x).astype(np.float64)
    count = len(distinct)
    knots = min(count // 4, max_knots) if count >= _MIN_DISTINCT else 0
    ranks = np.linspace(0, count - 1, min(knots + 2, count))
    return np.interp(ranks, np.arange(count), distinct)


def basis(x: Floats, nodes: Floats) -> "csr_array":
    """(x, node) B-splines of degree 1, so that `basis @ values` is the Curve of those values."""
    from scipy.interpolate import BSpline  # slow to import, and most workers fit no curve

    knots = np.concatenate([nodes[:1], nodes, nodes[-1:]])
    inside = np.clip(x, nodes[0], nodes[-1], dtype=float)
    # Nothing is left to extrapolate, but SciPy then skips a slow check of the range.
    return BSpline.design_matrix(inside, knots, 1, extrapolate=True)


class Term(NamedTuple):
    """A curve in x, which each point's `multiplier` scales."""

    x: Floats
    nodes: Floats
    multiplier: Floats | float = 1.0


def sums_of_products(terms: Sequence[Term], y: Floats, weights: Floats, fold: Ints) -> Floats:
    """X'WX in each fold, as (fold, column, column), for X = [1, y, each term's B-splines]."""
    design = np.zeros((len(y), 2 + sum(len(term.nodes) for term in terms)))
    root, first = np.sqrt(weights), 2
    design[:, 0], design[:, 1] = root, root * y
    for term in terms:
        own = basis(term.x, term.nodes)  # two B-splines are not 0 at each point
        values = own.data.reshape(-1, 2) * (root * term.multiplier)[:, None]
        np.put_along_axis(design, own.indices.reshape(-1, 2) + first, values, 1)
        first += len(term.nodes)
    folds = (design[fold == n] for n in range(fold.max() + 1)) if fold.any() else [design]
    return np.array([rows.T @ rows for rows in folds])


class Smoother:
    """One term's spline in the Demmler-Reinsch basis, where fit and penalty are both diagonal."""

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
        """The lambda that minimises (n - 2) ln(penalised RSS) + sum ln(1 + d^2 / lambda) (REML).

        It is infinite for a straight line.
        """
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
