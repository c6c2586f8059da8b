"""One run's log ratios as a sum of curves: ranking, held-out choice and backfitting."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints
from dia_plugins.normalization.ions import Variables
from dia_plugins.normalization.splines import Curve, Smoother, Term, nodes_of, sums_of_products

FOLDS = 5
_MAX_SWEEPS = 6
_TIME = "retention_time"
# Terms for a bias whose strength changes along the gradient, and the variable of each
DRIFTS = {f"{name}_by_time": name for name in ("length", "mobile_protons")}
_DRIFT_NODES = 10

_Fits = dict[str, Floats]


class Step(NamedTuple):
    """Deviances are weighted means of squared log2 ratios."""

    term: str
    deviance: float  # left after this step
    removed: float
    degrees_of_freedom: float
    held_out_gain: float = np.nan


class Drift(NamedTuple):
    slope: Curve  # over time: the bias of one unit of `scale`
    scale: Curve  # the variable, in standard deviations from its mean


@dataclass(frozen=True)
class Bias:
    """log2 of what a run's areas are divided by."""

    offset: float = 0.0
    curves: dict[str, Curve] = field(default_factory=dict)  # by variable
    drifts: dict[str, Drift] = field(default_factory=dict)  # by name in DRIFTS
    ranking: tuple[Step, ...] = ()
    ions: int = 0  # that it was fitted on; 0 for a run that is left as it was

    def at(self, variables: Variables) -> Floats | float:
        total = self.offset + sum(curve.at(variables[name]) for name, curve in self.curves.items())
        for name, (slope, scale) in self.drifts.items():
            total += slope.at(variables[_TIME]) * scale.at(variables[DRIFTS[name]])
        return total


