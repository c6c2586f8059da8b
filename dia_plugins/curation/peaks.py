"""Module 2: choose each run's peak and its boundaries."""

from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints
from dia_plugins.chromatograms.boundaries import (
    Elution,
    WidthLimits,
    consistent_zones,
    outline,
    walk,
    widen,
)
from dia_plugins.chromatograms.calibration import Anchors
from dia_plugins.chromatograms.integration import integrate
from dia_plugins.chromatograms.signal import elution
from dia_plugins.compiled import finite_median
from dia_plugins.curation import chromatographic_score as published
from dia_plugins.curation.candidates import Search, climb_runs, find_candidates
from dia_plugins.curation.consensus import AlignedCandidates, agree
from dia_plugins.curation.context import Context
from dia_plugins.tables import Status

# On the scale of a candidate's evidence times its agreement with the other runs
_FAINT = 0.25
_PRESENT = 0.5
_CONFIDENT = 2.5
_MIN_FIT = 0.08
_MANUAL_WEIGHT = 10.0
_ANCHOR_SNR = 5.0
_MAX_GROWTH = 1.5
_ALWAYS_ALLOWED_FWHM = 4.0


class Peaks(NamedTuple):
    zones: Ints  # (run, label, 2) first and last point; -1 with no peak
    apex: Ints  # (run,) -1 where it is simply the zone's highest point
    status: Ints  # (run,)


def input_peaks(context: Context) -> Peaks:
    """The peaks as the document has them."""
    status = np.where(context.traces.set_by_hand, Status.SET_BY_HAND, Status.UNCHANGED)
    return Peaks(context.input_zones, np.full(len(status), -1), status)


def pick_peaks(context: Context, kept: Bools) -> Peaks:
    """Pick with the kept transitions. Labels share boundaries, as Skyline imports no others."""
    pick = _pick_across_runs if context.settings.across_runs else _pick_each_run
    zones, apex, status = pick(context, np.flatnonzero(kept))
    status[context.fixed] = Status.SET_BY_HAND
    moved = (status == Status.FOUND) | (status == Status.EXPECTED_TIME)
    zones = np.where(moved[:, None, None], zones[:, None], context.input_zones)
    return Peaks(zones, np.where(moved, apex, -1), status)


def find_anchors(context: Context) -> Anchors:
    """The peaks that are sure enough to calibrate on."""
    traces, signal, members = context.traces, context.signal, np.flatnonzero(context.pool.members)
    totals = elution(signal.height, members, context.guides)
    apex, strength, _ = _agree_on_apexes(context, members, totals)
    sure = np.flatnonzero(strength >= _CONFIDENT)
    shapes = outline(Elution(totals, traces.points, traces.step_min), apex)
    errors = np.zeros((len(sure), 0))
    mz: Floats = np.zeros(0)
    if traces.mass_errors_ppm is not None and len(sure):
        at = (sure, slice(None), slice(None), apex[sure])
        strong = (signal.height[at] > _ANCHOR_SNR * signal.noise[sure]) & context.pool.members
        errors = np.where(strong, traces.mass_errors_ppm[at], np.nan).reshape(len(sure), -1)
        mz = traces.product_mz.ravel()
    centre_min, fwhm_min = traces.time_at(shapes.centre), shapes.fwhm * traces.step_min
    return Anchors(
        traces.runs[sure], centre_min[sure], fwhm_min[sure], errors, mz, traces.predicted_min
    )


def _pick_across_runs(context: Context, kept: Ints) -> tuple[Ints, Ints, Ints]:
    traces = context.traces
    totals = elution(context.signal.height, kept, context.guides)
    apex, strength, expected = _agree_on_apexes(context, kept, totals)
    summed = Elution(totals, traces.points, traces.step_min)
    limits = WidthLimits(context.fwhm_min, context.settings.min_points, _widest_min(context))
    zones = consistent_zones(summed, apex, np.minimum(strength / _CONFIDENT, 1), expected, limits)
    status = np.where(apex >= 0, Status.FOUND, Status.EXPECTED_TIME)
    lost = zones[:, 0] < 0
    status[lost] = np.where(np.isnan(expected[lost]), Status.NO_SIGNAL, Status.OUTSIDE_TRACE)
    return zones, apex, status


def _widest_min(context: Context) -> Floats:
    """(run,) A tail can run on for minutes, so a peak may outgrow the input's only so far."""
    given = np.fmax.reduce(context.traces.end_min - context.traces.start_min, 1)
    widest = _MAX_GROWTH * np.fmax(given, finite_median(given))
    return np.maximum(widest, _ALWAYS_ALLOWED_FWHM * context.fwhm_min)  # NaN: no limit


