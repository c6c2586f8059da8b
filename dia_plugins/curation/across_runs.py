"""What the runs together say of an analyte's peak, and of the input's pick in each."""

from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints
from dia_plugins.chromatograms.alignment import MAD_TO_SD
from dia_plugins.chromatograms.outlines import STRONG_SNR, Elution, is_strong, summed, summits_in
from dia_plugins.compiled import finite_median
from dia_plugins.curation.candidates import Candidates, Search, climb_runs, find_candidates
from dia_plugins.curation.consensus import PROFILE_POWER, AlignedCandidates, Consensus, agree
from dia_plugins.curation.context import Context

# On the scale of a candidate's evidence times its agreement with the other runs
_FAINT = 0.25
_PRESENT = 0.5
_CLEAR = 2.0
_MIN_FIT = 0.08
_MANUAL_WEIGHT = 10.0
_EXPLICIT_FWHM = 2.0  # this far from an explicit time, a candidate counts half
_FAR_FACTOR = 0.2  # and no less than this, since the time may be out of date
_FAINT_SNR = 3.0  # the usual limit of detection


class Pick(NamedTuple):
    """(run,) one candidate of each run."""

    evidence: Floats
    snr: Floats  # of the summed traces
    likeness: Floats  # from 0 to 1, of its spectrum to the runs' common one


class Compared(NamedTuple):
    """(run,) Points are on the first label's time."""

    apex: Ints  # of the candidate that fits the other runs; -1 if none does
    is_input: Bools  # the input has picked it too
    has_nearer: Bools  # some clear candidate is nearer to the expected point than the input's
    best: Pick
    given: Pick  # the input's; zeros if its boundaries hold no summit
    expected: Floats  # the point at which the peak should be; NaN if nothing tells
    spread_min: Floats  # of that
    faint_apex: Ints  # a summit there that is above the noise, and no more; else -1


class Match(NamedTuple):
    """The candidates of all runs, and the consensus among them."""

    found: Candidates
    aligned: AlignedCandidates
    consensus: Consensus
    elution: Elution
    apex: Ints  # (run,) of the candidate that fits the other runs; -1 if none does
    strength: Floats  # (run,) the best candidate's evidence times its agreement with them


def match_runs(context: Context, kept: Ints) -> Match:
    traces, signal = context.timing.in_step, context.timing.signal_in_step
    found = _candidates(context, kept)
    prior = 1 + found.is_input * (context.settings.input_peak_weight - 1)
    prior[context.fixed] = found.is_input[context.fixed] * _MANUAL_WEIGHT
    prior *= traces.in_window(traces.time_at(found.apex))
    aligned = _aligned(context, found, prior)
    consensus = agree(aligned)
    # Some analytes, such as the earliest, drift more than those that the runs were aligned on.
    scatter_min = _scatter_min(aligned, found, consensus)
    if (scatter_min > aligned.spread_min).any():
        aligned = aligned._replace(spread_min=np.fmax(aligned.spread_min, scatter_min))
        consensus = agree(aligned)
    chosen = np.arange(len(prior)), consensus.choice
    strength = found.evidence[chosen] * consensus.fit
    present = (strength >= _PRESENT) & (consensus.fit * prior[chosen] >= _MIN_FIT)
    elution = summed(signal, traces.points, kept, context.guides)
    apex = climb_runs(elution.totals, np.where(present, found.apex[chosen], -1), signal.fwhm_points)
    return Match(found, aligned, consensus, elution, apex, strength)


