"""The candidates of an analyte in all runs, and the compound among them on which the runs agree."""

from typing import NamedTuple

import numpy as np

from dia_plugins.calibration.alignment import Clock, closeness, common_time_at, in_window
from dia_plugins.curation import tuning
from dia_plugins.curation.candidates import Candidates, find_candidates
from dia_plugins.curation.context import Context
from dia_plugins.curation.identity import explicit_density
from dia_plugins.data.arrays import Bools, Floats, Ints
from dia_plugins.data.compiled import compiled, cosine, inlined
from dia_plugins.peaks.candidates import climb
from dia_plugins.peaks.outlines import Elution, summed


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


class Match(NamedTuple):
    found: Candidates
    aligned: AlignedCandidates
    consensus: Consensus
    elution: Elution
    prior: Floats  # (run, candidate) what the input's pick and the explicit window say of each


@compiled
def match_runs(context: Context, kept: Ints) -> Match:
    found, weight = find_candidates(context, kept), context.settings.input_peak_weight
    prior = _priors(found, context.clock, context.is_fixed, weight)
    # In one trace all strong peaks look alike. With no explicit time, only the input's pick tells.
    is_lone = len(context.guides) == len(context.members) == 1 and not context.pool.support.any()
    is_unnamed = is_lone and np.isnan(context.clock.explicit_min)
    votes = _priors(found, context.clock, context.is_fixed, weight**3) if is_unnamed else prior
    aligned = _aligned(context, found, votes)
    elution = summed(context.timing.in_step.signal, context.clock.points, kept, context.guides)
    return Match(found, aligned, agree(aligned), elution, prior)


@compiled
def _priors(found: Candidates, clock: Clock, is_fixed: Bools, input_weight: float) -> Floats:
    """A peak that was set by hand counts as much as the input's in all runs."""
    prior, by_hand = np.zeros(found.apex.shape), input_weight * len(is_fixed)
    for run in range(len(prior)):
        for k, is_input in enumerate(found.is_input[run]):
            if in_window(clock, run, found.apex[run, k]):
                free = input_weight if is_input else 1.0
                prior[run, k] = is_input * by_hand if is_fixed[run] else free
    return prior


@compiled
def _aligned(context: Context, found: Candidates, votes: Floats) -> AlignedCandidates:
    """Each candidate's weight is its say in which compound is the analyte."""
    clock, (explicit_min, explicit_spread_min) = context.clock, context.explicit_time
    time_min, weight, length_min = np.empty(votes.shape), votes.copy(), length_min_of(clock)
    for run, k in np.ndindex(votes.shape):
        at: tuple[int, int] = run, k
        time_min[at] = common_time_at(clock, run, found.apex[at])
        density = explicit_density(time_min[at] - explicit_min, explicit_spread_min, length_min)
        weight[at] *= found.evidence[at] * (1.0 if np.isnan(density) else density)
        weight[at] *= tuning.SPIKED_WEIGHT if context.is_spiked[run] else 1.0
    listed = context.predicted_time if np.isnan(clock.explicit_min) else context.explicit_time
    return AlignedCandidates(
        time_min=time_min,
        weight=weight,
        spectrum=found.spectrum,
        spread_min=clock.spread_min,
        predicted_min=listed[0],
        prediction_spread_min=listed[1],
        shadow_min=context.shadow_min,
        fwhm_min=context.timing.signal.fwhm_min,
    )


@inlined
def length_min_of(clock: Clock) -> float:
    total_min = 0.0
    for run, points in enumerate(clock.points):
        total_min += points * clock.step_min[run]
    return total_min / len(clock.points)


@compiled
def agreed_apexes(match: Match, fwhm_points: Floats, least: float) -> Ints:
    """(run,) of the consensus, where evidence times agreement reaches `least`; else -1."""
    apexes = np.full(len(fwhm_points), -1, np.int64)
    for run, k in enumerate(match.consensus.choice):
        if match.found.evidence[run, k] * match.consensus.fit[run] >= least:
            apexes[run] = apex_near(match, run, k, fwhm_points[run])
    return apexes


@inlined
def apex_near(match: Match, run: int, k: int, fwhm_points: float) -> int:
    """Of the summed trace, near a candidate."""
    return climb(match.elution.totals[run], match.found.apex[run, k], max(1, int(fwhm_points / 4)))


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
