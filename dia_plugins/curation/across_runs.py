"""What the runs together say of an analyte's peak, and of the input's pick in each."""

import math
from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints, Records
from dia_plugins.chromatograms.alignment import MAD_TO_SD
from dia_plugins.chromatograms.clock import Clock, common_time_at, in_window, point_at
from dia_plugins.chromatograms.outlines import STRONG_SNR, Elution, is_strong, summed, summits_in
from dia_plugins.compiled import compiled, cosine, inlined, median_of_finite
from dia_plugins.curation.candidates import Candidates, Search, climb, find_candidates
from dia_plugins.curation.consensus import PROFILE_POWER, AlignedCandidates, Consensus, agree
from dia_plugins.curation.context import Context
from dia_plugins.tables import blank, declare

# On the scale of a candidate's evidence times its agreement with the other runs
_FAINT = 0.25
_PRESENT = 0.5
_CLEAR = 2.0
_MIN_FIT = 0.08
_MANUAL_WEIGHT = 10.0
_EXPLICIT_FWHM = 2.0  # this far from an explicit time, a candidate counts half
_FAR_FACTOR = 0.2  # and no less than this, since the time may be out of date
_FAINT_SNR = 3.0  # the usual limit of detection

# One row for each run. Points are on the first label's time.
COMPARED = declare(
    apex=np.int64,  # of the candidate that fits the other runs; -1 if none does
    is_input=bool,  # the input has picked it too
    evidence=float,  # for it
    has_nearer=bool,  # some clear candidate is nearer to the expected point than the input's
    input_evidence=float,  # these three are 0 if the input's boundaries hold no summit
    input_snr=float,  # of the summed traces
    input_likeness=float,  # from 0 to 1, of its spectrum to the runs' common one
    expected=float,  # the point at which the peak should be; NaN if nothing tells
    spread_min=float,  # of that
    faint_apex=np.int64,  # a summit there that is above the noise, and no more; else -1
)


class Match(NamedTuple):
    """The candidates of all runs, and the consensus among them."""

    found: Candidates
    aligned: AlignedCandidates
    consensus: Consensus
    elution: Elution
    apex: Ints  # (run,) of the candidate that fits the other runs; -1 if none does
    strength: Floats  # (run,) the best candidate's evidence times its agreement with them


def match_runs(context: Context, kept: Ints) -> Match:
    signal, found = context.timing.signal_in_step, _candidates(context, kept)
    prior = _priors(found, context.clock, context.fixed, context.settings.input_peak_weight)
    aligned = _aligned(context, found, prior)
    consensus = agree(aligned)
    # Some analytes, such as the earliest, drift more than those that the runs were aligned on.
    scatter_min = _scatter_min(aligned.time_min, found, consensus)
    if np.count_nonzero(aligned.spread_min < scatter_min):
        aligned = aligned._replace(spread_min=np.fmax(aligned.spread_min, scatter_min))
        consensus = agree(aligned)
    elution = summed(signal, context.traces.points, kept, context.guides)
    apex, strength = _present(found, prior, consensus, elution.totals, signal.fwhm_points)
    return Match(found, aligned, consensus, elution, apex, strength)


def compare_runs(context: Context, kept: Ints) -> Records:
    """Rows of COMPARED."""
    match, compared = match_runs(context, kept), blank(COMPARED, len(context.traces.runs))
    _compare(match, context.clock, context.input_zones, compared)
    if np.count_nonzero(is_open := (match.apex < 0) & np.isfinite(compared["expected"])):
        _look_where_expected(context, kept, match.elution, is_open, compared)
    return compared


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
    """(run, candidate) what the input's pick and the explicit window say of each."""
    prior = np.zeros(found.apex.shape)
    for run in range(len(prior)):
        for k, is_input in enumerate(found.is_input[run]):
            if in_window(clock, run, found.apex[run, k]):
                free = input_weight if is_input else 1.0
                prior[run, k] = is_input * _MANUAL_WEIGHT if is_fixed[run] else free
    return prior


def _aligned(context: Context, found: Candidates, prior: Floats) -> AlignedCandidates:
    traces, clock, fwhm_min = context.traces, context.clock, context.fwhm_min
    time_min, weight = _common_times_min(clock, found.apex), found.evidence * prior
    predicted_min, spread_min = context.calibration.predict(traces.predicted_min, fwhm_min)
    if math.isfinite(clock.explicit_min):
        predicted_min, spread_min = clock.explicit_min, _EXPLICIT_FWHM * fwhm_min
        off = (time_min - predicted_min) / spread_min
        weight *= np.fmax(1 / (1 + off**2), _FAR_FACTOR)
    return AlignedCandidates(
        time_min=time_min,
        weight=weight,
        spectrum=found.spectrum,
        spread_min=clock.spread_min,
        predicted_min=predicted_min,
        prediction_spread_min=spread_min,
        shadow_min=context.shadow_min,
        fwhm_min=fwhm_min,
    )


