"""The probability that a candidate peak is the analyte's, and not noise or another compound's.

In a run, the odds of a candidate at time t against the analyte being absent there are

    odds = presence odds x weight x f(t) / rivals(t)

The weight grows with the candidate's evidence and its likeness to the analyte's spectrum. f is the
density of the analyte's time between runs, and `rivals` is the weight per minute of the other
compounds in its traces. All but the weight are learned from the runs, by expectation-maximization.
So a peak in six fragments may stray far, and one in a single trace among isomers may not.
"""

from typing import NamedTuple

import numpy as np

from dia_plugins.curation import tuning
from dia_plugins.data.arrays import Bools, Floats, Ints
from dia_plugins.data.compiled import compiled, inlined


class Rivalry(NamedTuple):
    """One analyte's candidates in all runs, on the common time scale."""

    time_min: Floats  # (run, candidate)
    weight: Floats  # (run, candidate) 0 where there is none
    spread_min: Floats  # (run,) the error of the alignment
    is_spiked: Bools  # (run,) a calibration standard or a QC, or its peak was set by hand
    length_min: float  # of a chromatogram
    fwhm_min: float


class Identity(NamedTuple):
    probability: Floats  # (run, candidate) what a run's lack to 1 is that of the analyte's absence
    time_min: float  # the analyte's
    spread_min: Floats  # (run,) of its peak about that time


@inlined
def relative_density(distance_min: float, spread_min: float) -> float:
    """Student's t with 3 degrees of freedom, over its maximum. Retention errors have long tails."""
    return 1 / (1 + (distance_min / spread_min) ** 2 / 3) ** 2


@inlined
def _density(distance_min: float, spread_min: float) -> float:
    return 0.3676 * relative_density(distance_min, spread_min) / spread_min


@inlined
def explicit_density(distance_min: float, spread_min: float, length_min: float) -> float:
    """Of the analyte's time about its explicit one, as a multiple of an even density."""
    return (1 - tuning.STALE_SHARE) * _density(
        distance_min, spread_min
    ) * length_min + tuning.STALE_SHARE


@inlined
def listed_odds(found: Rivalry, identity: Identity, density: float) -> float:
    """That the compound on which the runs agree is the one meant, given its `explicit_density`."""
    best, presence_odds = 0.0, tuning.LISTED_ODDS
    for run in range(len(found.weight)):
        for k, probability in enumerate(identity.probability[run]):
            best = max(best, probability * found.weight[run, k])
            if found.is_spiked[run] and probability > 0.5:
                presence_odds = tuning.SPIKED_ODDS
    return presence_odds * density * best / tuning.LONE_WEIGHT


@compiled
def identify(found: Rivalry, time_min: float) -> Identity:
    """From a first guess of the analyte's time, about which it is at first held closely."""
    spread_min, probability = found.spread_min.copy(), np.zeros(found.weight.shape)
    for run in range(len(probability)):
        for k in range(found.weight.shape[1]):
            near = relative_density(found.time_min[run, k] - time_min, 2 * spread_min[run])
            probability[run, k] = near * min(found.weight[run, k] / tuning.LONE_WEIGHT, 1.0)
    bins = _bins(found)
    for _ in range(tuning.IDENTITY_ROUNDS):
        _weigh(found, Identity(probability, time_min, spread_min), bins)
        time_min, scatter_min = _fit_time(found, Identity(probability, time_min, spread_min))
        for run in range(len(spread_min)):
            spread_min[run] = max(found.spread_min[run], scatter_min)
    _weigh(found, Identity(probability, time_min, spread_min), bins)
    return Identity(probability, time_min, spread_min)


