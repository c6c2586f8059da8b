"""Which ions stay the same across runs, and how precisely each is measured."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri
from scipy.stats import rankdata

from dia_plugins.data.arrays import Bools, Floats, Ints
from dia_plugins.normalization import tuning

_MIN_VARIANCE = 1e-6  # of log2 areas: nothing is measured better than to 0.07%


class Noise(NamedTuple):
    """Variances of each ion's log2 areas between runs."""

    own: Floats
    freedom: Ints
    expected: Floats  # of an unchanged ion of its abundance

    @property
    def precision(self) -> Floats:
        pooled = tuning.PRIOR_RUNS * self.expected + self.freedom * self.own
        return (tuning.PRIOR_RUNS + self.freedom) / pooled


def moderated(variance: Floats, freedom: Floats | Ints, otherwise: Floats | float = 1) -> Floats:
    """Each ion's variance, pooled with the median of those that have one."""
    usual = np.median(variance[freedom > 0]) if (freedom > 0).any() else otherwise
    return (tuning.PRIOR_RUNS * usual + np.maximum(freedom, 0) * variance) / (
        tuning.PRIOR_RUNS + np.maximum(freedom, 0)
    )


def noise_of(residuals: Floats, seen: Bools, abundance: Floats) -> Noise:
    """`residuals` are (run, ion) about each ion's mean, and 0 where not `seen`."""
    freedom = np.maximum(seen.sum(0) - 1, 0)
    own = np.einsum("ri,ri->i", residuals, residuals) / np.maximum(freedom, 1)
    known = np.flatnonzero(freedom)
    known = known[np.argsort(abundance[known], kind="stable")]
    bins = np.array_split(known, np.clip(len(known) // 200, 1, 20))
    trend = [_null_scale(own[ions], freedom[ions]) for ions in bins]
    # Noise does not grow with abundance: where it seems to, abundant ions have changed.
    middles = [abundance[ions].mean() for ions in bins]
    return Noise(own, freedom, np.interp(abundance, middles, np.minimum.accumulate(trend)))


class Profiles(NamedTuple):
    """Each protein's weighted mean residual in each run, and how well its ions agree on it."""

    shifts: Floats  # (run, protein)
    seen: Bools
    variance: Floats  # of a shift, if the weights are inverse variances
    scatter: Floats  # the weighted sum of squares of the ions about the shifts
    freedom: Floats  # of the scatter


def groups_of(protein: Ints) -> Ints:
    """Numbers from 0. Where a few peptide lists stand for the proteins, each ion is on its own."""
    _, group, sizes = np.unique(protein, return_inverse=True, return_counts=True)
    is_list = (sizes > max(len(protein) / 5, 1)) | (len(sizes) < tuning.MIN_PROTEINS)
    own = len(sizes) + np.arange(len(protein))
    return np.unique(np.where(is_list[group], own, group), return_inverse=True)[1]


def profiles_of(residuals: Floats, seen: Bools, precision: Floats, group: Ints) -> Profiles:
    """Each group's precision-weighted mean residual in each run, and its ions' scatter about it."""
    shifts, weight = np.zeros((2, len(residuals), group.max() + 1), np.float32)
    for run in range(len(residuals)):
        weight[run] = np.bincount(group, seen[run] * precision)
        shifts[run] = np.bincount(group, residuals[run] * precision)
    present = weight > 0
    inverse = present / np.where(present, weight, 1)
    variance = inverse.sum(0) / np.maximum(present.sum(0), 1)
    total = np.bincount(group, np.einsum("ri,ri->i", residuals, residuals) * precision)
    scatter = np.maximum(total - np.einsum("rp,rp,rp->p", shifts, shifts, inverse), 0)
    within = np.bincount(group, np.maximum(seen.sum(0) - 1, 0)) - (present.sum(0) - 1)
    shifts *= inverse
    return Profiles(shifts, present, variance, scatter, np.maximum(within, 0))


def find_unchanged(
    residuals: Floats, seen: Bools, noise: Noise, group: Ints
) -> tuple[Bools, Floats]:
    """The ions of the largest group of proteins that move together, and each run's shift to it.

    A real change is shared by a protein's peptides, and noise is not, so proteins show changes
    that single ions hide. As in least trimmed squares, the half nearest to the centre gives the
    next centre, which therefore leaves the median for the mode.
    """
    profiles = profiles_of(residuals, seen, 1 / noise.expected, group)
    known = np.flatnonzero(profiles.seen.sum(0) > 1)
    shifts, present = profiles.shifts[:, known], profiles.seen[:, known].astype(np.float32)
    freedom = present.sum(0).astype(int) - 1
    # Where a protein's ions disagree, its shift is less sure: one bad peak is not a change.
    variance = (
        profiles.variance
        * (tuning.PRIOR_RUNS + profiles.scatter)
        / (tuning.PRIOR_RUNS + profiles.freedom)
    )
    # The floor stands for what a protein's peptides share, so that large ones are not all refused.
    variance = variance[known] + np.quantile(variance[known], 0.25)
    centre, squares = np.zeros(len(shifts), np.float32), np.einsum("rp,rp->p", shifts, shifts)
    totals = shifts.sum(0)
    for _ in range(30):
        mean = (totals - centre @ present) / (freedom + 1)
        spread = squares - 2 * centre @ shifts + centre**2 @ present - (freedom + 1) * mean**2
        distance = np.maximum(spread, 0) / freedom / variance
        weight = ((distance <= np.quantile(distance, 0.4)) / variance).astype(np.float32)
        moved = shifts @ weight - present @ (weight * mean.astype(np.float32))
        previous, centre = centre, moved / np.maximum(present @ weight, 1e-9)
        if np.abs(centre - previous).max() < 1e-4:
            break
    steady = np.zeros(len(profiles.variance), bool)
    steady[known] = _within_noise(distance, freedom, 0.025)
    return steady[group], centre


def changed_share(residuals: Floats, seen: Bools, group: Ints) -> float:
    """The share of proteins that clearly differ between runs; NaN if there are too few to say.

    Only proteins with several ions count, since their agreement tells a change from noise.
    """
    profiles = profiles_of(residuals, seen, np.ones(len(group)), group)
    runs = profiles.seen.sum(0)
    spread = (profiles.shifts**2).sum(0) / np.maximum(runs - 1, 1)
    several = profiles.freedom > 0
    if several.sum() < tuning.MIN_PROTEINS:  # then only an SD of twofold is clear
        return (
            float((spread[runs > 1] > 1).mean())
            if (runs > 1).sum() >= tuning.MIN_PROTEINS
            else np.nan
        )
    noise = profiles.variance * profiles.scatter / np.maximum(profiles.freedom, 1)
    return float((spread > tuning.CLEAR_CHANGE**2 + 2 * noise)[several].mean())


def rank_invariant(logs: Floats, share: float) -> Bools:
    """Of the ions in every run, those of steadiest rank, in four rounds (Pelz et al. 2008)."""
    left = np.flatnonzero(np.isfinite(logs).all(0))
    for size in np.linspace(len(left), share * len(left), 5)[1:].round().astype(int):
        total, squares = np.zeros((2, len(left)))
        for run in logs:
            ranks = rankdata(run[left]).astype(float)
            total, squares = total + ranks, squares + ranks**2
        left = np.sort(left[np.argsort(len(logs) * squares - total**2, kind="stable")[:size]])
    return np.isin(np.arange(logs.shape[1]), left)


def _within_noise(variances: Floats, freedom: Ints, tail: float) -> Bools:
    limit = _null_scale(variances, freedom) * _chi_square(freedom, tail)
    return variances <= np.maximum(limit, np.quantile(variances, 0.4))


def _null_scale(variances: Floats, freedom: Ints) -> float:
    """The variance of the unchanged, from the lower quartile, which changed ones hardly reach."""
    return max(float(np.quantile(variances / _chi_square(freedom, 0.75), 0.25)), _MIN_VARIANCE)


def _chi_square(freedom: Ints, tail: float) -> Floats:
    """The variance ratio that is exceeded with this probability."""
    every = np.arange(1, freedom.max() + 1)
    return (chdtri(every, tail) / every)[freedom - 1]
