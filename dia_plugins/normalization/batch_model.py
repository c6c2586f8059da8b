"""Each ion's shift between batches and drift within them, from one robust mixed model.

    log area = mean of the run's group + shift and drift of its batch
             + shift and drift of the batch's samples alone + noise

Groups are conditions and control materials, and are free. All other terms are random, with
variances learned from all ions together, as in ComBat (Johnson et al. 2007). So a term that the
data do not call for comes out as 0. The samples' own terms hold what the controls do not confirm,
which is biology, and stays. Noise and terms follow Student's t: a failed run counts for nothing,
and one ion may drift far more than the rest.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.optimize import isotonic_regression
from scipy.stats import norm, rankdata

from dia_plugins.data.arrays import MAD_TO_SD, Bools, Floats, Ints, finite_medians, medians_by
from dia_plugins.data.compiled import finite_median
from dia_plugins.normalization import tuning
from dia_plugins.normalization.design import Design, indicators
from dia_plugins.normalization.unchanged import moderated

_NOISE_FREEDOM, _ION_FREEDOM = 4, np.array([4, 4, 0.3])  # of Student's t; the second by kind
_FIRST_VARIANCE = np.array([1, 1, 0.01])  # by kind: where controls say little, the samples count
_IONS_TOGETHER = 2000
_TINY = 1e-6  # as a variance of log2 areas
_SHIFT, _DRIFT, _SAMPLES_ALONE = range(3)


class Effects(NamedTuple):
    """In log2. Shifts average 0 over the runs that have the ion, and drift in each batch."""

    shift: Floats  # (batch, ion)
    drift: Floats  # (run, ion)


class _Terms(NamedTuple):
    """The model's columns. Every batch has coefficients of its own for them."""

    basis: Floats  # (run, term)
    kind: Ints  # (term,)
    batch: Ints  # (run,)
    group: Ints  # (run,) from 0