@compiled
def _common_times_min(clock: Clock, points: Ints) -> Floats:
    times_min = np.empty(points.shape)
    for run in range(len(points)):
        for k in range(points.shape[1]):
            times_min[run, k] = common_time_at(clock, run, points[run, k])
    return times_min


@compiled
def _scatter_min(time_min: Floats, found: Candidates, consensus: Consensus) -> float:
    """The SD about the consensus of each run's nearest clear candidate with its spectrum.

    Only runs whose input has picked such a one count. In others it may be the analyte's neighbour.
    """
    apart_min = np.empty(len(time_min))
    for run in range(len(time_min)):
        nearest_min, counts = np.inf, False
        for k, evidence in enumerate(found.evidence[run]):
            if evidence >= _CLEAR and evidence * _likeness(found, run, k, consensus) >= _CLEAR:
                nearest_min = min(nearest_min, abs(time_min[run, k] - consensus.time_min))
                counts |= found.is_input[run, k] > 0
        apart_min[run] = nearest_min if counts else np.nan
    return MAD_TO_SD * median_of_finite(apart_min)


@inlined
def _likeness(found: Candidates, run: int, k: int, consensus: Consensus) -> float:
    return cosine(found.spectrum[run, k], consensus.spectrum) ** PROFILE_POWER


@compiled
def _present(
    found: Candidates, prior: Floats, consensus: Consensus, totals: Floats, fwhm_points: Floats
) -> tuple[Ints, Floats]:
    """The `apex` and `strength` of a Match. An apex is the nearby summit of the summed trace."""
    apex, strength = np.full(len(prior), -1, np.int64), np.empty(len(prior))
    for run, k in enumerate(consensus.choice):
        strength[run] = found.evidence[run, k] * consensus.fit[run]
        if strength[run] >= _PRESENT and consensus.fit[run] * prior[run, k] >= _MIN_FIT:
            apex[run] = climb(totals[run], found.apex[run, k], max(1, int(fwhm_points[run] / 4)))
    return apex, strength


@compiled
def _compare(match: Match, clock: Clock, input_zones: Ints, compared: Records) -> None:
    found, consensus, elution = match.found, match.consensus, match.elution
    # If no run shows the peptide, the best of the noise is no reason to move a peak.
    is_shown = match.apex.max() >= 0 or match.strength.sum() >= _FAINT * np.sqrt(len(compared))
    common_min = consensus.time_min if is_shown else np.nan
    for run, own in enumerate(compared):
        # A mere prediction places only the peaks that the input lacks.
        is_predicted = np.isnan(common_min) and input_zones[run].ravel().max() < 0
        time_min = match.aligned.predicted_min if is_predicted else common_min
        own.expected, own.spread_min = point_at(clock, run, time_min), match.aligned.spread_min[run]
        own.apex, own.faint_apex, k = match.apex[run], -1, consensus.choice[run]
        own.is_input, own.evidence = found.is_input[run, k] > 0, found.evidence[run, k]
        own.has_nearer = _has_nearer(found.apex[run], found.evidence[run], own.expected)
        is_picked = found.is_input[run, 0]
        own.input_evidence = is_picked * found.evidence[run, 0]
        own.input_snr = is_picked * elution.totals[run, found.apex[run, 0]] / elution.noise[run]
        own.input_likeness = is_picked * _likeness(found, run, 0, consensus)


@inlined
def _has_nearer(apexes: Ints, evidence: Floats, expected: float) -> bool:
    first = abs(apexes[0] - expected) if evidence[0] >= _CLEAR else np.inf
    for k in range(1, len(apexes)):
        if evidence[k] >= _CLEAR and abs(apexes[k] - expected) < first:
            return True
    return False


def _look_where_expected(
    context: Context, kept: Ints, elution: Elution, is_open: Bools, compared: Records
) -> None:
    """In the open runs, in which no candidate fits the others."""
    signal, apex, expected = context.timing.signal_in_step, compared["apex"], compared["expected"]
    near = expected[:, None] + signal.fwhm_points[:, None] * [-0.5, 0.5]
    zones = np.where(is_open[:, None], near.round(), -1).astype(np.int64)
    summit = summits_in(elution, zones)
    snr = elution.totals[np.arange(len(apex)), summit] / elution.noise
    compared["faint_apex"] = np.where((snr >= _FAINT_SNR) & (snr < STRONG_SNR), summit, -1)
    for label in context.guides:  # interference can spoil a spectrum, yet the peak is there
        if len(context.guides) > 1:
            summit = summits_in(summed(signal, elution.points, kept, np.array([label])), zones)
        np.copyto(apex, summit, where=is_strong(signal, label, kept, summit))
