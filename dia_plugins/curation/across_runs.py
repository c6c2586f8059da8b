"""Which candidate is the analyte's peak in each run, and whether the input's gives way to it."""

import math
from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints, Records
from dia_plugins.chromatograms.clock import Clock, common_time_at, in_window, point_at
from dia_plugins.chromatograms.outlines import STRONG_SNR, Elution, is_strong, summed, summits_in
from dia_plugins.compiled import compiled, cosine, inlined
from dia_plugins.curation.candidates import Candidates, Search, climb, find_candidates
from dia_plugins.curation.consensus import PROFILE_POWER, AlignedCandidates, Consensus, agree
from dia_plugins.curation.context import Context
from dia_plugins.curation.identity import Identity, Rivalry, explicit_density, identify, listed_odds
from dia_plugins.tables import Status, blank, declare

# On the scale of a candidate's evidence times its likeness to the analyte's spectrum
_FAINT = 0.25
_PRESENT = 0.5
_CERTAIN = 10.0  # more says nothing new
_MANUAL_PICKS = 5  # a peak set by hand counts as so many of the input's, or as one in every run
_SPIKED_WEIGHT = 3.0  # of a standard's or a QC's say in which compound is the analyte
_FAINT_SNR = 3.0  # the usual limit of detection
_FOUND_PROBABILITY = 0.5
_LEAD = 0.7  # of the probability that any candidate is the peak, lest two be too close to call
_DOUBT_PROBABILITY = 0.05  # a strong peak of the input that is less likely gives way
_REACH_SPREADS = 1.5
_SURE_FWHM = 1.0  # an expected time with a larger error may miss the peak

# One row for each run. Points are on the first label's time.
PLACED = declare(
    status=np.int64,
    apex=np.int64,  # -1 without a summit
    expected=float,  # the point at which the peak should be; NaN if nothing tells
    spread=float,  # of that point
    goes=bool,  # there, for lack of a peak
    elsewhere=float,  # the probability that the peak is a candidate away from that point
)


class Match(NamedTuple):
    """The candidates of all runs, and the compound among them on which the runs agree."""

    found: Candidates
    aligned: AlignedCandidates
    consensus: Consensus
    elution: Elution
    prior: Floats  # (run, candidate) what the input's pick and the explicit window say of each


def match_runs(context: Context, kept: Ints) -> Match:
    found, weight = _candidates(context, kept), context.settings.input_peak_weight
    prior = _priors(found, context.clock, context.fixed, weight)
    # In one trace all strong peaks look alike, and the input's choice among them counts far more.
    votes = _priors(found, context.clock, context.fixed, weight**3) if context.is_lone else prior
    aligned = _aligned(context, found, votes)
    elution = summed(context.timing.signal_in_step, context.traces.points, kept, context.guides)
    return Match(found, aligned, agree(aligned), elution, prior)


def place_peaks(context: Context, kept: Ints) -> Records:
    """Rows of PLACED."""
    match, placed = match_runs(context, kept), blank(PLACED, len(context.traces.runs))
    is_spiked = context.calibration.spiked(context.traces.runs) | context.fixed
    _place(match, context.clock, is_spiked, context.explicit_time, context.input_zones, placed)
    is_open = (placed["status"] != Status.FOUND) & (placed["elsewhere"] < 0.5)
    if np.count_nonzero(is_open := is_open & np.isfinite(placed["expected"])):
        _look_where_expected(context, kept, match.elution, is_open, placed)
    return placed


def _candidates(context: Context, kept: Ints) -> Candidates:
    traces, signal = context.timing.in_step, context.timing.signal_in_step
    search = Search(
        labels=context.guides,
        transitions=kept,
        support=context.pool.support.nonzero()[0],
        root_library=np.sqrt(context.library[kept]),
        input_zone=_leading_zones(context.input_zones, traces.is_heavy),
        consecutive=context.settings.consecutive_points,
        mass=context.mass,
    )
    return find_candidates(
        traces.intensities, traces.errors_or_empty, traces.points, signal, search
    )


@compiled
def _leading_zones(zones: Ints, is_heavy: Bools) -> Ints:
    """(run, 2) Where labels were picked differently, a standard's pick is the one that counts."""
    leading = np.full((len(zones), 2), -1, np.int64)
    for run in range(len(zones)):
        for label in range(len(is_heavy)):
            if zones[run, label, 0] >= 0 and (is_heavy[label] or leading[run, 0] < 0):
                leading[run, 0], leading[run, 1] = zones[run, label, 0], zones[run, label, 1]
                if is_heavy[label]:
                    break
    return leading


