"""Curate each analyte of a block: alternate peaks and transitions, then integrate and score."""

import numpy as np

from dia_plugins.calibration.alignment import time_at
from dia_plugins.calibration.chromatograms import Calibrated, fwhm_for
from dia_plugins.curation.context import Context, Pool, context_of, eligible
from dia_plugins.curation.peak_scores import assess
from dia_plugins.curation.peaks import PickedPeaks, input_peaks, pick_peaks
from dia_plugins.curation.settings import CurationSettings
from dia_plugins.curation.transitions import Evidence, choose_transitions, explain, gather_evidence
from dia_plugins.data.arrays import Bools, Ints, Records
from dia_plugins.data.blocks import (
    Analyte,
    TraceBlock,
    analyte_of,
    indices_of_rows,
    peak_rows,
    transition_rows,
)
from dia_plugins.data.compiled import compiled, where
from dia_plugins.data.tables import UNDECIDED, Reason, Status
from dia_plugins.peaks.baselines import apexes_within, clean
from dia_plugins.peaks.integration import fill_areas
from dia_plugins.peaks.sampling import usable_fragments

_IS_DECIDED = ~np.isin(list(Reason), UNDECIDED)  # by Reason


@compiled
def curate_block(
    block: TraceBlock,
    calibration: Calibrated,
    settings: CurationSettings,
    shadow_min: float,
    peaks: Records,
    transitions: Records,
) -> Ints:
    """Choose peaks and transitions, and fill in the analytes' rows of PEAK and TRANSITION.

    `shadow_min` is where a lighter twin elutes, to be avoided. Returns each analyte's number and
    its place in WHY_SKIPPED.
    """
    skipped = np.empty((len(block.heads), 2), np.int64)
    for n in range(len(skipped)):
        traces = analyte_of(block, n)
        own = peaks[peak_rows(peaks, traces)], transitions[transition_rows(transitions, traces)]
        _take_input(traces, *own)
        pool = eligible(traces, traces.quantitative, settings)
        skipped[n, 0], skipped[n, 1] = traces.number, pool.skipped
        if not pool.skipped:
            _curate(traces, pool, calibration, settings, shadow_min, own)
    return skipped


@compiled
def _take_input(traces: Analyte, peaks: Records, transitions: Records) -> None:
    """As an analyte stays if it is not curated."""
    for (run, label), row in np.ndenumerate(traces.rows):
        if row >= 0:
            peak = peaks[row]
            peak.run, peak.label, peak.status = traces.runs[run], label, Status.NOT_CURATED
            peak.start_min, peak.end_min = traces.start_min[run, label], traces.end_min[run, label]
    fill_areas(traces, traces.input_indices, usable_fragments(traces, traces.quantitative), peaks)
    for peak in peaks:
        peak.input_area, peak.ms1_area = peak.area, np.nan
    for j, ion in enumerate(transitions):
        ion.transition, ion.quantitative, ion.reason = j, traces.quantitative[j], Reason.NOT_CURATED


@compiled
def _curate(
    traces: Analyte,
    pool: Pool,
    calibration: Calibrated,
    settings: CurationSettings,
    shadow_min: float,
    rows: tuple[Records, Records],
) -> None:
    usual = clean(traces, fwhm_for(calibration, traces))
    first = context = context_of(traces, pool, usual, calibration, settings, shadow_min)
    peaks, kept, evidence, has_changed = _alternate(context)
    # Go on with the kept transitions alone, as a second analysis would, until that drops none.
    while has_changed and settings.max_rounds > 1:
        fewer = Pool(kept, pool.support, pool.reasons, pool.choosable, pool.skipped)
        context = context_of(traces, fewer, usual, calibration, settings, shadow_min)
        peaks = pick_peaks(context, kept) if settings.picks_peaks else peaks
        found = gather_evidence(context, peaks)
        kept = kept if found is None else choose_transitions(context, found)
        has_changed = not _are_same(kept, fewer.members)
    _fill_peaks(context, peaks, kept, rows[0])
    for j, ion in enumerate(rows[1]):
        ion.reason = pool.reasons[j]
        if pool.choosable and _IS_DECIDED[pool.reasons[j]]:
            ion.quantitative = kept[j]
    if evidence is not None:
        explain(first, evidence, kept, rows[1])


