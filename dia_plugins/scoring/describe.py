"""All candidate peaks of one analyte, with their features.

No feature, and no candidate that is searched, depends on a Quantitative flag, on the input's
boundaries or on what curation chose. Those differ between targets and decoys in edited documents.
"""

from statistics import fmean
from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints, Records
from dia_plugins.chromatograms.calibration import Calibration
from dia_plugins.chromatograms.elution import TOP, half_windows
from dia_plugins.chromatograms.signal import Signal, clean
from dia_plugins.chromatograms.subscores import usable_library
from dia_plugins.scoring.assays import isotope_traces, scorable_fragments
from dia_plugins.scoring.candidates import best_candidates, best_within, coelution_evidence
from dia_plugins.scoring.features import FEATURES, by_name
from dia_plugins.scoring.peak_features import LabelTraces, ScoredTransitions, describe_peaks
from dia_plugins.scoring.study_features import others_median, spectra_at
from dia_plugins.scoring.summits import spectral_features, summit_points
from dia_plugins.tables import Guide
from dia_plugins.traces import Traces, pairs

# What else could make noise score better in one assay than in another, in words for the user
PROPERTIES = (
    *("number of fragments", "library", "predicted time", "MS1 traces", "other labels"),
    *("mass errors", "fragment m/z", "b ions", "chromatogram length", "runs", "missing traces"),
)
_NEAR_SPREADS = 3
_HAS_FIXED_TERM = np.array([feature.fixed is not None for feature in FEATURES])
_FIXED_WEIGHTS, _FIXED_UNKNOWN = np.array([one.fixed for one in FEATURES if one.fixed]).T