@compiled
def _priors(found: Candidates, clock: Clock, is_fixed: Bools, input_weight: float) -> Floats:
    prior, by_hand = np.zeros(found.apex.shape), input_weight * max(_MANUAL_PICKS, len(is_fixed))
    for run in range(len(prior)):
        for k, is_input in enumerate(found.is_input[run]):
            if in_window(clock, run, found.apex[run, k]):
                free = input_weight if is_input else 1.0
                prior[run, k] = is_input * by_hand if is_fixed[run] else free
    return prior


def _aligned(context: Context, found: Candidates, votes: Floats) -> AlignedCandidates:
    traces, clock, calibration = context.traces, context.clock, context.calibration
    time_min, is_spiked = _common_times_min(clock, found.apex), calibration.spiked(traces.runs)
    weight = _say(found.evidence * votes, time_min, is_spiked, context.explicit_time, clock)
    predicted_min, spread_min = calibration.predict(traces.predicted_min, context.fwhm_min)
    if math.isfinite(clock.explicit_min):
        predicted_min, spread_min = context.explicit_time
    return AlignedCandidates(
        time_min=time_min,
        weight=weight,
        spectrum=found.spectrum,
        spread_min=clock.spread_min,
        predicted_min=predicted_min,
        prediction_spread_min=spread_min,
        shadow_min=context.shadow_min,
        fwhm_min=context.fwhm_min,
    )


@compiled
def _common_times_min(clock: Clock, points: Ints) -> Floats:
    times_min = np.empty(points.shape)
    for run in range(len(points)):
        for k in range(points.shape[1]):
            times_min[run, k] = common_time_at(clock, run, points[run, k])
    return times_min


@compiled
def _say(
    weight: Floats, time_min: Floats, is_spiked: Bools, explicit: tuple[float, float], clock: Clock
) -> Floats:
    """(run, candidate) in which compound is the analyte. Overwrites `weight`."""
    length_min = _length_min(clock)
    for run in range(len(weight)):
        for k in range(weight.shape[1]):
            density = explicit_density(time_min[run, k] - explicit[0], explicit[1], length_min)
            weight[run, k] *= 1.0 if np.isnan(density) else density
            weight[run, k] *= _SPIKED_WEIGHT if is_spiked[run] else 1.0
    return weight


@inlined
def _length_min(clock: Clock) -> float:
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
            apexes[run] = _summit(match, run, k, fwhm_points[run])
    return apexes


@inlined
def _summit(match: Match, run: int, k: int, fwhm_points: float) -> int:
    """Of the summed trace, near a candidate."""
    return climb(match.elution.totals[run], match.found.apex[run, k], max(1, int(fwhm_points / 4)))


@compiled
def _weights(match: Match) -> Floats:
    """(run, candidate) Evidence is a sum of logs, so its exponential is on the scale of odds."""
    found, weights = match.found, np.zeros(match.prior.shape)
    for run in range(len(weights)):
        for k, evidence in enumerate(found.evidence[run]):
            if evidence >= _PRESENT:
                likeness = cosine(found.spectrum[run, k], match.consensus.spectrum) ** PROFILE_POWER
                if evidence * likeness >= _PRESENT:
                    odds = np.expm1(min(evidence, _CERTAIN) * likeness)
                    weights[run, k] = odds * match.prior[run, k]
        # The input's pick chooses among peaks, but is no sign that the analyte is there.
        if weights[run, 0] > 0:
            weights[run] /= match.prior[run, 0]
    return weights


