"""Curate one analyte: alternate peaks and transitions, then integrate and score."""

from dataclasses import replace

import numpy as np

from dia_plugins.calibration.alignment import Clock, time_at
from dia_plugins.calibration.chromatograms import Anchors, Calibration
from dia_plugins.curation.context import Context, eligible
from dia_plugins.curation.peak_scores import assess, score_peaks
from dia_plugins.curation.peaks import PickedPeaks, find_anchors, input_peaks, pick_peaks
from dia_plugins.curation.settings import CurationSettings
from dia_plugins.curation.transitions import Evidence, choose_transitions, explain, gather_evidence
from dia_plugins.data.arrays import Bools, Floats, Records
from dia_plugins.data.compiled import compiled
from dia_plugins.data.mapping import DATA_FAULTS, fault_text
from dia_plugins.data.tables import (
    PEAK,
    TRANSITION,
    UNDECIDED,
    AnalyteResult,
    Guide,
    Reason,
    Status,
    blank,
)
from dia_plugins.data.traces import Traces
from dia_plugins.peaks.baselines import apexes_within
from dia_plugins.peaks.elution import usable_fragments
from dia_plugins.peaks.integration import total_areas

_IS_DECIDED = ~np.isin(list(Reason), UNDECIDED)  # by Reason


def sample_analyte(
    traces: Traces, calibration: Calibration, settings: CurationSettings
) -> Anchors | None:
    """The analyte's confident peaks, to calibrate on; None if it cannot be curated."""
    if not traces.quantitative.all():  # so that an earlier curation changes no calibration
        traces = replace(traces, quantitative=np.ones(len(traces.ions), bool))
    pool = eligible(traces, settings)
    try:
        return None if pool.skipped else find_anchors(Context(traces, pool, calibration, settings))
    except DATA_FAULTS:
        return None  # curating it will fail alike, and that is reported


def curate_analyte(
    traces: Traces, calibration: Calibration, settings: CurationSettings, shadow_min: float = np.nan
) -> AnalyteResult:
    """Choose peaks and transitions. `shadow_min` is where a lighter twin elutes, to be avoided."""
    pool = eligible(traces, settings)
    if pool.skipped:
        return _left_alone(traces, pool.skipped)
    try:
        context = Context(traces, pool, calibration, settings, shadow_min)
        settled, peaks, kept, evidence = _alternate(context)
        return AnalyteResult(
            _peak_rows(settled, peaks, kept), _transition_rows(context, kept, evidence)
        )
    except DATA_FAULTS as error:
        return _left_alone(traces, fault_text(error))


def reassess_analyte(
    traces: Traces, guide: Guide, calibration: Calibration, settings: CurationSettings
) -> None:
    """Update the scores in the guide, for peaks that another step has moved."""
    context = Context(traces, eligible(traces, settings), calibration, settings)
    kept = context.pool.members & (guide.quantitative | (not context.pool.choosable))
    assess(context, guide.boundary_indices(traces), kept, guide.peaks)


def _alternate(context: Context) -> tuple[Context, PickedPeaks, Bools, Evidence | None]:
    """Choose transitions on the peaks and peaks with the transitions, until neither changes.

    Every choice is from the whole pool, so a transition dropped for a wrong peak can return.
    """
    settings, kept, evidence = context.settings, context.pool.members, None
    picking = "boundaries" in settings.steps
    # A single round is the published order: transitions on the input's peaks, then boundaries.
    fresh = picking and (settings.max_rounds > 1 or not context.pool.choosable)
    peaks, tried = pick_peaks(context, kept) if fresh else input_peaks(context), [kept.tolist()]
    for _ in range(settings.max_rounds if context.pool.choosable else 0):
        if found := gather_evidence(context, peaks):
            evidence, kept = found, choose_transitions(context, found)
        if not picking or (fresh and kept.tolist() == tried[-1]):
            break
        peaks = pick_peaks(context, kept)
        tried.append(kept.tolist())
        if tried[-1] in tried[:-1]:
            break
    if settings.max_rounds > 1 and (tried[1:] or kept.tolist() != tried[0]):
        context, peaks, kept = _settle(context, peaks, kept)
    return context, peaks, kept, evidence