class Model:
    """The ways to fit one run. Weights are positive; ions of one `fold` are held out together."""

    def __init__(
        self,
        variables: Variables,
        ratios: Floats,
        max_knots: int,
        weights: Floats | None = None,
        fold: Ints | None = None,
        detailed_time: bool = False,
    ):
        """`detailed_time` adds the drifts, and knots for the sudden changes of the spray."""
        knots = {_TIME: 2 * max_knots} if detailed_time else {}
        terms = {
            name: Term(x, nodes_of(x, knots.get(name, max_knots))) for name, x in variables.items()
        }
        terms = {name: term for name, term in terms.items() if len(term.nodes) > 1}
        self._variables, self._scales = list(terms), {}
        for name, of in DRIFTS.items():
            if detailed_time and {of, _TIME} <= terms.keys():
                x, ends, times = terms[of].x, terms[of].nodes[[0, -1]], terms[_TIME].x
                scale = self._scales[name] = Curve(ends, (ends - x.mean()) / x.std())
                nodes = terms[_TIME].nodes
                nodes = nodes[
                    np.linspace(0, len(nodes) - 1, min(len(nodes), _DRIFT_NODES), dtype=int)
                ]
                terms[name] = Term(times, nodes, scale.at(x))
        self._count = count = len(ratios)
        weights = np.ones(count) if weights is None else weights / weights.mean()
        fold = np.zeros(count, np.int64) if fold is None else fold
        self._folds = sums_of_products(list(terms.values()), ratios, weights, fold)
        self._sums = self._folds.sum(0)
        firsts = np.cumsum([2, *(len(term.nodes) for term in terms.values())])
        self._smoothers = {
            name: Smoother(self._sums, first, term.nodes, count)
            for (name, term), first in zip(terms.items(), firsts, strict=False)
        }
        self._smoothing: dict[str, float] = {}
        self._means = self._sums[0] / self._sums[0, 0]
        self._constant, self._centred = np.zeros((2, len(self._sums)))
        self._constant[0], self._centred[:2] = 1, (-self._means[1], 1)

    def stepwise(self, steps: int | None = None) -> Bias:
        """As published: each variable once, in the order of its rank. `steps` stops early."""
        ranking, fits = self._rank()
        return self._bias(dict(list(fits.items())[:steps]), ranking)

    def selected(self) -> Bias:
        """The terms that help on held-out ions, backfitted."""
        ranking, names = self._rank()[0], list[str]()
        basis, penalty, owner = self._joint([step.term for step in ranking])
        basis = np.column_stack([basis, self._centred])
        folds, kept = basis.T @ self._folds @ basis, owner < 0
        errors = _held_out_errors(folds, penalty, kept)
        for rank, step in enumerate(ranking):
            with_it = _held_out_errors(folds, penalty, kept | (owner == rank))
            gains = (errors - with_it) / self._count
            ranking[rank] = step._replace(held_out_gain=float(gains.sum()))
            if gains.sum() > gains.std() * np.sqrt(len(gains) + 1) + 1e-10:  # its standard error
                names, kept, errors = [*names, step.term], kept | (owner == rank), with_it
        return self._bias(self._backfit(names), ranking)

    def rough(self) -> Bias:
        """All terms together, with the smoothing of one unranked pass."""
        residual = self._centred
        for name, smoother in self._smoothers.items():
            self._smoothing[name] = smoother.smoothing(residual)
            residual = residual - smoother.fit(residual, self._smoothing[name])
        return self._bias(self._solve(list(self._smoothers)), [])

    def _bias(self, fits: _Fits, ranking: list[Step]) -> Bias:
        """Curves are centred, so that the offset says how much the run was scaled."""
        offset, curves, drifts = self._means[1], {}, {}
        for name, fit in fits.items():
            nodes, values = self._smoothers[name].nodes, fit[self._smoothers[name].columns]
            if name in DRIFTS:
                drifts[name] = Drift(Curve(nodes, values), self._scales[name])
                offset -= self._means @ fit
            else:
                curves[name] = Curve(nodes, values - self._means @ fit)
        return Bias(float(offset), curves, drifts, tuple(ranking), self._count)

    def _deviance(self, residual: Floats) -> float:
        return max(float(residual @ self._sums @ residual), 0.0) / self._count

    def _rank(self) -> tuple[list[Step], _Fits]:
        """The term that leaves the least deviance goes next; drifts come after the variables."""
        residual, steps, fits = self._centred, [], {}
        for waiting in (list(self._variables), list(self._scales)):
            while waiting:
                tried = {}
                for name in waiting:
                    self._smoothing[name] = self._smoothers[name].smoothing(residual)
                    tried[name] = self._smoothers[name].fit(residual, self._smoothing[name])
                left, best = min((self._deviance(residual - tried[one]), one) for one in waiting)
                steps.append(Step(best, left, self._deviance(residual) - left, self._freedom(best)))
                residual, fits[best] = residual - tried[best], tried[best]
                waiting.remove(best)
        return steps, fits

    def _freedom(self, name: str) -> float:
        return float(self._smoothers[name].shrinkage(self._smoothing[name]).sum())

    def _backfit(self, names: list[str]) -> _Fits:
        """Solve for the point that backfitting converges to, and renew each curve's smoothing."""
        for _ in range(_MAX_SWEEPS):
            fits, before = self._solve(names), np.array([self._freedom(name) for name in names])
            residual = self._centred - sum(fits.values())
            residual -= self._constant * (self._means @ residual)
            for name in names:
                self._smoothing[name] = self._smoothers[name].smoothing(residual + fits[name])
            if np.allclose(before, [self._freedom(name) for name in names], 0.05):
                break
        return fits

    def _solve(self, names: list[str]) -> _Fits:
        basis, penalty, owner = self._joint(names)
        projected = basis.T @ self._sums
        solved = np.linalg.solve(projected @ basis + np.diag(penalty), projected @ self._centred)
        return {name: basis @ (solved * (owner == n)) for n, name in enumerate(names)}

    def _joint(self, names: list[str]) -> tuple[Floats, Floats, Ints]:
        """The shapes that are not smoothed away, their penalties, and their places in `names`."""
        bases = [self._constant[:, None] / np.sqrt(self._count)]
        shares: list[Floats] = [np.ones(1)]
        for name in names:
            share = self._smoothers[name].shrinkage(self._smoothing[name])
            wanted = share > 1e-2
            wanted[0] = name in DRIFTS  # a curve's first shape is the constant
            bases.append(self._smoothers[name].basis[:, wanted])
            shares.append(share[wanted])
        owner = np.arange(-1, len(names)).repeat(list(map(len, shares)))
        # The small ridge keeps terms that say the same from making the fit singular.
        return np.hstack(bases), 1 / np.concatenate(shares) - 1 + 1e-6, owner


def _held_out_errors(folds: Floats, penalty: Floats, used: Bools) -> Floats:
    """Each fold's sum of squares about the fit to the others. The last column of `folds` is y."""
    columns = np.flatnonzero(np.append(used, True))
    held_out = folds.take(columns, 1).take(columns, 2)
    rest = held_out.sum(0) - held_out
    solved = np.linalg.solve(rest[:, :-1, :-1] + np.diag(penalty[used]), rest[:, :-1, -1:])
    residual = np.concatenate([-solved, np.ones((len(solved), 1, 1))], 1)
    return (residual.transpose(0, 2, 1) @ held_out @ residual).ravel()
