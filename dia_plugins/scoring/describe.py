"""All candidate peaks of the analytes of a block, with their features.

No feature, and no independent candidate, depends on a Quantitative flag, on the input's
boundaries or on what curation chose. Those differ between targets and decoys in edited documents.
The one exception favours decoys: see `match_assays`.
"""

from typing import Any, NamedTuple

import numpy as np

from dia_plugins.calibration.alignment import Clock, common_time_at, time_at
from dia_plugins.calibration.chromatograms import (
    Calibrated,
    clock_for,
    fwhm_for,
    mass_bias_ppm,
    predicted_time,
)
from dia_plugins.data.arrays import Floats, Ints, Records
from dia_plugins.data.blocks import (
    Analyte,
    TraceBlock,
    analyte_of,
    indices_of_rows,
    peak_rows,
)
from dia_plugins.data.compiled import compiled, order_of, select, struct, where
from dia_plugins.data.tables import declare
from dia_plugins.peaks.baselines import Signal, clean
from dia_plugins.peaks.observations import usable_library
from dia_plugins.peaks.tuning import CANDIDATES, TOP
from dia_plugins.scoring import tuning
from dia_plugins.scoring.assays import best_looking, isotope_traces, scorable_fragments
from dia_plugins.scoring.candidates import (
    add_spectral_features,
    apex_points,
    apexes_reported,
    coelution_at,
    keep_coeluting,
    own_apexes,
)
from dia_plugins.scoring.features import FEATURE_ROW, FEATURES
from dia_plugins.scoring.peak_features import LabelTraces, ScoredTransitions, describe_peaks
from dia_plugins.scoring.study_features import (
    ScoredApexes,
    compare_with_other_runs,
    fixed_scores,
    spectra_at,
)

# What else could make noise score better in one assay than in another, in words for the user
PROPERTIES = {
    "fragments": "number of fragments",
    "library": "library",
    "predicted_min": "predicted time",
    "ms1": "MS1 traces",
    "partner": "other labels",
    "mass_errors": "mass errors",
    "mean_mz": "fragment m/z",
    "b_ions": "b ions",
    "length_min": "chromatogram length",
    "runs": "runs",
    "lacks_traces": "missing traces",
}
# A precursor's assay as it was scored; NaN if it was not
AS_SCORED = declare(fragment_mz=(float, TOP), **dict.fromkeys(PROPERTIES, float))

# A candidate that is neither independent nor guided is the best apex within the curated boundaries.
CANDIDATE = declare(
    peak=np.int32,  # a row of PEAK
    apex_min=float,
    is_independent=bool,  # the precursor's own traces make it a candidate
    is_guided=bool,  # another label has its best peak there
    is_expected=bool,  # it is near the time that the other runs show
    is_control=bool,  # it is as near a time that was drawn by lot
)
_FEATURES = len(FEATURES)


class ToDescribe(NamedTuple):
    """Of all the analytes whose blocks are described."""

    peaks: Records  # of PEAK, as curated
    draws: Floats  # (analyte,) standard normal; each places a control time
    first_precursor: Ints  # (analyte,)
    assays: Records  # (precursor,) of ASSAY: how much of each may be used
    as_scored: Records  # (precursor,) of AS_SCORED, to be filled in


@struct
class _Searched:
    """One label of an analyte, searched with as much of its assay as may be used."""

    source: LabelTraces
    transitions: ScoredTransitions
    clock: Clock
    prediction: tuple[float, float]  # the predicted time, and the span of all such times
    spectral_features: Floats  # (run, apex, field); empty unless it is from a search
    evidence: Floats  # (run, candidate) of co-elution
    apexes: Ints  # (run, candidate) -1 where there is none


@compiled
def describe_block(
    block: TraceBlock, calibration: Calibrated, wanted: ToDescribe
) -> tuple[Records, Floats]:
    """Rows of CANDIDATE, and their FEATURES."""
    most = 0
    for head in block.heads:
        most += head.peaks * (max(CANDIDATES, head.spectral_features[3]) + 2)
    candidates, features = np.zeros(most, CANDIDATE), np.empty((most, _FEATURES), np.float32)
    count = 0
    for n in range(len(block.heads)):
        if block.heads[n].peaks:
            room = candidates[count:], features[count:]
            count += _describe_analyte(analyte_of(block, n), calibration, wanted, room)
    return candidates[:count].copy(), features[:count].copy()