def _settle(
    context: Context, peaks: PickedPeaks, kept: Bools
) -> tuple[Context, PickedPeaks, Bools]:
    """Go on with the kept transitions alone, as a second analysis would, until that drops none."""
    while True:
        context = replace(context, pool=context.pool._replace(members=kept))
        peaks = pick_peaks(context, kept) if "boundaries" in context.settings.steps else peaks
        evidence = gather_evidence(context, peaks)
        kept = choose_transitions(context, evidence) if evidence else kept
        if (kept == context.pool.members).all():
            return context, peaks, kept


def _peak_rows(context: Context, peaks: PickedPeaks, kept: Bools) -> Records:
    traces, before = context.traces, usable_fragments(context.traces, context.traces.quantitative)
    rows = _input_peak_rows(traces, before)
    apex = apexes_within(
        context.signal.height, kept.nonzero()[0], peaks.boundary_indices, peaks.apex
    )
    _place(rows, traces.has_chromatogram, peaks, apex, context.clock)
    included = traces.with_reporters(kept), traces.is_ms1
    rows["area"], rows["ms1_area"] = total_areas(traces, peaks.boundary_indices, rows, *included)
    if "suitability" in context.settings.steps:
        assess(context, peaks.boundary_indices, kept, rows)
        rows["input_score"] = rows["score"]
        if np.count_nonzero(peaks.redrawn) or np.count_nonzero(before != kept):
            scores = score_peaks(context, context.input_indices, before)["score"]
            rows["input_score"] = scores[traces.has_chromatogram]
    return rows


@compiled
def _place(rows: Records, has_row: Bools, peaks: PickedPeaks, apex: Floats, clock: Clock) -> None:
    n = 0
    for run in range(len(has_row)):
        for label in range(has_row.shape[1]):
            if has_row[run, label]:
                row, n = rows[n], n + 1
                row.status, row.apex_min = peaks.status[run], time_at(clock, run, apex[run, label])
                if peaks.redrawn[run]:
                    row.start_min = time_at(clock, run, peaks.boundary_indices[run, label, 0])
                    row.end_min = time_at(clock, run, peaks.boundary_indices[run, label, 1])


def _transition_rows(context: Context, kept: Bools, evidence: Evidence | None) -> Records:
    rows, pool = _input_transition_rows(context.traces), context.pool
    rows["reason"] = pool.reasons
    if pool.choosable:
        np.copyto(rows["quantitative"], kept, where=_IS_DECIDED[pool.reasons])
    if evidence:
        explain(context, evidence, kept, rows)
    return rows


def _left_alone(traces: Traces, why: str) -> AnalyteResult:
    peaks = _input_peak_rows(traces, usable_fragments(traces, traces.quantitative))
    transitions, peaks["area"] = _input_transition_rows(traces), peaks["input_area"]
    peaks["status"], transitions["reason"] = Status.NOT_CURATED, Reason.NOT_CURATED
    return AnalyteResult(peaks, transitions, why)


def _input_peak_rows(traces: Traces, quantified: Bools) -> Records:
    runs, labels = at = traces.has_chromatogram.nonzero()
    rows = blank(PEAK, len(runs))
    rows["run"], rows["label"] = traces.runs[runs], labels
    rows["start_min"], rows["end_min"] = traces.start_min[at], traces.end_min[at]
    (rows["input_area"],) = total_areas(
        traces, traces.input_indices, rows, traces.with_reporters(quantified)
    )
    return rows


def _input_transition_rows(traces: Traces) -> Records:
    rows = blank(TRANSITION, len(traces.ions))
    rows["transition"], rows["quantitative"] = np.arange(len(rows)), traces.quantitative
    return rows
