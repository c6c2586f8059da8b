"""The peaks that are sure enough to calibrate on."""

from collections.abc import Iterable, Sequence

import numpy as np

from dia_plugins.calibration.alignment import time_at
from dia_plugins.calibration.chromatograms import MASS_ERROR, Anchors, Calibrated, fwhm_for
from dia_plugins.curation import tuning
from dia_plugins.curation.across_runs import agreed_apexes, match_runs
from dia_plugins.curation.context import Context, context_of, eligible
from dia_plugins.curation.settings import CurationSettings
from dia_plugins.data.arrays import Floats, Ints, Records
from dia_plugins.data.blocks import TraceBlock, analyte_of, blocks_of, each_block, traces_in
from dia_plugins.data.compiled import compiled, median_of_finite
from dia_plugins.data.traces import Traces
from dia_plugins.peaks.baselines import clean
from dia_plugins.peaks.outlines import outline


def find_anchors(
    start: Calibrated, settings: CurationSettings, sample: Sequence[Traces]
) -> Anchors:
    """Of the analytes that have any. One that fails will fail in curation, which reports it."""
    found = each_block(_anchors_of_block, blocks_of(sample), {}, start, settings.as_tuple())
    anchors = joined(found, len(start.is_spiked))
    has_any = np.isfinite(anchors.fwhm_min)
    return anchors._replace(
        apex_min=anchors.apex_min[has_any],
        fwhm_min=anchors.fwhm_min[has_any],
        predicted_min=anchors.predicted_min[has_any],
        explicit_min=anchors.explicit_min[has_any],
    )


def joined(parts: Iterable[Anchors], run_count: int) -> Anchors:
    none = np.zeros((0, run_count)), *np.zeros((3, 0)), np.zeros(0, MASS_ERROR)
    return Anchors(*map(np.concatenate, zip(none, *parts, strict=True)))


@compiled
def _anchors_of_block(block: TraceBlock, start: Calibrated, settings: CurationSettings) -> Anchors:
    count, errors = len(block.heads), 0
    apex_min, fwhm_min = np.full((count, len(start.is_spiked)), np.nan), np.full(count, np.nan)
    listed_min, mass_errors = np.empty((2, count)), np.empty(traces_in(block), MASS_ERROR)
    for n in range(count):
        traces = analyte_of(block, n)
        listed_min[0, n], listed_min[1, n] = traces.predicted_min, traces.explicit_min
        # With every flag set, so that an earlier curation changes no calibration
        pool = eligible(traces, np.full(len(traces.ions), True), settings)
        if pool.skipped:
            continue
        usual = clean(traces, fwhm_for(start, traces))
        context = context_of(traces, pool, usual, start, settings, np.nan)
        if not context.timing.is_apart:
            apexes, fwhm_min[n] = _sure_peaks(context, apex_min[n])
            errors += _mass_errors(context, apexes, mass_errors[errors:])
    return Anchors(apex_min, fwhm_min, listed_min[0], listed_min[1], mass_errors[:errors])


@compiled
def _sure_peaks(context: Context, apex_min: Floats) -> tuple[Ints, float]:
    """Fill in their centres, by the study's runs. Returns their apexes or -1, and their width."""
    match = match_runs(context, context.members)
    apexes = agreed_apexes(match, context.timing.signal.fwhm_points, tuning.ANCHOR_EVIDENCE)
    shapes = outline(match.elution, apexes)
    for n, run in enumerate(context.traces.runs):
        apex_min[run] = time_at(context.clock, n, shapes.centre[n])
    return apexes, median_of_finite(shapes.fwhm * context.clock.step_min)


@compiled
def _mass_errors(context: Context, apexes: Ints, rows: Records) -> int:
    """Fill rows of MASS_ERROR for the strong transitions, and return how many there are."""
    traces, (_, errors_ppm, signal), count = context.traces, context.timing.in_step, 0
    for (run, label, j), exists in np.ndenumerate(traces.measured):
        if len(errors_ppm) and exists and apexes[run] >= 0 and context.pool.members[j]:
            at = run, label, j, apexes[run]
            if signal.height[at] > tuning.ANCHOR_SNR * signal.noise[run, label, j]:
                row, count = rows[count], count + 1
                row.run, row.mz = traces.runs[run], traces.product_mz[label, j]
                row.analyte, row.error_ppm = traces.number, errors_ppm[at]
    return count