@compiled
def _describe_analyte(
    traces: Analyte, calibration: Calibrated, wanted: ToDescribe, room: tuple[Records, Floats]
) -> int:
    """Search each label's own traces, then score what the other labels and curation mark.

    Returns how many candidates it has put into the `room`.
    """
    first, own_peaks = wanted.first_precursor[traces.number], peak_rows(wanted.peaks, traces)
    assays, signal = wanted.assays[first:], clean(traces, fwhm_for(calibration, traces))
    labels = [
        _search(traces, signal, calibration, label, assays[label])
        for label in range(len(traces.is_heavy))
        if assays[label].fragments
    ]
    independent = [_describe(one, one.apexes) for one in labels]
    expected = [_compare_runs(one, independent[n]) for n, one in enumerate(labels)]
    curated, count = indices_of_rows(traces, wanted.peaks[own_peaks]), 0
    for n, one in enumerate(labels):
        label, found, expected_min, clock = one.source.label, independent[n], expected[n], one.clock
        # A time at which the peptide might have eluted, whatever its traces hold
        drawn_min = wanted.draws[traces.number] * calibration.prediction_spread_min
        control_min = _in_traces_or_middle(clock, one.prediction[0] + drawn_min)
        has_partner = assays[label].partner and len(labels) > 1
        guided = _describe(one, _marked_by_others(traces, label, independent, n, has_partner))
        for row in guided.rows:
            row.retention_error *= 0
        top, bounds = one.transitions.fragments[:TOP], curated[:, label].copy()
        reported = _describe(one, apexes_reported(signal, one.source, top, bounds, one.apexes))
        kinds = (found, True, False), (guided, False, True), (reported, False, False)
        for some, is_independent, is_guided in kinds:
            for k, run in enumerate(some.run):
                own, near_min = room[0][count], tuning.NEAR_SPREADS * clock.spread_min[run]
                own.peak = own_peaks.start + traces.rows[run, label]
                own.apex_min = time_at(clock, run, some.apex[k])
                own.is_independent, own.is_guided = is_independent, is_guided
                own.is_expected = abs(some.common_min[k] - expected_min[run]) < near_min
                own.is_control = abs(some.common_min[k] - control_min[run]) < near_min
                for column in range(_FEATURES):
                    room[1][count, column] = some.features[k, column]
                count += 1
        _fill_properties(traces, one, assays[label], wanted.as_scored[first + label])
    return count


@compiled
def _search(
    traces: Analyte, signal: Signal, calibration: Calibrated, label: int, assay: Any
) -> _Searched:
    transitions = _ranked(traces, signal, label, assay, calibration.mass.cutoff_ppm)
    clock, reach = clock_for(calibration, traces, signal.fwhm_min), traces.points.copy()
    for run, step_min in enumerate(traces.step_min):
        reach[run] = max(int(tuning.WINDOW_FWHM * signal.fwhm_min / step_min), 3)
    given_min = traces.predicted_min if assay.prediction else np.nan
    knots_min = calibration.predicted_knots_min[1]
    predicted_min = predicted_time(calibration, given_min, signal.fwhm_min)[0]
    source = LabelTraces(
        label=label,
        intensities=traces.intensities,
        errors_ppm=traces.mass_errors_ppm[: len(reach) * assay.mass_errors],
        bias_ppm=mass_bias_ppm(calibration, traces, label),
        height=signal.height,
        noise=signal.noise,
        points=traces.points,
        half_windows=reach,
    )
    spectral = traces.spectral_features[:, label]
    is_found = len(spectral) > 0  # by a search
    apexes = apex_points(clock, spectral) if is_found else own_apexes(signal, source, transitions)
    evidence = coelution_at(source, transitions.fragments[:TOP], apexes)
    if not is_found:
        keep_coeluting(apexes, evidence)
    for run in range(len(apexes)):
        if traces.rows[run, label] < 0:
            apexes[run] = -1
    prediction = predicted_min, knots_min[-1] - knots_min[0]
    return _Searched(source, transitions, clock, prediction, spectral, evidence, apexes)


@compiled
def _ranked(
    traces: Analyte, signal: Signal, label: int, assay: Any, cutoff_ppm: float
) -> ScoredTransitions:
    """By library intensity; without a library, by their heights where most of them rise."""
    scorable = scorable_fragments(traces, label)
    fragments = where(scorable)
    if assay.keeps_best:
        fragments = best_looking(traces, label, fragments, assay.fragments)
    library = usable_library(traces.library, scorable) * assay.library
    merit = library[fragments]
    if merit.max() == 0:
        merit = _heights_in_company(signal.height, label, fragments)
    fragments = fragments[order_of(-merit)[: assay.fragments]]
    shares, is_b = library[fragments], np.empty(len(fragments), np.bool_)
    for i, j in enumerate(fragments):
        shares[i], is_b[i] = library[j] / max(library[fragments[0]], 1e-30), traces.ions[j].is_b
    isotopes = isotope_traces(traces, label, scorable)[: assay.ms1]
    return ScoredTransitions(fragments, shares, is_b, isotopes, cutoff_ppm)