# Sorted by peak, which is a row of the guide's peaks. A candidate that is neither searched nor
# guided is the best summit within the curated boundaries.
CANDIDATE = np.dtype(
    [
        ("peak", np.int32),
        ("apex_min", np.float64),
        ("is_searched", np.bool_),  # the precursor's own traces make it a candidate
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


class _Candidates(NamedTuple):
    """Some places of one label."""

    run: Ints
    apex: Ints
    common_min: Floats  # the apex on the common time scale
    features: Floats

    def take(self, rows: Ints | Bools) -> "_Candidates":
        return _Candidates._make(field[rows] for field in self)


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
    signal, zones = clean(traces, calibration.fwhm_for(traces)), guide.zones(traces)
    precursors = [
        _Precursor(traces, signal, calibration, label, fragments, assays[label])
        for label, fragments in enumerate(scorable_fragments(traces))
        if assays["fragments"][label]
    ]
    candidates, features = [result.candidates], [result.features]
    for one in precursors:
        others = [other for other in precursors if other is not one and one.assay["partner"]]
        guided = one.guided(others)
        for found in filter(None, (one.searched, guided, one.reported(zones[:, one.label]))):
            own = np.zeros(len(found.run), CANDIDATE)
            own["peak"] = rows[found.run, one.label]
            own["apex_min"] = traces.first_min[found.run] + found.apex * traces.step_min[found.run]
            own["is_searched"], own["is_guided"] = found is one.searched, found is guided
            own["is_expected"] = one.is_near(found, one.expected_min)
            own["is_control"] = one.is_near(found, one.control_min(draw))
            candidates.append(own)
            features.append(found.features)
        result.top_mz[one.label, : len(one.top)] = traces.product_mz[one.label, one.top]
        result.properties[one.label] = one.properties()
    joined = np.concatenate(candidates)
    order = np.argsort(joined["peak"], kind="stable")
    return result._replace(candidates=joined[order], features=np.concatenate(features)[order])


class _Precursor:
    """One label of an analyte, searched with as much of its assay as may be used."""

    def __init__(
        self,
        traces: Traces,
        signal: Signal,
        calibration: Calibration,
        label: int,
        fragments: Bools,
        assay: Records,
    ):
        self.traces, self.signal, self.calibration = traces, signal, calibration
        self.label, self.assay = label, assay
        self.fwhm_min = calibration.fwhm_for(traces)
        self.reach = half_windows(traces, self.fwhm_min)
        self.has_trace = traces.has_chromatogram[:, label]
        self.transitions = self._ranked(fragments)
        self.top = self.transitions.fragments[:TOP]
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
        self.summits = None if traces.summits is None else traces.summits[:, label]
        if self.summits is None:
            self.apexes = best_candidates(self.evidence, self.reach)
        else:
            self.apexes = summit_points(traces, self.summits)
        run, number = pairs(self.apexes >= 0)
        self.searched = self._describe(run, self.apexes[run, number])
        self.spread_min = calibration.spread_min(traces, self.fwhm_min)
        self.expected_min = self._compare_with_other_runs(self.searched)

    def guided(self, others: list["_Precursor"]) -> _Candidates | None:
        """In every run, the place of the other labels' best whole peak; else the trace's middle.

        A decoy's other label marks a place that is as unrelated to its noise as a standard's peak
        is to an absent light form. Only the retention error would differ, so all get none.
        """
        if not others:
            return None
        apex, best = self.traces.points // 2, np.full(len(self.has_trace), -np.inf)
        for other in others:
            marks = other.searched.take(by_name(other.searched.features)["completeness"] == 1)
            marks = marks.take(_best_of_each_run(marks))
            marks = marks.take(_fixed_score(marks) > best[marks.run])
            apex[marks.run], best[marks.run] = marks.apex, _fixed_score(marks)
        run = np.flatnonzero(self.has_trace)
        found = self._describe(run, apex[run])
        by_name(found.features)["retention_error"] *= 0
        return found

    def reported(self, zones: Ints) -> _Candidates | None:
        """The curated peaks that hold a summit, but none of the searched candidates."""
        apex = best_within(self.evidence, zones.copy(), self.apexes)
        run = np.flatnonzero(apex >= 0)
        return self._describe(run, apex[run]) if len(run) else None

    def control_min(self, draw: float) -> Floats:
        """(run,) a time at which the peptide might have eluted, whatever its traces hold."""
        runs, middle = np.arange(len(self.has_trace)), self.traces.points // 2
        drawn_min = self.predicted_min + draw * self.calibration.prediction.spread_min[0]
        middle_min = self._common_min(runs, middle)
        reach_min = middle * self.traces.step_min
        return np.where(abs(drawn_min - middle_min) < reach_min, drawn_min, middle_min)

    def is_near(self, found: _Candidates, common_min: Floats) -> Bools:
        apart_min = abs(found.common_min - common_min[found.run])
        return apart_min < _NEAR_SPREADS * self.spread_min[found.run]

    def properties(self) -> list[float]:
        traces, used, has_trace = self.traces, self.transitions, self.has_trace
        values = {
            "number of fragments": len(used.fragments),
            "library": fmean(used.library[:TOP]) if used.library[0] else np.nan,
            "predicted time": self.predicted_min,
            "MS1 traces": len(used.ms1),
            "other labels": int(self.assay["partner"]),
            "mass errors": int(self.assay["mass_errors"]),
            "fragment m/z": fmean(traces.product_mz[self.label, self.top]),
            "b ions": fmean(used.is_b[:TOP]),
            "chromatogram length": round((traces.points * traces.step_min)[has_trace].mean(), 1),
            "runs": has_trace.sum(),
            "missing traces": not traces.measured[has_trace, self.label][:, self.top].all(),
        }
        return [values[name] for name in PROPERTIES]

    def _ranked(self, fragments: Bools) -> ScoredTransitions:
        """By library intensity; without a library, by their heights where most of them rise."""
        traces, order = self.traces, np.flatnonzero(fragments)
        library = usable_library(traces.library, fragments) * self.assay["library"]
        rank = library[order]
        if not rank.any():
            roots = np.sqrt(self.signal.height[:, self.label, order])
            rank = np.einsum("rjt,rt->j", roots, np.sort(roots, 1)[:, len(order) // 2] ** 2)
        order = order[np.argsort(-rank, kind="stable")][: self.assay["fragments"]]
        return ScoredTransitions(
            order,
            library[order] / max(library[order[0]], 1e-30),
            np.array([traces.ions[j].startswith("b") for j in order]),
            isotope_traces(traces, self.label, fragments)[: self.assay["ms1"]],
            self.calibration.mass.cutoff_ppm,
        )

    def _describe(self, run: Ints, apex: Ints) -> _Candidates:
        """The features that need no other run."""
        traces, features = self.traces, np.full((len(run), len(FEATURES)), np.nan, np.float32)
        rows = by_name(features)
        describe_peaks(self.source, self.transitions, run, apex, rows)
        rows["lead_over_rivals"] = rows["coelution"] - self.evidence.max(1)[run]
        all_evidence = 1 + self.evidence.sum(1)[run]
        rows["share_of_evidence"] = np.log(np.maximum(rows["coelution"], 1) / all_evidence)
        # Any traces that fall away from the end of a chromatogram seem to co-elute there.
        room = np.minimum(apex, traces.points[run] - 1 - apex)
        rows["completeness"] = np.minimum(2 * room / self.reach[run], 1)
        span_min = np.ptp(self.calibration.prediction.run_knots_min[0])
        common_min = self._common_min(run, apex)
        error_min = abs(common_min - self.predicted_min)
        rows["retention_error"] = np.sqrt(np.minimum(error_min / span_min, 1))
        if self.summits is not None:
            of_spectra = spectral_features(self.summits, self.apexes, run, apex)
            features[:, -of_spectra.shape[1] :] = of_spectra
        return _Candidates(run, apex, common_min, features)

    def _compare_with_other_runs(self, found: _Candidates) -> Floats:
        """Score time and spectrum against the other runs' best candidates, and return their time.

        Each of those counts by its evidence.
        """
        run, best, count = found.run, _best_of_each_run(found), len(self.has_trace)
        spectra = spectra_at(self.signal.height, self.label, self.top, run, found.apex)
        rows, (weights, times_min) = by_name(found.features), np.zeros((2, count))
        weights[run[best]] = (rows["coeluting_snr"][best] + 0.01) ** 2
        times_min[run[best]] = found.common_min[best]
        expected_min = others_median(times_min, weights, run[best][times_min[run[best]].argsort()])
        error = np.log1p(abs(found.common_min - expected_min[run]) / self.spread_min[run])
        profiles = np.zeros((count, len(self.top)))
        profiles[run[best]] = weights[run[best], None] * spectra[best]
        others = (profiles.sum(0) - profiles)[run]
        match = (spectra * others).sum(1) / np.maximum(np.sqrt((others**2).sum(1)), 1e-12)
        rows["study_time_error"] = error
        rows["study_spectrum_match"] = np.where(np.isnan(error), np.nan, match)
        return expected_min

    def _common_min(self, run: Ints, apex: Ints) -> Floats:
        traces = self.traces
        time_min = traces.first_min[run] + apex * traces.step_min[run]
        return self.calibration.alignment.to_common(traces.runs[run], time_min[:, None])[:, 0]


def _fixed_score(found: _Candidates) -> Floats:
    values = found.features[:, _HAS_FIXED_TERM]
    return np.where(np.isnan(values), _FIXED_UNKNOWN, values) @ _FIXED_WEIGHTS


def _best_of_each_run(found: _Candidates) -> Ints:
    """The rows with the highest fixed score; `found` is sorted by run."""
    is_first = np.ones(len(found.run), bool)
    is_first[1:] = found.run[1:] != found.run[:-1]
    return np.lexsort((-_fixed_score(found), found.run))[is_first]
