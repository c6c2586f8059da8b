"""Which candidate is the analyte's peak in each run, and whether the input's gives way to it."""

from typing import Any

import numpy as np

from dia_plugins.calibration.alignment import Clock, in_window, point_at
from dia_plugins.curation import tuning
from dia_plugins.curation.across_runs import Match, apex_near, length_min_of, match_runs
from dia_plugins.curation.context import Context
from dia_plugins.curation.identity import Identity, Rivalry, explicit_density, identify, listed_odds
from dia_plugins.data.arrays import Bools, Floats, Ints, Records
from dia_plugins.data.compiled import compiled, cosine, inlined, where
from dia_plugins.data.tables import Status, declare
from dia_plugins.peaks.outlines import Elution, is_strong, local_maxima, summed
from dia_plugins.peaks.tuning import MIN_STRONG, STRONG_SNR

# One row for each run. Points are on the first label's time.
PLACED = declare(
    status=np.int64,
    apex=np.int64,  # -1 without an apex
    expected=float,  # the point at which the peak should be; NaN if nothing tells
    spread=float,  # of that point
    goes=bool,  # there, for lack of a peak
    elsewhere=float,  # the probability that the peak is a candidate away from that point
)


@compiled
def place_peaks(context: Context, kept: Ints) -> Records:
    """Rows of PLACED."""
    match, placed = match_runs(context, kept), np.zeros(len(context.is_fixed), PLACED)
    is_spiked, input_indices = context.is_spiked | context.is_fixed, context.traces.input_indices
    _place(match, context.clock, is_spiked, context.explicit_time, input_indices, placed)
    _look_where_expected(context, kept, match.elution, placed)
    return placed


@compiled
def _weights(match: Match) -> Floats:
    """(run, candidate) Evidence is a sum of logs, so its exponential is on the scale of odds."""
    found, weights = match.found, np.zeros(match.prior.shape)
    for run in range(len(weights)):
        for k, evidence in enumerate(found.evidence[run]):
            if evidence >= tuning.PRESENT_EVIDENCE:
                likeness = (
                    cosine(found.spectrum[run, k], match.consensus.spectrum) ** tuning.PROFILE_POWER
                )
                if evidence * likeness >= tuning.PRESENT_EVIDENCE:
                    odds = np.expm1(min(evidence, tuning.CERTAIN_EVIDENCE) * likeness)
                    weights[run, k] = odds * match.prior[run, k]
        # The input's pick chooses among peaks, but is no sign that the analyte is there.
        if weights[run, 0] > 0:
            weights[run] /= match.prior[run, 0]
    return weights


@compiled
def _identified(match: Match, rivalry: Rivalry, explicit: tuple[float, float]) -> Identity:
    """Its time is NaN if no run shows the analyte: the best of the noise is no reason to move."""
    if rivalry.weight.max() == 0:
        is_shown = _strength(match) >= tuning.FAINT_EVIDENCE * np.sqrt(len(rivalry.weight))
        time_min = match.consensus.time_min if is_shown else np.nan
        return Identity(rivalry.weight, time_min, rivalry.spread_min)
    found = identify(rivalry, match.consensus.time_min)
    density = explicit_density(found.time_min - explicit[0], explicit[1], rivalry.length_min)
    odds = listed_odds(rivalry, found, density)
    if odds < 1:
        return Identity(found.probability * (odds / (1 + odds)), explicit[0], found.spread_min)
    return found


@compiled
def _place(
    match: Match,
    clock: Clock,
    is_spiked: Bools,
    explicit: tuple[float, float],
    input_indices: Ints,
    placed: Records,
) -> None:
    aligned, length_min = match.aligned, length_min_of(clock)
    times_min, fwhm_min = aligned.time_min, aligned.fwhm_min
    # A single run is the common time scale, and so has no error against it.
    spread_min = clock.spread_min if len(placed) > 1 else np.full(1, fwhm_min / 4)
    rivalry = Rivalry(times_min, _weights(match), spread_min, is_spiked, length_min, fwhm_min)
    identity = _identified(match, rivalry, explicit)
    for run, own in enumerate(placed):
        # A mere prediction places only the peaks that the input lacks.
        is_predicted = np.isnan(identity.time_min) and input_indices[run].ravel().max() < 0
        time_min = aligned.predicted_min if is_predicted else identity.time_min
        chances, fwhm = identity.probability[run], fwhm_min / clock.step_min[run]
        own.expected, own.apex = point_at(clock, run, time_min), -1
        own.spread = identity.spread_min[run] / clock.step_min[run]
        own.elsewhere = chances.sum() - _near(rivalry, identity, run, time_min)

        best, has_strong = int(np.argmax(chances)), _has_strong_input(match, run)
        is_possible = has_strong and chances[0] >= tuning.DOUBT_PROBABILITY
        is_free = not is_possible or abs(times_min[run, best] - times_min[run, 0]) < fwhm_min
        least = max(tuning.FOUND_PROBABILITY, tuning.MIN_LEAD * chances.sum())
        if is_free and _near(rivalry, identity, run, times_min[run, best]) >= least:
            own.status, own.apex = Status.FOUND, apex_near(match, run, best, fwhm)
        elif is_possible:
            own.status = Status.IN_DOUBT
        else:
            _place_unseen(own, clock, run, input_indices[run], has_strong, fwhm)


@inlined
def _place_unseen(
    own: Any, clock: Clock, run: int, boundary_indices: Ints, has_strong: bool, fwhm: float
) -> None:
    """The input's peak gives way to an empty place only if that place is sure."""
    has_input, is_held = _input_at(boundary_indices, own.expected)
    is_inside = 0 <= own.expected <= clock.points[run] - 1
    is_sure = own.spread <= tuning.SURE_FWHM * fwhm or not has_input
    may_go = is_inside and is_sure and not is_held and in_window(clock, run, own.expected)
    if has_strong and not may_go:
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
def _input_at(boundary_indices: Ints, point: float) -> tuple[bool, bool]:
    """Whether some label has a peak in the input, and whether all such peaks hold the point."""
    has_input, holds = False, True
    for label in range(len(boundary_indices)):
        if boundary_indices[label, 0] >= 0:
            has_input, holds = (
                True,
                holds and boundary_indices[label, 0] <= point <= boundary_indices[label, 1],
            )
    return has_input, has_input and holds


@compiled
def _look_where_expected(context: Context, kept: Ints, elution: Elution, placed: Records) -> None:
    """In the open runs, for a peak that was no candidate, or whose spectrum is interfered with."""
    signal, near = context.timing.in_step.signal, np.full((len(placed), 2), -1, np.int64)
    for run, own in enumerate(placed):
        if own.status != Status.FOUND and own.elsewhere < 0.5 and np.isfinite(own.expected):
            reach = max(signal.fwhm_points[run] / 2, tuning.REACH_SPREADS * own.spread)
            near[run, 0], near[run, 1] = round(own.expected - reach), round(own.expected + reach)
    highest = local_maxima(elution, near)
    for run, own in enumerate(placed):
        if highest[run] >= 0 and own.status == Status.EXPECTED_TIME:
            snr = elution.totals[run, highest[run]] / elution.noise[run]
            own.apex = highest[run] if tuning.FAINT_SNR <= snr < STRONG_SNR else own.apex
    for label in context.guides:
        if len(context.guides) > 1:
            highest = local_maxima(summed(signal, elution.points, kept, np.full(1, label)), near)
        for run in where(is_strong(signal, label, kept, highest, MIN_STRONG)):
            placed[run].apex, placed[run].status = highest[run], Status.FOUND