@compiled
def _heights_in_company(height: Floats, label: int, fragments: Ints) -> Floats:
    """Each one's roots, summed over the points with the median fragment's height as the weight."""
    sums, heights = np.zeros(len(fragments)), np.empty(len(fragments))
    for run in range(len(height)):
        for t in range(height.shape[3]):
            for i, j in enumerate(fragments):
                heights[i] = height[run, label, j, t]
            weight = select(heights, len(fragments) // 2)
            for i in range(len(fragments) if weight else 0):
                sums[i] += weight * np.sqrt(height[run, label, fragments[i], t])
    return sums


@compiled
def _compare_runs(searched: _Searched, found: ScoredApexes) -> Floats:
    """Fill in the features that need the other runs, and return the time that those show."""
    source, top = searched.source, searched.transitions.fragments[:TOP]
    spectra = spectra_at(source.height, source.label, top, found)
    return compare_with_other_runs(found, spectra, searched.clock.spread_min)


@compiled
def _marked_by_others(
    traces: Analyte, label: int, labels: list[ScoredApexes], own: int, has_partner: bool
) -> Ints:
    """(run, 1) the place of the other labels' best whole peak; else the trace's middle.

    A decoy's other label marks a place that is as unrelated to its noise as a standard's peak
    is to an absent light form. Only the retention error would differ, so all get none.
    """
    apexes, best = np.full((len(traces.runs), 1), -1, np.int64), np.full(len(traces.runs), -np.inf)
    for run in range(len(apexes) if has_partner else 0):
        apexes[run, 0] = traces.points[run] // 2 if traces.rows[run, label] >= 0 else -1
    for n, marks in enumerate(labels):
        for k, score in enumerate(fixed_scores(marks.features)):
            run, is_whole = marks.run[k], marks.rows[k].completeness == 1
            if n != own and is_whole and apexes[run, 0] >= 0 and score > best[run]:
                apexes[run, 0], best[run] = marks.apex[k], score
    return apexes


@compiled
def _describe(searched: _Searched, apexes: Ints) -> ScoredApexes:
    """The features that need no other run, of (run, candidate) apexes that are -1 if unused."""
    runs, points, count = np.empty(apexes.size, np.int64), np.empty(apexes.size, np.int64), 0
    for run in range(len(apexes)):
        for apex in apexes[run]:
            runs[count], points[count] = run, apex
            count += apex >= 0
    features = np.full((count, _FEATURES), np.nan, np.float32)
    rows = features.reshape(features.size).view(FEATURE_ROW)
    found = ScoredApexes(runs[:count], points[:count], np.empty(count), features, rows)
    describe_peaks(searched.source, searched.transitions, found.run, found.apex, rows)
    _within_run(searched, found)
    if len(searched.spectral_features):
        add_spectral_features(searched.spectral_features, searched.apexes, found)
    return found


@compiled
def _within_run(searched: _Searched, found: ScoredApexes) -> None:
    """Each place's common time, and the features that compare it with the rest of its run."""
    clock, (predicted_min, span_min) = searched.clock, searched.prediction
    for n, run in enumerate(found.run):
        row, apex, evidence = found.rows[n], found.apex[n], searched.evidence[run]
        row.lead_over_rivals = row.coelution - evidence.max()
        row.share_of_evidence = np.log(max(row.coelution, 1.0) / (1 + evidence.sum()))
        # Any traces that fall away from the end of a chromatogram seem to co-elute there.
        from_end = min(apex, clock.points[run] - 1 - apex)
        row.completeness = min(2 * from_end / searched.source.half_windows[run], 1.0)
        found.common_min[n] = common_time_at(clock, run, apex)
        error = abs(found.common_min[n] - predicted_min) / span_min
        row.retention_error = np.sqrt(np.minimum(error, 1.0))


@compiled
def _fill_properties(traces: Analyte, searched: _Searched, assay: Any, row: Any) -> None:
    used, label = searched.transitions, searched.source.label
    top = used.fragments[:TOP]
    row.fragments, row.ms1 = len(used.fragments), len(used.ms1)
    row.predicted_min = searched.prediction[0]
    row.partner, row.mass_errors = assay.partner, assay.mass_errors
    row.library = used.library[:TOP].sum() / len(top) if used.library[0] else np.nan
    row.b_ions = used.is_b[:TOP].sum() / len(top)
    row.mean_mz = row.length_min = row.runs = row.lacks_traces = 0
    for i, j in enumerate(top):
        row.fragment_mz[i] = traces.product_mz[label, j]
        row.mean_mz += row.fragment_mz[i] / len(top)
    for run, points in enumerate(traces.points):
        if traces.rows[run, label] >= 0:
            row.runs, row.length_min = row.runs + 1, row.length_min + points * traces.step_min[run]
            for j in top:
                row.lacks_traces = max(row.lacks_traces, not traces.measured[run, label, j])
    row.length_min = np.rint(10 * row.length_min / row.runs) / 10


@compiled
def _in_traces_or_middle(clock: Clock, common_min: float) -> Floats:
    """(run,) this time where the traces hold it, and else their middle."""
    times_min = np.empty(len(clock.points))
    for run, points in enumerate(clock.points):
        middle_min = common_time_at(clock, run, points // 2)
        is_held = abs(common_min - middle_min) < points // 2 * clock.step_min[run]
        times_min[run] = common_min if is_held else middle_min
    return times_min