def _agree_on_apexes(context: Context, kept: Ints, totals: Floats) -> tuple[Ints, Floats, Floats]:
    """Per run: the apex (-1 if absent), how strong it is, and the point where it was expected."""
    traces, settings, calibration = context.traces, context.settings, context.calibration
    zones = context.input_zones
    search = Search(
        labels=context.guides,
        transitions=kept,
        support=np.flatnonzero(context.pool.support),
        root_library=np.sqrt(context.library[kept]),
        input_zone=zones[np.arange(len(zones)), zones[:, :, 1].argmax(1)],
        consecutive=settings.consecutive_points,
        mass=context.mass,
    )
    found = find_candidates(
        traces.intensities, traces.errors_or_empty, traces.points, context.signal, search
    )
    prior = 1 + found.is_input * (settings.input_peak_weight - 1)
    prior[context.fixed] = found.is_input[context.fixed] * _MANUAL_WEIGHT
    predicted_min, prediction_spread_min = calibration.predict(
        traces.predicted_min, context.fwhm_min
    )
    aligned = AlignedCandidates(
        time_min=calibration.alignment.to_common(traces.runs, traces.time_at(found.apex)),
        weight=found.evidence * prior,
        spectrum=found.spectrum,
        spread_min=calibration.spread_min(traces, context.fwhm_min),
        predicted_min=predicted_min,
        prediction_spread_min=prediction_spread_min,
        shadow_min=context.shadow_min,
        fwhm_min=context.fwhm_min,
    )
    consensus = agree(aligned)
    chosen = np.arange(len(prior)), consensus.choice
    strength = found.evidence[chosen] * consensus.fit
    present = (strength >= _PRESENT) & (consensus.fit * prior[chosen] >= _MIN_FIT)
    apex = climb_runs(totals, np.where(present, found.apex[chosen], -1), context.signal.fwhm_points)
    expected = traces.point_at(calibration.alignment.to_runs(traces.runs, consensus.time_min))
    if not present.any() and strength.sum() < _FAINT * np.sqrt(len(strength)):
        # No run shows the peptide. The best of the noise is no reason to move a peak.
        predicted = traces.point_at(calibration.alignment.to_runs(traces.runs, predicted_min))
        expected = np.where(search.input_zone[:, 0] < 0, predicted, np.nan)
    return apex, strength * present, expected


def _pick_each_run(context: Context, kept: Ints) -> tuple[Ints, Ints, Ints]:
    """The published rule: the maximum of the chromatographic score, with no time shared."""
    traces = context.traces
    areas = integrate(traces.intensities, context.input_zones, traces.step_min)
    heavy = traces.is_heavy & context.observed.any(0)
    profile = np.nansum(areas[:, heavy] if heavy.any() else areas, (0, 1))[kept]
    zones, apexes = np.full((len(areas), 2), -1), np.full(len(areas), -1)
    for run in range(len(areas)):
        scored = [_score_trace(context, run, label, kept, profile) for label in context.guides]
        score, match, total = max(scored, key=lambda parts: parts[0].max())
        if score.max() > 0:
            apexes[run] = apex = int(np.where(score == score.max(), total, -1).argmax())
            start, end = walk(total, match, apex, -1, False), walk(total, match, apex, 1, False)
            zones[run] = widen(total, start, end, context.settings.min_points)
    return zones, apexes, np.where(apexes >= 0, Status.FOUND, Status.NO_SIGNAL)


def _score_trace(
    context: Context, run: int, label: int, kept: Ints, profile: Floats
) -> tuple[Floats, Floats, Floats]:
    """C, Q and the summed trace U of one label in one run."""
    traces, mass, points = context.traces, context.mass, context.traces.points[run]
    above = raw = np.ascontiguousarray(traces.intensities[run, label, kept, :points])
    if context.settings.nonzero_baseline:
        lowest = traces.intensities[
            run, label, traces.measured[run, label] & ~traces.is_ms1, :points
        ]
        lowest = lowest.min(0) if len(lowest) else raw.min(0)
        above = raw - np.float32(np.median(lowest) + 2 * lowest.std(ddof=1))
    flag = published.candidate_flag(above, context.settings.consecutive_points)
    score, match = published.chromatographic_score(raw, flag, context.library[kept], profile)
    if traces.mass_errors_ppm is not None:
        errors = abs(traces.mass_errors_ppm[run, label, kept, :points] - mass.offset_ppm[run])
        within = np.interp(errors.mean(0), (mass.tolerance_ppm, mass.cutoff_ppm), (1, 0))
        score *= published.median_of_three(within.astype(np.float32))
    return score, match, raw.sum(0)
