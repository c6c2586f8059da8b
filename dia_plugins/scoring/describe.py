"""All candidate peaks of one analyte, with their features.

No feature, and no candidate that is searched, depends on a Quantitative flag, on the input's
boundaries or on what curation chose. Those differ between targets and decoys in edited documents.
The one exception favours decoys: see `match_assays`.
"""

from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from dia_plugins.calibration.alignment import Clock, common_time_at, time_at
from dia_plugins.calibration.chromatograms import Calibration
from dia_plugins.data.arrays import Bools, Floats, Ints, Records, concatenate
from dia_plugins.data.compiled import compiled
from dia_plugins.data.tables import Guide
from dia_plugins.data.traces import Traces, pairs
from dia_plugins.peaks.baselines import Signal, clean
from dia_plugins.peaks.elution import half_windows
from dia_plugins.peaks.observations import usable_library
from dia_plugins.peaks.tuning import TOP
from dia_plugins.scoring import tuning
from dia_plugins.scoring.assays import best_looking, isotope_traces, scorable_fragments
from dia_plugins.scoring.candidates import (
    add_spectral_features,
    apex_points,
    best_candidates,
    best_within,
    coelution_evidence,
)
from dia_plugins.scoring.features import FEATURES, by_name
from dia_plugins.scoring.peak_features import LabelTraces, ScoredTransitions, describe_peaks
from dia_plugins.scoring.study_features import (
    ScoredApexes,
    best_of_each_run,
    compare_with_other_runs,
    fixed_scores,
    spectra_at,
)

# What else could make noise score better in one assay than in another, in words for the user
PROPERTIES = (
    *("number of fragments", "library", "predicted time", "MS1 traces", "other labels"),
    *("mass errors", "fragment m/z", "b ions", "chromatogram length", "runs", "missing traces"),
)

# Sorted by peak, which is a row of the guide's peaks. A candidate that is neither searched nor
# guided is the best apex within the curated boundaries.
CANDIDATE = np.dtype(
    [
        ("peak", np.int32),
        ("apex_min", np.float64),
        ("is_independent", np.bool_),  # the precursor's own traces make it a candidate
        ("is_guided", np.bool_),  # another label has its best peak there
        ("is_expected", np.bool_),  # it is near the time that the other runs show
        ("is_control", np.bool_),  # it is as near a time that was drawn by lot
    ]
)


class Described(NamedTuple):
    candidates: Records
    features: Floats  # (candidate, FEATURES)
    top_mz: Floats  # (label, TOP) of the fragments behind correlation_1 to 6, or NaN
    properties: Floats  # (label, PROPERTIES) of the assay as it was scored


class ToDescribe(NamedTuple):
    guide: Guide
    assays: Records  # (label,) how much of each assay may be used
    draw: float  # standard normal; it places the control time


def nothing_described(labels: int) -> Described:
    return Described(
        np.zeros(0, CANDIDATE),
        np.zeros((0, len(FEATURES)), np.float32),
        np.full((labels, TOP), np.nan),
        np.full((labels, len(PROPERTIES)), np.nan),
    )


def describe_analyte(analyte: tuple[Traces, ToDescribe], calibration: Calibration) -> Described:
    """Search each label's own traces, then score what the guide and the other labels mark."""
    traces, (guide, assays, draw) = analyte
    result, rows = nothing_described(len(assays)), guide.rows(traces)
    if not len(guide.peaks):
        return result
    fwhm_min, boundary_indices = calibration.fwhm_for(traces), guide.boundary_indices(traces)
    signal, clock = clean(traces, fwhm_min), calibration.clock_for(traces, fwhm_min)
    precursors = [
        _LabelScorer(traces, signal, clock, calibration, label, fragments, assays[label])
        for label, fragments in enumerate(scorable_fragments(traces))
        if assays["fragments"][label]
    ]
    candidates, features = [], []
    for one in precursors:
        others = [other for other in precursors if other is not one and one.assay["partner"]]
        guided, control_min = one.guided(others), one.control_min(draw)
        for found in filter(
            None, (one.searched, guided, one.reported(boundary_indices[:, one.label]))
        ):
            own = np.zeros(len(found.run), CANDIDATE)
            own["peak"] = rows[found.run, one.label]
            own["is_independent"], own["is_guided"] = found is one.searched, found is guided
            _add_times(found, clock, one.expected_min, control_min, own)
            candidates.append(own)
            features.append(found.features)
        result.top_mz[one.label, : len(one.top)] = one.top_mz
        result.properties[one.label] = one.properties()
    if len(candidates) == 1:
        return Described(candidates[0], features[0], result.top_mz, result.properties)
    joined = concatenate([result.candidates, *candidates])
    order = np.argsort(joined["peak"], kind="stable")
    features.append(result.features)
    return result._replace(candidates=joined[order], features=np.concatenate(features)[order])