def fit_effects(logs: Floats, trusted: Bools, design: Design) -> Effects:
    """What all ions share is fitted on the runs' medians, and each ion on what that leaves."""
    seen = trusted & (design.group >= 0)[:, None]
    terms, count = _terms_of(design, np.any(seen, 1)), logs.shape[1]
    shift, drift = np.zeros((design.batch.max() + 1, count)), np.zeros(logs.shape, np.float32)
    level = run_levels(logs, seen, design.batch)[:, None]
    common = _fit(level, _is_usual(level, design), terms, design)
    steps = -(-count // _IONS_TOGETHER)
    for ions in (slice(first, None, steps) for first in range(steps)):
        own = _fit(logs[:, ions] - level, seen[:, ions], terms, design)
        shift[:, ions], drift[:, ions] = own.shift + common.shift, own.drift + common.drift
    peaks = np.array([seen[design.batch == batch].sum(0) for batch in range(len(shift))])
    shift -= (shift * peaks).sum(0) / np.maximum(peaks.sum(0), 1)
    return Effects(shift * (peaks > 0), drift)


def run_levels(logs: Floats, seen: Bools, batch: Ints | None = None) -> Floats:
    """(run,) the median ratio to the ions' medians; NaN for a run that has none.

    It is taken in two steps, to the `batch` and from there, as shifts would blur a single one.
    """
    some = slice(None, None, logs.shape[1] // _IONS_TOGETHER + 1)
    values = np.where(seen[:, some], logs[:, some], np.nan)
    batch = np.zeros(len(logs), int) if batch is None else batch
    usual = medians_by(batch, values)
    of_batch = finite_medians(usual - finite_medians(usual.T))
    return finite_medians(values - usual[batch]) + of_batch[batch]


def _is_usual(level: Floats, design: Design) -> Bools:
    """Not failed or diluted. A series of such runs at the end of a batch would pass for drift."""
    cell = np.unique([design.batch, design.group], axis=1, return_inverse=True)[1].ravel()
    apart = np.abs(level - medians_by(cell, level)[cell])
    spread = MAD_TO_SD * medians_by(design.batch, apart)[design.batch]
    return apart <= tuning.UNUSUAL_SDS * np.fmax(spread, finite_median(spread))


def _terms_of(design: Design, is_fitted: Bools) -> _Terms:
    """A constant, and Legendre polynomials of the order in the batch: more for more runs."""
    shared = np.zeros((len(design.batch), tuning.MAX_DEGREE + 1))
    alone = np.zeros((len(design.batch), tuning.LOW_DEGREE + 1))
    for batch in np.unique(design.batch):
        runs = design.batch == batch
        shared[runs, 0] = 1
        alone[runs, 0] = (design.bridges & is_fitted)[runs].any()
        timed = np.flatnonzero(runs & np.isfinite(design.hours))
        controls = (design.is_control & is_fitted)[timed].sum()
        by_controls = min((controls - tuning.MIN_DRIFT_CONTROLS) // 2 + 1, tuning.LOW_DEGREE)
        degree = min(
            max(is_fitted[timed].sum() // tuning.RUNS_PER_DEGREE, by_controls), tuning.MAX_DEGREE
        )
        if degree > 0 and np.ptp(order := rankdata(design.hours[timed])) > 0:
            curves = legvander(np.interp(order, (order.min(), order.max()), (-1, 1)), degree)[:, 1:]
            shared[timed, 1 : degree + 1] = curves - curves.mean(0)
            alone[timed, 1:] = shared[timed, 1 : tuning.LOW_DEGREE + 1] * (controls > 1)
    basis = np.hstack([shared, alone * ~design.is_control[:, None]])
    kind = np.repeat(
        [_SHIFT, _DRIFT, _SAMPLES_ALONE], [1, tuning.MAX_DEGREE, tuning.LOW_DEGREE + 1]
    )
    is_used = basis.any(0)
    group = np.unique(design.group, return_inverse=True)[1]
    return _Terms(basis[:, is_used], kind[is_used], design.batch, group)


def _fit(logs: Floats, seen: Bools, terms: _Terms, design: Design) -> Effects:
    """Solve, then weigh the peaks by their errors and renew the terms' variances, in turn."""
    values = np.where(seen, logs, np.nan).astype(float)
    precision = np.isfinite(values) / _noise_variance(values, design)
    values = np.nan_to_num(values - finite_medians(values.T))
    shape = design.batch.max() + 1, logs.shape[1], len(terms.kind)
    weight, variance, of_ion = (
        precision,
        np.ones(shape) * _FIRST_VARIANCE[terms.kind],
        np.ones(shape[1:]),
    )
    for _ in range(tuning.BATCH_ROUNDS):
        coefficients, determined, fitted = _solve(values, weight, 1 / variance, terms)
        squares = (values - fitted) ** 2 * precision
        weight = precision * (_NOISE_FREEDOM + 1) / (_NOISE_FREEDOM + squares)
        variance, of_ion = _variances(coefficients**2, determined, of_ion, terms.kind)
    drift = _curves(coefficients * (terms.kind == _DRIFT), terms)
    return Effects(coefficients[..., 0], drift)


def _noise_variance(values: Floats, design: Design) -> Floats:
    """(run, ion) of controls and of samples, from the steps between like runs that follow each
    other in a batch. Neither drift nor a failed run shows in their median."""
    order = np.lexsort((design.hours, design.group, design.batch))
    order = order[np.isfinite(values[order]).any(1)]
    is_pair = (np.diff(design.group[order]) == 0) & (np.diff(design.batch[order]) == 0)
    steps = np.abs(np.diff(values[order], axis=0))[is_pair]
    is_control = design.is_control[order[1:]][is_pair]
    variances = []
    for own in (steps[~is_control], steps[is_control]):
        own = own if np.isfinite(own).any() else steps
        variance = np.nan_to_num(finite_medians(own.T) / norm.ppf(0.75)) ** 2 / 2
        variances.append(moderated(variance, np.isfinite(own).sum(0) / 2))
    return np.maximum(variances, _TINY)[design.is_control.astype(int)]


def _solve(
    values: Floats, weight: Floats, penalty: Floats, terms: _Terms
) -> tuple[Floats, Floats, Floats]:
    """The (batch, ion, term) coefficients; how far the data determine each, from 0 to 1; and the
    (run, ion) fit. Only the groups tie the batches together, so they are solved for first."""
    in_group, size = indicators(terms.group), len(terms.kind)
    ions, groups = values.shape[1], in_group.shape[1]
    normal = np.zeros((len(penalty), ions, size, size))
    cross = np.zeros((len(penalty), ions, size, groups + 1))  # with the groups, then the values
    for batch in np.unique(terms.batch):
        runs = terms.batch == batch
        basis, own = terms.basis[runs], weight[runs].T
        normal[batch] = np.tensordot(own, basis[:, :, None] * basis[:, None], 1)
        cross[batch, ..., :-1] = np.tensordot(own, basis[:, :, None] * in_group[runs, None], 1)
        cross[batch, ..., -1] = (own * values[runs].T) @ basis
    inverse = np.linalg.inv(normal + penalty[..., None] * np.eye(size))
    solved = inverse @ cross
    taken = (cross[..., :-1].swapaxes(2, 3) @ solved).sum(0)
    of_groups = (weight.T @ in_group + _TINY)[..., None] * np.eye(groups) - taken[..., :-1]
    covariance = np.linalg.inv(of_groups)
    means = covariance @ ((weight * values).T @ in_group - taken[..., -1])[..., None]
    coefficients = solved[..., -1] - (solved[..., :-1] @ means)[..., 0]
    through_groups = (solved[..., :-1] @ covariance * solved[..., :-1]).sum(-1)
    determined = 1 - penalty * (np.einsum("bikk->bik", inverse) + through_groups)
    return coefficients, determined.clip(0), _curves(coefficients, terms) + means.T[0, terms.group]


def _curves(coefficients: Floats, terms: _Terms) -> Floats:
    """(run, ion)"""
    curves = np.zeros((len(terms.batch), coefficients.shape[1]))
    for batch in np.unique(terms.batch):
        curves[terms.batch == batch] = terms.basis[terms.batch == batch] @ coefficients[batch].T
    return curves


def _variances(
    squares: Floats, determined: Floats, of_ion: Floats, kind: Ints
) -> tuple[Floats, Floats]:
    """Each term's variance in each batch, times each ion's factor for that kind of term; and
    those factors. A variance is its terms' squares over how many are determined (MacKay 1992)."""
    sums, counts = (squares / of_ion).sum(1), determined.sum(1)
    of_term = sums.sum(0) / np.maximum(counts.sum(0), _TINY)
    if (is_drift := kind == _DRIFT).any():  # a finer wiggle is never the more likely
        weights = counts.sum(0)[is_drift] + _TINY
        of_term[is_drift] = isotonic_regression(
            of_term[is_drift], weights=weights, increasing=False
        ).x
    of_batch = ((sums + tuning.BATCH_FREEDOM * of_term) / (counts + tuning.BATCH_FREEDOM))[
        :, None
    ] + _TINY**2
    same_kind = kind[:, None] == kind
    sums, counts = (squares / of_batch).sum(0) @ same_kind, determined.sum(0) @ same_kind
    # Biology is rare, so its usual size is the median ion's, and not the mean of the few.
    usual = np.where(kind == _SAMPLES_ALONE, np.median(sums / np.maximum(counts, _TINY), 0), 1)
    of_ion = (sums + _ION_FREEDOM[kind] * usual) / (counts + _ION_FREEDOM[kind]) + _TINY
    return of_batch * of_ion, of_ion