@compiled
def _alternate(context: Context) -> tuple[PickedPeaks, Bools, Evidence | None, bool]:
    """Choose transitions on the peaks and peaks with the transitions, until neither changes.

    Every choice is from the whole pool, so a transition dropped for a wrong peak can return. The
    last result is whether any choice was of less than the pool.
    """
    settings, kept, evidence = context.settings, context.pool.members, None
    # A single round is the published order: transitions on the input's peaks, then boundaries.
    fresh = settings.picks_peaks and (settings.max_rounds > 1 or not context.pool.choosable)
    peaks = pick_peaks(context, kept) if fresh else input_peaks(context, Status.UNCHANGED.value)
    tried = [kept]
    for _ in range(settings.max_rounds if context.pool.choosable else 0):
        found = gather_evidence(context, peaks)
        if found is not None:
            evidence, kept = found, choose_transitions(context, found)
        if not settings.picks_peaks or (fresh and _are_same(kept, tried[-1])):
            break
        peaks, is_cycle = pick_peaks(context, kept), False
        for earlier in tried:
            is_cycle |= _are_same(kept, earlier)
        tried.append(kept)
        if is_cycle:
            break
    return peaks, kept, evidence, len(tried) > 1 or not _are_same(kept, tried[0])


@compiled
def _are_same(one: Bools, other: Bools) -> bool:
    return not (one ^ other).any()


@compiled
def _fill_peaks(context: Context, peaks: PickedPeaks, kept: Bools, rows: Records) -> None:
    traces, clock = context.traces, context.clock
    for (run, label), row in np.ndenumerate(traces.rows):
        if row >= 0:
            rows[row].status = peaks.status[run]
            if peaks.redrawn[run]:
                rows[row].start_min = time_at(clock, run, peaks.boundary_indices[run, label, 0])
                rows[row].end_min = time_at(clock, run, peaks.boundary_indices[run, label, 1])
    _measure(context, peaks.boundary_indices, peaks.apex, kept, rows)
    if context.settings.judges_peaks:
        given, before = rows.copy(), usable_fragments(traces, traces.quantitative)
        if peaks.redrawn.any() or not _are_same(before, kept):
            for peak in given:
                peak.status = Status.UNCHANGED
            assess(context, traces.input_indices, before, given)
        for n, peak in enumerate(given):
            rows[n].input_score = peak.score


@compiled
def _measure(
    context: Context, boundary_indices: Ints, known_apex: Ints, kept: Bools, rows: Records
) -> None:
    """The apexes, areas and scores of rows of PEAK that have these boundaries."""
    height = context.timing.signal.height
    apex = apexes_within(height, where(kept), boundary_indices, known_apex)
    for (run, label), row in np.ndenumerate(context.traces.rows):
        if row >= 0:
            rows[row].apex_min = time_at(context.clock, run, float(apex[run, label]))
    fill_areas(context.traces, boundary_indices, kept, rows)
    if context.settings.judges_peaks:
        assess(context, boundary_indices, kept, rows)


@compiled
def measure_block(
    block: TraceBlock,
    calibration: Calibrated,
    settings: CurationSettings,
    peaks: Records,
    transitions: Records,
) -> None:
    """Measure the analytes' rows of PEAK again, after something else has moved their boundaries."""
    for n in range(len(block.heads)):
        traces = analyte_of(block, n)
        pool = eligible(traces, traces.quantitative, settings)
        rows, kept = peaks[peak_rows(peaks, traces)], pool.members.copy()
        for j, ion in enumerate(transitions[transition_rows(transitions, traces)]):
            kept[j] &= ion.quantitative or not pool.choosable
        usual = clean(traces, fwhm_for(calibration, traces))
        context = context_of(traces, pool, usual, calibration, settings, np.nan)
        unknown = np.full(traces.rows.shape, -1, np.int64)
        _measure(context, indices_of_rows(traces, rows), unknown, kept, rows)
