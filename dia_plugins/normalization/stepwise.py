"""One run's log ratios as a sum of curves: ranking, held-out choice and backfitting."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dia_plugins.data.arrays import Bools, Floats, Ints
from dia_plugins.data.splines import Curve, Smoother, Term, nodes_of, sums_of_products
from dia_plugins.normalization import tuning
from dia_plugins.normalization.ions import Variables

_TIME = "retention_time"
# Terms for a bias whose strength changes along the gradient, and the variable of each
DRIFTS = {f"{name}_by_time": name for name in ("length", "mobile_protons")}

_Fits = dict[str, Floats]


class Sample(NamedTuple):
    """The ions that one run is fitted on. Those of one `fold` are held out together."""

    variables: Variables
    ratios: Floats  # M
    weights: Floats | None = None  # positive
    fold: Ints | None = None


class FittedStep(NamedTuple):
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
    ranking: tuple[FittedStep, ...] = ()
    ions: int = 0  # that it was fitted on; 0 for a run that is left as it was

    def at(self, variables: Variables) -> Floats | float:
        total = self.offset + sum(curve.at(variables[name]) for name, curve in self.curves.items())
        for name, (slope, scale) in self.drifts.items():
            total += slope.at(variables[_TIME]) * scale.at(variables[DRIFTS[name]])
        return total


def fit_stepwise(sample: Sample, max_knots: int, steps: int | None = None) -> Bias:
    """As published: each variable once, in the order of its rank. `steps` stops early."""
    model = _AdditiveModel(sample, max_knots, detailed_time=False)
    ranking, fits = model.rank()
    return model.bias(dict(list(fits.items())[:steps]), ranking)


def fit_selected(sample: Sample, max_knots: int) -> Bias:
    """The terms whose cross-validated gain exceeds its standard error, backfitted."""
    model = _AdditiveModel(sample, max_knots, detailed_time=True)
    ranking, names = model.select(model.rank()[0])
    return model.bias(model.backfit(names), ranking)


def fit_rough(sample: Sample, max_knots: int) -> Bias:
    """All terms together, with the smoothing of one unranked pass."""
    model = _AdditiveModel(sample, max_knots, detailed_time=True)
    return model.bias(model.fit_all(), [])


def _terms(
    variables: Variables, max_knots: int, detailed_time: bool
) -> tuple[dict[str, Term], dict[str, Curve]]:
    """A term for each variable that varies, and the scale of each drift.

    `detailed_time` adds the drifts, and knots for the sudden changes of the spray.
    """
    knots = {_TIME: 2 * max_knots} if detailed_time else {}
    terms = {
        name: Term(x, nodes_of(x, knots.get(name, max_knots))) for name, x in variables.items()
    }
    terms, scales = {name: term for name, term in terms.items() if len(term.nodes) > 1}, {}
    for name, of in DRIFTS.items():
        if detailed_time and {of, _TIME} <= terms.keys():
            x, ends, time = terms[of].x, terms[of].nodes[[0, -1]], terms[_TIME]
            scales[name] = Curve(ends, (ends - x.mean()) / x.std())
            kept = np.linspace(
                0, len(time.nodes) - 1, min(len(time.nodes), tuning.DRIFT_NODES), dtype=int
            )
            terms[name] = Term(time.x, time.nodes[kept], scales[name].at(x))
    return terms, scales


class _AdditiveModel:
    """Fits and residuals are vectors over the columns of `splines.sums_of_products`."""

    def __init__(self, sample: Sample, max_knots: int, detailed_time: bool):
        variables, ratios, weights, fold = sample
        terms, self._scales = _terms(variables, max_knots, detailed_time)
        self._variables = [name for name in terms if name not in DRIFTS]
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

    def select(self, ranking: list[FittedStep]) -> tuple[list[FittedStep], list[str]]:
        """The ranking with its held-out gains, and the terms that are kept."""
        names = list[str]()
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
        return ranking, names

    def fit_all(self) -> _Fits:
        residual = self._centred
        for name, smoother in self._smoothers.items():
            self._smoothing[name] = smoother.smoothing(residual)
            residual = residual - smoother.fit(residual, self._smoothing[name])
        return self._solve(list(self._smoothers))

    def bias(self, fits: _Fits, ranking: list[FittedStep]) -> Bias:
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

    def rank(self) -> tuple[list[FittedStep], _Fits]:
        """The term that leaves the least deviance goes next; drifts come after the variables."""
        residual, steps, fits = self._centred, [], {}
        for waiting in (list(self._variables), list(self._scales)):
            while waiting:
                tried = {}
                for name in waiting:
                    self._smoothing[name] = self._smoothers[name].smoothing(residual)
                    tried[name] = self._smoothers[name].fit(residual, self._smoothing[name])
                left, best = min((self._deviance(residual - tried[one]), one) for one in waiting)
                steps.append(
                    FittedStep(best, left, self._deviance(residual) - left, self._freedom(best))
                )
                residual, fits[best] = residual - tried[best], tried[best]
                waiting.remove(best)
        return steps, fits

    def _freedom(self, name: str) -> float:
        return float(self._smoothers[name].shrinkage(self._smoothing[name]).sum())

    def backfit(self, names: list[str]) -> _Fits:
        """Solve for the point that backfitting converges to, and renew each curve's smoothing."""
        for _ in range(tuning.MAX_SWEEPS):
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
