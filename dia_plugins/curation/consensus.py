"""One peak per run, chosen so that the runs agree on its time and its spectrum."""

from typing import NamedTuple

import numpy as np

from dia_plugins.calibration.alignment import closeness
from dia_plugins.curation import tuning
from dia_plugins.data.arrays import Floats, Ints
from dia_plugins.data.compiled import compiled, cosine, inlined


class AlignedCandidates(NamedTuple):
    """The candidates of all runs on one time scale."""

    time_min: Floats  # (run, candidate)
    weight: Floats  # (run, candidate) evidence x prior; 0 where there is no candidate
    spectrum: Floats  # (run, candidate, transition)
    spread_min: Floats  # (run,) the SD of a true peak about the consensus time
    predicted_min: float  # NaN if unknown
    prediction_spread_min: float
    shadow_min: float  # where a lighter twin elutes, whose isotopes show in these traces; or NaN
    fwhm_min: float


class Consensus(NamedTuple):
    choice: Ints  # (run,) the best candidate
    fit: Floats  # (run,) from 0 to 1, its agreement with the consensus
    time_min: float  # NaN if there are no candidates at all
    spectrum: Floats  # (transition,)
    support: float


@compiled
def agree(found: AlignedCandidates) -> Consensus:
    """Grow a consensus from each strong candidate not yet part of one, and take the best."""
    runs = len(found.weight)
    best = Consensus(
        np.zeros(runs, np.int64), np.zeros(runs), np.nan, 0 * found.spectrum[0, 0], 0.0
    )
    unused = found.weight.copy()
    for _ in range(tuning.CONSENSUS_SEEDS):
        run, seed = divmod(int(np.argmax(unused)), unused.shape[1])
        if unused[run, seed] <= 0:
            break
        unused[run, seed] = 0
        grown = _grow(found, found.time_min[run, seed], found.spectrum[run, seed].copy())
        for other in range(runs):
            if grown.fit[other] > tuning.MEMBER_FIT:
                unused[other, grown.choice[other]] = 0
        if grown.support > best.support:
            best = grown
    return best


@compiled
def _grow(found: AlignedCandidates, time_min: float, profile: Floats) -> Consensus:
    """Alternate between each run's best match and the mean time and spectrum of those matches."""
    runs = len(found.weight)
    choice, fit, value = np.zeros(runs, np.int64), np.zeros(runs), np.zeros(runs)
    for _ in range(3):
        _match(found, Consensus(choice, fit, time_min, profile, 0.0), value)
        time_min = _update(found, choice, value, profile)
    support = value.sum()
    if np.isfinite(found.predicted_min):
        near = closeness(time_min - found.predicted_min, found.prediction_spread_min)
        support *= tuning.WORST_PREDICTION_FACTOR + (1 - tuning.WORST_PREDICTION_FACTOR) * near
    if abs(time_min - found.shadow_min) < found.fwhm_min:
        support *= tuning.SHADOW_FACTOR
    return Consensus(choice, fit, time_min, profile, support)


@inlined
def _match(found: AlignedCandidates, guess: Consensus, value: Floats) -> None:
    """Update each run's choice and fit. `value` gets the largest weight x fit."""
    runs, places = found.weight.shape
    for run in range(runs):
        value[run] = 0
        for k in range(places):
            near = closeness(found.time_min[run, k] - guess.time_min, found.spread_min[run])
            if found.weight[run, k] * near > value[run]:  # else no spectrum could make it win
                fit = near * cosine(found.spectrum[run, k], guess.spectrum) ** tuning.PROFILE_POWER
                if found.weight[run, k] * fit > value[run]:
                    guess.choice[run], guess.fit[run] = k, fit
                    value[run] = found.weight[run, k] * fit


@inlined
def _update(found: AlignedCandidates, choice: Ints, value: Floats, profile: Floats) -> float:
    """Replace `profile` by the weighted mean spectrum and return the weighted mean time."""
    time_sum = weight_sum = 0.0
    for j in range(len(profile)):
        profile[j] = 0
    for run in range(len(choice)):
        if value[run] > 0:
            weight, spectrum = value[run] ** 2, found.spectrum[run, choice[run]]
            time_sum += weight * found.time_min[run, choice[run]]
            weight_sum += weight
            share = weight / spectrum.sum()
            for j in range(len(profile)):
                profile[j] += share * spectrum[j]
    return time_sum / weight_sum