@compiled
def _bins(found: Rivalry) -> Ints:
    """(run, candidate) in steps of half a peak width. Distant times may share a bin by chance."""
    bins = np.zeros(found.weight.shape, np.int64)
    width_min = max(found.fwhm_min / 2, found.length_min / tuning.RIVAL_BINS)
    for run in range(len(bins)):
        for k in range(found.weight.shape[1]):
            bins[run, k] = int(np.floor(found.time_min[run, k] / width_min)) % (
                2 * tuning.RIVAL_BINS
            )
    return bins


@compiled
def _weigh(found: Rivalry, identity: Identity, bins: Ints) -> None:
    """Update the probabilities in place."""
    probability, runs = identity.probability, len(found.weight)
    rivals, in_bin = np.zeros(found.weight.shape), np.zeros(2 * tuning.RIVAL_BINS)
    present = unspiked = total = 0.0
    for run in range(runs):
        _fill_rivals(found, probability, run, rivals[run])
        for k, weight in enumerate(rivals[run]):
            in_bin[bins[run, k]], total = in_bin[bins[run, k]] + weight, total + weight
        if not found.is_spiked[run]:
            present, unspiked = present + min(probability[run].sum(), 1.0), unspiked + 1
    usual_odds = (present + 1) / (unspiked - present + 1)
    width_min = max(found.fwhm_min / 2, found.length_min / tuning.RIVAL_BINS)
    for run in range(runs):
        all_odds = 1 / (tuning.SPIKED_ODDS if found.is_spiked[run] else usual_odds)
        for k, own in enumerate(rivals[run]):
            at = bins[run, k]
            beside = in_bin[at - 1] + in_bin[(at + 1) % len(in_bin)]
            here = max(in_bin[at] - own + beside / 2, 0.0) / (2 * width_min)
            anywhere = (1 - tuning.REPEATING_SHARE) * max(
                total - own, 0.0
            ) + tuning.PRIOR_RUNS * tuning.LONE_WEIGHT
            per_min = tuning.REPEATING_SHARE * here + anywhere / found.length_min
            density = _density(found.time_min[run, k] - identity.time_min, identity.spread_min[run])
            probability[run, k] = (
                found.weight[run, k] * density * (runs + tuning.PRIOR_RUNS) / per_min
            )
            all_odds += probability[run, k]
        for k in range(probability.shape[1]):
            probability[run, k] /= all_odds


@inlined
def _fill_rivals(found: Rivalry, probability: Floats, run: int, rivals: Floats) -> None:
    """The weight with which each of a run's candidates counts as another compound.

    Of two like peaks in one run, one surely is. A single one may be the analyte astray, so it never
    counts for more than a peak in one trace.
    """
    weights, times_min, chances = found.weight[run], found.time_min[run], probability[run]
    for k, weight in enumerate(weights):
        own = beside = 0.0
        for other in range(len(weights)):
            if abs(times_min[other] - times_min[k]) < found.fwhm_min:
                own += chances[other]
            else:
                beside += chances[other] * min(weights[other], weight)
        rivals[k] = max(1 - own, 0.0) * max(min(beside, weight), min(weight, tuning.LONE_WEIGHT))


@inlined
def _fit_time(found: Rivalry, identity: Identity) -> tuple[float, float]:
    """The analyte's time and its scatter, by one step of the usual fit of Student's t."""
    shift = precision = squares = count = 0.0
    for run, spread_min in enumerate(identity.spread_min):
        for k, probability in enumerate(identity.probability[run]):
            distance_min = found.time_min[run, k] - identity.time_min
            share = probability * min(found.weight[run, k] / tuning.LONE_WEIGHT, 1.0)
            robust = share * 4 / (3 + (distance_min / spread_min) ** 2)
            shift += robust * distance_min / spread_min**2
            precision += robust / spread_min**2
            # What a poor alignment explains is no scatter of the analyte's own.
            squares += robust * max(distance_min**2 - found.spread_min[run] ** 2 / 2, 0.0)
            count += share
    if not count:
        return identity.time_min, 0.0
    return identity.time_min + shift / precision, np.sqrt(squares / count)
