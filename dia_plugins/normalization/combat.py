"""Each ion's location and scale in each batch, by empirical Bayes (Johnson et al. 2007).

    log area = mean of the condition + location of the batch + scale of the batch x error

Arrays are (batch, ion) unless they say otherwise. Only trusted peaks are fitted.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from dia_plugins.arrays import Bools, Floats, Ints
from dia_plugins.normalization.design import Design, indicators
from dia_plugins.normalization.unchanged import moderated

_MIN_VARIANCE, _UNKNOWN_VARIANCE = 1e-6, 1e6  # of log2 areas
_CELLS = 2_000_000  # in the arrays of one chunk of ions
_CHANCE = 0.05  # that samples and anchors seem to disagree when they do not


class BatchFit(NamedTuple):
    location: Floats  # log2
    scale: Floats
    residuals: Floats  # (run, ion) of the samples, which the scale acts on; else 0

    def log_bias(self, batch: Ints) -> Floats:
        """(run, ion) for the runs that it was fitted to."""
        location, shrinkage = (x.astype(np.float32) for x in (self.location, 1 - 1 / self.scale))
        return location[batch] + self.residuals * shrinkage[batch]


class _TwoWay(NamedTuple):
    """The least-squares fit of batches and groups."""

    location: Floats  # 0 where the data cannot tell it
    peaks: Floats  # how many; 0 there too
    squares: Floats  # of the residuals
    freedom: Floats  # (ion,) of the residuals
    residuals: Floats  # (run, ion)

    @property
    def variance(self) -> Floats:
        return self.squares.sum(0) / np.maximum(self.freedom, 1)


def fit_batches(logs: Floats, trusted: Bools, design: Design) -> BatchFit:
    """The samples give location and scale, and the anchors, if any, amend the location."""
    is_sample, anchors = ~design.is_control, design.anchors
    samples = _two_way(logs, trusted & is_sample[:, None], design.batch, design.condition)
    location, scale = _empirical_bayes(samples)
    residuals = samples.residuals
    residuals += (samples.location - location).astype(np.float32)[design.batch]
    residuals *= trusted & is_sample[:, None]
    if anchors.any():
        own = _two_way(logs, trusted & anchors[:, None], design.batch, design.material)
        location = _anchored(location, samples, own)
    return BatchFit(location, scale, residuals)


def _two_way(logs: Floats, seen: Bools, batch: Ints, group: Ints) -> _TwoWay:
    runs, batches = np.flatnonzero(seen.any(1)), batch.max() + 1
    in_batch, in_group = np.eye(batches)[batch[runs]], indicators(group[runs])
    location, count, squares = np.zeros((3, batches, logs.shape[1]))
    freedom, residuals = np.zeros(logs.shape[1]), np.zeros(logs.shape, np.float32)
    size = _CELLS // max(len(runs), batches * max(batches, in_group.shape[1])) + 1
    for first in range(0, logs.shape[1], size) if len(runs) else ():
        ions = slice(first, first + size)
        fit = _solve(logs[runs, ions], seen[runs, ions], in_batch, in_group)
        location[:, ions], count[:, ions], squares[:, ions], freedom[ions] = fit[:4]
        residuals[runs, ions] = fit.residuals
    return _TwoWay(location, count, squares, freedom, residuals)


def _solve(logs: Floats, seen: Bools, in_batch: Floats, in_group: Floats) -> _TwoWay:
    """Each ion has its own gaps, and so its own normal equations. The groups are eliminated."""
    y, weight, batches = np.where(seen, logs, 0).astype(float), seen.astype(float), len(in_batch.T)
    cells = np.stack([(weight * own[:, None]).T @ in_group for own in in_batch.T], 1)
    count, in_groups = cells.sum(2), np.maximum(cells.sum(1), 1)  # (ion, batch), (ion, group)

    def centred(values: Floats) -> Floats:
        return (values - in_group @ ((values * weight).T @ in_group / in_groups).T) * weight

    normal = count[..., None] * np.eye(batches) - (cells / in_groups[:, None]) @ cells.swapaxes(
        1, 2
    )
    sums = (centred(y).T @ in_batch)[..., None]
    location = np.linalg.solve(normal + 1e-7 * np.eye(batches), sums)[..., 0].T
    count = count.T * (np.einsum("ibb->bi", normal) > 1e-6)
    freedom = weight.sum(0) - cells.any(1).sum(1) - np.maximum((count > 0).sum(0) - 1, 0)
    residuals = centred(y - in_batch @ location)
    count *= freedom > 0  # without a residual, a batch's effect cannot be told from noise
    return _TwoWay(_centred(location, count), count, in_batch.T @ residuals**2, freedom, residuals)


def _centred(location: Floats, weight: Floats) -> Floats:
    mean = (location * weight).sum(0) / np.maximum(weight.sum(0), 1e-12)
    return (location - mean) * (weight > 0)


def _empirical_bayes(fit: _TwoWay) -> tuple[Floats, Floats]:
    """Location and scale. The scales keep each ion's pooled variance; as published they would
    shrink it, and so flatter every CV and test."""
    sd = np.sqrt(np.maximum(fit.squares.sum(0) / np.maximum(fit.peaks.sum(0), 1), _MIN_VARIANCE))
    location, variance = np.zeros_like(fit.location), np.ones_like(fit.location)
    for batch, count in enumerate(fit.peaks):
        if (own := count > 0).any():
            given = (fit.location[batch] / sd)[own], (fit.squares[batch] / sd**2)[own], count[own]
            location[batch, own], variance[batch, own] = _posterior(*given)
    pooled = (variance * fit.peaks).sum(0) / np.maximum(fit.peaks.sum(0), 1)
    return location * sd, np.sqrt(variance / np.where(fit.peaks > 0, pooled, 1))


def _posterior(mean: Floats, squares: Floats, count: Floats) -> tuple[Floats, Floats]:
    """Of one batch, in each ion's standard deviations. The priors are a normal and an inverse
    gamma distribution with the moments of all ions."""
    variances = (squares / np.maximum(count - 1, 1))[count > 1]
    if len(variances) < 2 or variances.var() < _MIN_VARIANCE:
        return mean, np.ones(len(mean))
    prior_mean, prior_variance = mean.mean(), mean.var(ddof=1)
    shape = 2 + variances.mean() ** 2 / variances.var(ddof=1)
    rate, variance = variances.mean() * (shape - 1), np.ones(len(mean))
    for _ in range(20):
        weight = count * prior_variance / (count * prior_variance + variance)
        location = prior_mean + weight * (mean - prior_mean)
        variance = (rate + (squares + count * (mean - location) ** 2) / 2) / (count / 2 + shape - 1)
    return location, variance


def _anchored(location: Floats, samples: _TwoWay, anchors: _TwoWay) -> Floats:
    """The anchors are right on average, but few. The samples are many, but may truly differ between
    batches. So both count by their precision, and the samples only as far as they agree."""
    noise = moderated(anchors.variance, anchors.freedom, samples.variance)
    of_samples, of_anchors = _error(samples.variance, samples.peaks), _error(noise, anchors.peaks)
    has_anchor, chance = anchors.peaks > 0, of_samples + of_anchors
    gap = _centred(anchors.location - location, has_anchor / chance)
    freedom = np.maximum(has_anchor.sum(0) - 1, 1)
    usual = (chance * has_anchor).sum(0) / (freedom + 1) * chdtri(freedom, _CHANCE)
    excess = np.maximum((gap**2).sum(0) - usual, 0) / freedom
    location = location + gap * (of_samples + excess) / (chance + excess)
    return _centred(location, samples.peaks + 1e-6 * has_anchor)


def _error(variance: Floats, count: Floats) -> Floats:
    """The variance of a mean."""
    known = np.maximum(variance, _MIN_VARIANCE) / np.maximum(count, 1)
    return np.where(count > 0, known, _UNKNOWN_VARIANCE)