@compiled
def _add_times(
    found: ScoredApexes,
    clock: Clock,
    expected_min: Floats,
    control_min: Floats,
    candidates: Records,
) -> None:
    for n, run in enumerate(found.run):
        own, near_min = candidates[n], tuning.NEAR_SPREADS * clock.spread_min[run]
        own.apex_min = time_at(clock, run, found.apex[n])
        own.is_expected = abs(found.common_min[n] - expected_min[run]) < near_min
        own.is_control = abs(found.common_min[n] - control_min[run]) < near_min


class _LabelScorer:
    """One label of an analyte, searched with as much of its assay as may be used."""

    def __init__(
        self,
        traces: Traces,
        signal: Signal,
        clock: Clock,
        calibration: Calibration,
        label: int,
        fragments: Bools,
        assay: Records,
    ):
        self.traces, self.signal, self.calibration = traces, signal, calibration
        self.clock, self.label, self.assay = clock, label, assay
        self.fwhm_min = calibration.fwhm_for(traces)
        self.reach = half_windows(traces, self.fwhm_min)
        self.has_trace = traces.has_chromatogram[:, label]
        self.transitions = self._ranked(fragments)
        self.top = self.transitions.fragments[:TOP]
        self.top_mz = traces.product_mz[label, self.top]
        given_min = traces.predicted_min if assay["prediction"] else np.nan
        self.predicted_min = calibration.predict(given_min, self.fwhm_min)[0]
        self.source = LabelTraces(
            label=label,
            intensities=traces.intensities,
            errors_ppm=traces.errors_or_empty[: None if assay["mass_errors"] else 0],
            bias_ppm=calibration.mass_bias_ppm(traces),
            height=signal.height,
            noise=signal.noise,
            points=traces.points,
            half_windows=self.reach,
        )
        self.evidence = coelution_evidence(
            traces.intensities, traces.points, self.reach, label, self.top
        )
        self.spectral_features = (
            None if traces.spectral_features is None else traces.spectral_features[:, label].copy()
        )
        if self.spectral_features is None:
            self.apexes = best_candidates(self.evidence, self.reach)
        else:
            self.apexes = apex_points(self.clock, self.spectral_features)
        run, number = pairs(self.apexes >= 0)
        self.searched = self._describe(run, self.apexes[run, number])
        spectra = spectra_at(signal.height, label, self.top, run, self.searched.apex)
        self.expected_min = compare_with_other_runs(self.searched, spectra, self.clock.spread_min)

    def guided(self, others: list["_LabelScorer"]) -> ScoredApexes | None:
        """In every run, the place of the other labels' best whole peak; else the trace's middle.

        A decoy's other label marks a place that is as unrelated to its noise as a standard's peak
        is to an absent light form. Only the retention error would differ, so all get none.
        """
        if not others:
            return None
        apex, best = self.traces.points // 2, np.full(len(self.has_trace), -np.inf)
        for other in others:
            marks, scores = other.searched, fixed_scores(other.searched.features)
            scores[by_name(marks.features)["completeness"] != 1] = -np.inf
            top = best_of_each_run(marks.run, scores)
            top = top[scores[top] > best[marks.run[top]]]
            apex[marks.run[top]], best[marks.run[top]] = marks.apex[top], scores[top]
        run = np.flatnonzero(self.has_trace)
        found = self._describe(run, apex[run])
        by_name(found.features)["retention_error"] *= 0
        return found

    def reported(self, boundary_indices: Ints) -> ScoredApexes | None:
        """The curated peaks that hold a apex, but none of the searched candidates."""
        apex = best_within(self.evidence, boundary_indices.copy(), self.apexes)
        run = (apex >= 0).nonzero()[0]
        return self._describe(run, apex[run]) if len(run) else None

    def control_min(self, draw: float) -> Floats:
        """(run,) a time at which the peptide might have eluted, whatever its traces hold."""
        drawn_min = self.predicted_min + draw * self.calibration.prediction.spread_min[0]
        return _in_traces_or_middle(self.clock, drawn_min)

    def properties(self) -> list[float]:
        traces, used, has_trace = self.traces, self.transitions, self.has_trace
        lengths_min = (traces.points * traces.step_min)[has_trace].tolist()
        measured = np.count_nonzero(traces.measured[:, self.label].take(self.top, 1))
        values: dict[str, Any] = {
            "number of fragments": len(used.fragments),
            "library": fmean(used.library[:TOP].tolist()) if used.library[0] else np.nan,
            "predicted time": self.predicted_min,
            "MS1 traces": len(used.ms1),
            "other labels": int(self.assay["partner"]),
            "mass errors": int(self.assay["mass_errors"]),
            "fragment m/z": fmean(self.top_mz.tolist()),
            "b ions": fmean(used.is_b[:TOP].tolist()),
            "chromatogram length": round(fmean(lengths_min), 1),
            "runs": len(lengths_min),
            "missing traces": measured < len(lengths_min) * len(self.top),
        }
        return [values[name] for name in PROPERTIES]

    def _ranked(self, fragments: Bools) -> ScoredTransitions:
        """By library intensity; without a library, by their heights where most of them rise."""
        traces = self.traces
        order: Ints = fragments.nonzero()[0]
        if self.assay["keeps_best"]:
            order = best_looking(traces, self.label, order, int(self.assay["fragments"]))
        library = usable_library(traces.library, fragments) * self.assay["library"]
        rank = library[order]
        if not np.count_nonzero(rank):
            roots = np.sqrt(self.signal.height[:, self.label, order])
            rank = np.einsum("rjt,rt->j", roots, np.sort(roots, 1)[:, len(order) // 2] ** 2)
        order = order[(-rank).argsort(kind="stable")][: self.assay["fragments"]]
        return ScoredTransitions(
            order,
            library[order] / max(library[order[0]], 1e-30),
            np.array([traces.ions[j].startswith("b") for j in order.tolist()]),
            isotope_traces(traces, self.label, fragments)[: self.assay["ms1"]],
            self.calibration.mass.cutoff_ppm,
        )

    def _describe(self, run: Ints, apex: Ints) -> ScoredApexes:
        """The features that need no other run."""
        features = np.full((len(run), len(FEATURES)), np.nan, np.float32)
        found, rows = ScoredApexes(run, apex, np.empty(len(run)), features), by_name(features)
        describe_peaks(self.source, self.transitions, run, apex, rows)
        knots_min = self.calibration.prediction.run_knots_min[0]
        prediction = self.predicted_min, knots_min[-1] - knots_min[0]
        _within_run(found, self.evidence, self.reach, self.clock, prediction, rows)
        if self.spectral_features is not None:
            add_spectral_features(self.spectral_features, self.apexes, run, apex, features)
        return found


@compiled
def _within_run(
    found: ScoredApexes,
    evidence: Floats,
    reach: Ints,
    clock: Clock,
    prediction: tuple[float, float],
    rows: Records,
) -> None:
    """Each place's common time, and the features that compare it with the rest of its run.

    `prediction` has the predicted time, and the span of all such times.
    """
    for n, run in enumerate(found.run):
        row, apex = rows[n], found.apex[n]
        row.lead_over_rivals = row.coelution - evidence[run].max()
        row.share_of_evidence = np.log(max(row.coelution, 1.0) / (1 + evidence[run].sum()))
        # Any traces that fall away from the end of a chromatogram seem to co-elute there.
        row.completeness = min(2 * min(apex, clock.points[run] - 1 - apex) / reach[run], 1.0)
        found.common_min[n] = common_time_at(clock, run, apex)
        error = abs(found.common_min[n] - prediction[0]) / prediction[1]
        row.retention_error = np.sqrt(np.minimum(error, 1.0))


@compiled
def _in_traces_or_middle(clock: Clock, common_min: float) -> Floats:
    """(run,) this time where the traces hold it, and else their middle."""
    times_min = np.empty(len(clock.points))
    for run, points in enumerate(clock.points):
        middle_min = common_time_at(clock, run, points // 2)
        is_held = abs(common_min - middle_min) < points // 2 * clock.step_min[run]
        times_min[run] = common_min if is_held else middle_min
    return times_min
