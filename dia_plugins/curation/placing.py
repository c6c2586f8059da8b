"""Which candidate is the analyte's peak in each run, and whether the input's gives way to it."""

from typing import Any

import numpy as np

from dia_plugins.calibration.alignment import Clock, in_window, point_at
from dia_plugins.curation import tuning
from dia_plugins.curation.across_runs import Match, apex_near, length_min_of, match_runs
from dia_plugins.curation.context import Context
from dia_plugins.curation.identity import Identity, Rivalry, explicit_density, identify, listed_odds
from dia_plugins.data.arrays import Bools, Floats, Ints, Records
from dia_plugins.data.compiled import compiled, cosine, inlined
from dia_plugins.data.tables import Status, blank, declare
from dia_plugins.peaks.outlines import Elution, is_strong, local_maxima, summed
from dia_plugins.peaks.tuning import STRONG_SNR

# One row for each run. Points are on the first label's time.
PLACED = declare(
    status=np.int64,
    apex=np.int64,  # -1 without a apex
    expected=float,  # the point at which the peak should be; NaN if nothing tells
    spread=float,  # of that point
    goes=bool,  # there, for lack of a peak
    elsewhere=float,  # the probability that the peak is a candidate away from that point
)


def place_peaks(context: Context, kept: Ints) -> Records:
    """Rows of PLACED."""
    match, placed = match_runs(context, kept), blank(PLACED, len(context.traces.runs))
    is_spiked = context.calibration.spiked(context.traces.runs) | context.fixed
    _place(match, context.clock, is_spiked, context.explicit_time, context.input_indices, placed)
    is_open = (placed["status"] != Status.FOUND) & (placed["elsewhere"] < 0.5)
    if np.count_nonzero(is_open := is_open & np.isfinite(placed["expected"])):
        _look_where_expected(context, kept, match.elution, is_open, placed)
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


def _look_where_expected(
    context: Context, kept: Ints, elution: Elution, is_open: Bools, placed: Records
) -> None:
    """In the open runs, for a peak that was no candidate, or whose spectrum is interfered with."""
    signal, expected = context.timing.signal_in_step, placed["expected"]
    reach = np.maximum(signal.fwhm_points / 2, tuning.REACH_SPREADS * placed["spread"])
    near = expected[:, None] + reach[:, None] * [-1, 1]
    boundary_indices = np.where(is_open[:, None], near.round(), -1).astype(np.int64)
    highest = local_maxima(elution, boundary_indices)
    snr = elution.totals[np.arange(len(highest)), highest] / elution.noise
    is_faint = (
        (snr >= tuning.FAINT_SNR) & (snr < STRONG_SNR) & (placed["status"] == Status.EXPECTED_TIME)
    )
    np.copyto(placed["apex"], highest, where=is_faint)
    for label in context.guides:
        if len(context.guides) > 1:
            highest = local_maxima(
                summed(signal, elution.points, kept, np.array([label])), boundary_indices
            )
        is_found = is_strong(signal, label, kept, highest)
        placed["apex"][is_found], placed["status"][is_found] = highest[is_found], Status.FOUND