@compiled
def _place(
    match: Match,
    clock: Clock,
    is_spiked: Bools,
    explicit: tuple[float, float],
    input_zones: Ints,
    placed: Records,
) -> None:
    aligned, consensus = match.aligned, match.consensus
    length_min, fwhm_min, weights = _length_min(clock), aligned.fwhm_min, _weights(match)
    rivalry = Rivalry(aligned.time_min, weights, clock.spread_min, is_spiked, length_min, fwhm_min)
    identity, common_min = Identity(weights, np.nan, clock.spread_min), np.nan
    if weights.max() > 0:
        identity = identify(rivalry, consensus.time_min)
        common_min = identity.time_min
        density = explicit_density(common_min - explicit[0], explicit[1], length_min)
        odds = listed_odds(rivalry, identity, density)
        if odds < 1:
            common_min, probability = explicit[0], identity.probability
            probability *= odds / (1 + odds)
    elif _strength(match) >= _FAINT * np.sqrt(len(placed)):
        common_min = consensus.time_min  # else the best of the noise is no reason to move a peak
    for run, own in enumerate(placed):
        # A mere prediction places only the peaks that the input lacks.
        is_predicted = np.isnan(common_min) and input_zones[run].ravel().max() < 0
        time_min = aligned.predicted_min if is_predicted else common_min
        own.expected, own.apex = point_at(clock, run, time_min), -1
        own.spread = identity.spread_min[run] / clock.step_min[run]
        own.elsewhere = identity.probability[run].sum() - _near(rivalry, identity, run, time_min)
        times_min, best = aligned.time_min[run], int(np.argmax(identity.probability[run]))
        is_clear = _has_strong_input(match, run)
        is_possible = is_clear and identity.probability[run, 0] >= _DOUBT_PROBABILITY
        is_free = not is_possible or abs(times_min[best] - times_min[0]) < fwhm_min
        least = max(_FOUND_PROBABILITY, _LEAD * identity.probability[run].sum())
        if is_free and _near(rivalry, identity, run, times_min[best]) >= least:
            own.status = Status.FOUND
            own.apex = _summit(match, run, best, fwhm_min / clock.step_min[run])
            continue
        has_input, is_held = _input_at(input_zones[run], own.expected)
        is_inside = 0 <= own.expected <= clock.points[run] - 1
        is_sure = identity.spread_min[run] <= _SURE_FWHM * fwhm_min or not has_input
        may_go = is_inside and is_sure and not is_held and in_window(clock, run, own.expected)
        if is_possible or (is_clear and not may_go):
            own.status = Status.IN_DOUBT
        elif may_go or is_held:
            own.status, own.goes = Status.EXPECTED_TIME, may_go
        elif np.isfinite(own.expected) and not is_inside:
            own.status = Status.OUTSIDE_TRACE
        else:
            own.status = Status.NO_SIGNAL


@inlined
def _strength(match: Match) -> float:
    """Of the consensus over all runs."""
    total = 0.0
    for run, k in enumerate(match.consensus.choice):
        total += match.found.evidence[run, k] * match.consensus.fit[run]
    return total


@inlined
def _near(rivalry: Rivalry, identity: Identity, run: int, time_min: float) -> float:
    """The probability that the peak is at this time. A ragged top gives several candidates."""
    total = 0.0
    for k, probability in enumerate(identity.probability[run]):
        total += probability * (abs(rivalry.time_min[run, k] - time_min) < rivalry.fwhm_min)
    return total


@inlined
def _has_strong_input(match: Match, run: int) -> bool:
    height = match.elution.totals[run, match.found.apex[run, 0]]
    return match.found.is_input[run, 0] > 0 and height >= STRONG_SNR * match.elution.noise[run]


@inlined
def _input_at(zones: Ints, point: float) -> tuple[bool, bool]:
    """Whether some label has a peak in the input, and whether all such peaks hold the point."""
    has_input, holds = False, True
    for label in range(len(zones)):
        if zones[label, 0] >= 0:
            has_input, holds = True, holds and zones[label, 0] <= point <= zones[label, 1]
    return has_input, has_input and holds


def _look_where_expected(
    context: Context, kept: Ints, elution: Elution, is_open: Bools, placed: Records
) -> None:
    """In the open runs, for a peak that was no candidate, or whose spectrum is interfered with."""
    signal, expected = context.timing.signal_in_step, placed["expected"]
    reach = np.maximum(signal.fwhm_points / 2, _REACH_SPREADS * placed["spread"])
    near = expected[:, None] + reach[:, None] * [-1, 1]
    zones = np.where(is_open[:, None], near.round(), -1).astype(np.int64)
    summit = summits_in(elution, zones)
    snr = elution.totals[np.arange(len(summit)), summit] / elution.noise
    is_faint = (snr >= _FAINT_SNR) & (snr < STRONG_SNR) & (placed["status"] == Status.EXPECTED_TIME)
    np.copyto(placed["apex"], summit, where=is_faint)
    for label in context.guides:
        if len(context.guides) > 1:
            summit = summits_in(summed(signal, elution.points, kept, np.array([label])), zones)
        is_found = is_strong(signal, label, kept, summit)
        placed["apex"][is_found], placed["status"][is_found] = summit[is_found], Status.FOUND