def compare_runs(context: Context, kept: Ints) -> Compared:
    found, aligned, consensus, elution, apex, strength = match_runs(context, kept)
    runs, signal = np.arange(len(apex)), context.timing.signal_in_step
    # If no run shows the peptide, the best of the noise is no reason to move a peak.
    is_shown = (apex >= 0).any() or strength.sum() >= _FAINT * np.sqrt(len(runs))
    expected = _expected(context, consensus.time_min if is_shown else np.nan, aligned.predicted_min)
    faint_apex = np.full(len(runs), -1)
    if (is_open := (apex < 0) & np.isfinite(expected)).any():
        near = expected[:, None] + signal.fwhm_points[:, None] * [-0.5, 0.5]
        zones = np.where(is_open[:, None], near.round(), -1).astype(np.int64)
        summit = summits_in(elution, zones)
        snr = elution.totals[runs, summit] / elution.noise
        faint_apex = np.where((snr >= _FAINT_SNR) & (snr < STRONG_SNR), summit, -1)
        for label in context.guides:  # interference can spoil a spectrum, yet the peak is there
            if len(context.guides) > 1:
                summit = summits_in(summed(signal, elution.points, kept, np.array([label])), zones)
            apex = np.where(is_strong(signal, label, kept, summit), summit, apex)
    apart = np.where(found.evidence >= _CLEAR, abs(found.apex - expected[:, None]), np.inf)
    snr = elution.totals[runs[:, None], found.apex] / elution.noise[:, None]
    picks = np.array([found.evidence, snr, _likeness(found.spectrum, consensus.spectrum)])
    return Compared(
        apex=apex,
        is_input=found.is_input[runs, consensus.choice] > 0,
        has_nearer=apart[:, 1:].min(1) < apart[:, 0],
        best=Pick(*picks[:, runs, consensus.choice]),
        given=Pick(*picks[:, :, 0] * found.is_input[:, 0]),
        expected=expected,
        spread_min=aligned.spread_min,
        faint_apex=faint_apex,
    )


def _expected(context: Context, common_min: float, predicted_min: float) -> Floats:
    """(run,) in points. A mere prediction places only the peaks that the input lacks."""
    traces, to_runs = context.traces, context.calibration.alignment.to_runs
    expected_min = to_runs(traces.runs, common_min)
    if np.isnan(common_min):
        is_unplaced = (context.input_zones[:, :, 0] < 0).all(1)
        expected_min[is_unplaced] = to_runs(traces.runs, predicted_min)[is_unplaced]
    return traces.point_at(expected_min)


def _candidates(context: Context, kept: Ints) -> Candidates:
    traces, zones = context.timing.in_step, context.input_zones
    # Where labels were picked differently, a standard's pick is the one that counts.
    leading = ((zones[:, :, 0] >= 0) * (1 + traces.is_heavy)).argmax(1)
    search = Search(
        labels=context.guides,
        transitions=kept,
        support=np.flatnonzero(context.pool.support),
        root_library=np.sqrt(context.library[kept]),
        input_zone=zones[np.arange(len(zones)), leading],
        consecutive=context.settings.consecutive_points,
        mass=context.mass,
    )
    signal = context.timing.signal_in_step
    return find_candidates(
        traces.intensities, traces.errors_or_empty, traces.points, signal, search
    )


def _aligned(context: Context, found: Candidates, prior: Floats) -> AlignedCandidates:
    traces, calibration, fwhm_min = context.traces, context.calibration, context.fwhm_min
    time_min = calibration.alignment.to_common(traces.runs, traces.time_at(found.apex))
    predicted_min, prediction_spread_min = calibration.predict(traces.predicted_min, fwhm_min)
    weight = found.evidence * prior
    if np.isfinite(traces.explicit_min):
        off = (time_min - traces.explicit_min) / (_EXPLICIT_FWHM * fwhm_min)
        weight, predicted_min = weight * np.fmax(1 / (1 + off**2), _FAR_FACTOR), traces.explicit_min
        prediction_spread_min = _EXPLICIT_FWHM * fwhm_min
    return AlignedCandidates(
        time_min=time_min,
        weight=weight,
        spectrum=found.spectrum,
        spread_min=calibration.spread_min(traces, fwhm_min),
        predicted_min=predicted_min,
        prediction_spread_min=prediction_spread_min,
        shadow_min=context.shadow_min,
        fwhm_min=fwhm_min,
    )


def _scatter_min(aligned: AlignedCandidates, found: Candidates, consensus: Consensus) -> float:
    """The SD about the consensus of each run's nearest clear candidate with its spectrum.

    Only runs whose input has picked such a one count. In others it may be the analyte's neighbour.
    """
    if (found.evidence * found.is_input).max() < _CLEAR:
        return np.nan
    is_clear = found.evidence * _likeness(found.spectrum, consensus.spectrum) >= _CLEAR
    apart_min = np.where(is_clear, abs(aligned.time_min - consensus.time_min), np.inf)
    return MAD_TO_SD * finite_median(apart_min.min(1)[(is_clear * found.is_input).any(1)])


def _likeness(spectra: Floats, common: Floats) -> Floats:
    lengths = np.sqrt((spectra**2).sum(-1) * (common @ common))
    return (spectra @ common / np.maximum(lengths, 1e-30)) ** PROFILE_POWER
