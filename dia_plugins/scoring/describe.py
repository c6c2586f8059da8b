"""All candidate peaks of one analyte, with their boundaries and features."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints, Records
from dia_plugins.chromatograms.boundaries import consistent_zones, outline
from dia_plugins.chromatograms.calibration import Calibration
from dia_plugins.chromatograms.elution import TOP, half_windows, usable_fragments
from dia_plugins.chromatograms.signal import clean, elution
from dia_plugins.chromatograms.subscores import observe, published_subscores, usable_library
from dia_plugins.integration import integrate, total_area
from dia_plugins.results import Guide, Status
from dia_plugins.scoring import peak_features
from dia_plugins.scoring.candidates import SLOTS, find_candidates
from dia_plugins.scoring.study_features import label_agreement, others_median, spectra_at
from dia_plugins.traces import Traces

NAMES = (
    *peak_features.NAMES,
    *(f"library_{n}" for n in range(2, 13)),
    "fragment_count",
    *("retention_error", "retention_position"),
    *("curation_shape", "curation_library", "curation_mass"),
    *("study_time_error", "study_spectrum_match", "study_label_coelution", "study_label_match"),
)

# One row per run, label and slot, in that order
CANDIDATE = np.dtype(
    [
        *((name, np.int32) for name in ("peak", "slot")),  # `peak` is a row of the guide's peaks
        ("is_own", np.bool_),
        *((name, np.float64) for name in ("apex_min", "start_min", "end_min", "area", "ms1_area")),
    ]
)

_COELUTING_SNR = peak_features.NAMES.index("coeluting_snr")


class Described(NamedTuple):
    candidates: Records
    features: Floats  # (candidate that is its own, NAMES)
    top_mz: Floats  # (label, TOP) of the fragments behind correlation_1 to 6, or NaN


NOTHING = Described(np.zeros(0, CANDIDATE), np.zeros((0, len(NAMES))), np.zeros((0, TOP)))


def describe_analyte(
    analyte: tuple[Traces, Guide], calibration: Calibration, overrule: bool
) -> Described:
    """Each run's curated peak and its rivals; one that was found has none unless `overrule`."""
    traces, guide = analyte
    if not len(guide.peaks):
        return NOTHING
    return _Analyte(traces, guide, calibration).describe(overrule)


def is_settled(peaks: Records, overrule: bool) -> Bools:
    """The peaks that scoring may not move."""
    always = Status.SET_BY_HAND, Status.NOT_CURATED
    return np.isin(peaks["status"], always if overrule else (*always, Status.FOUND))


class _Analyte:
    def __init__(self, traces: Traces, guide: Guide, calibration: Calibration):
        self.traces, self.guide, self.calibration = traces, guide, calibration
        self.fwhm_min = calibration.fwhm_for(traces)
        self.signal, self.reach = clean(traces, self.fwhm_min), half_windows(traces, self.fwhm_min)
        self.kept = usable_fragments(traces, guide.quantitative)
        # Not only the kept ones: which were dropped tells that other runs saw the peptide.
        self.scored = usable_fragments(traces, traces.quantitative | guide.quantitative)
        self.library = usable_library(traces.library, self.scored)
        self.rows = guide.rows(traces)
        self.curated_zones, self.curated_apex = guide.zones(traces), guide.apexes(traces)

    @cached_property
    def assay(self) -> peak_features.Assay:
        """Without a library, their heights in the curated peaks rank the fragments."""
        traces, runs = self.traces, np.flatnonzero(self.curated_apex >= 0)
        usual = np.sqrt(self.signal.height[runs, :, :, self.curated_apex[runs]]).sum((0, 1))
        order = np.lexsort((-usual, -self.library))
        order = order[self.scored[order]]
        isotopes = "precursor", "precursor [M+1]", "precursor [M+2]"
        ms1 = [traces.ions.index(ion) for ion in isotopes if ion in traces.ions]
        return peak_features.Assay(
            order,
            self.library[order] / max(self.library[order[0]], 1e-30),
            np.array([traces.ions[j].startswith("b") for j in order]),
            np.array([j for j in ms1 if not self.scored[j]], np.int64),
            self.calibration.mass.cutoff_ppm,
        )

    def describe(self, overrule: bool) -> Described:
        traces, top = self.traces, self.assay.fragments[:TOP]
        apexes, is_own, rivals = find_candidates(
            traces.intensities,
            traces.points,
            self.reach,
            top,
            self.curated_apex,
            self.curated_zones,
        )
        offered = (apexes >= 0)[:, None] & (self.rows >= 0)[..., None]
        # A weaker label still has to win its place: the stronger one's peak is no evidence of it.
        lead = self.guide.leading_labels(traces)
        settled = np.append(is_settled(self.guide.peaks, overrule), False)[self.rows].any(1)
        offered[settled, lead[settled], 1:] = False
        run, label, slot = np.nonzero(offered)
        places = np.stack((run, label, apexes[run, slot]), 1)
        candidates = np.zeros(len(run), CANDIDATE)
        candidates["peak"], candidates["slot"] = self.rows[run, label], slot
        candidates["is_own"] = is_own[run, slot, label]
        candidates["apex_min"] = traces.time_at(apexes)[run, slot]
        subscores = self._outline(apexes, run, slot, label, candidates)
        own = peak_features.describe_peaks(
            traces.intensities,
            traces.errors_or_empty,
            self.calibration.mass_bias_ppm(traces),
            traces.points,
            self.reach,
            self.signal,
            self.assay,
            rivals,
            places,
        )
        common_min = self.calibration.alignment.to_common(traces.runs, traces.time_at(apexes))
        groups = (
            own,
            np.broadcast_to(self._assay_features(), (len(run), 12)),
            self._retention(common_min[run, slot]),
            subscores,
            self._run_agreement(places, slot == 0, common_min[run, slot], own[:, _COELUTING_SNR]),
            label_agreement(self.signal.height, top, traces.points, self.reach, places),
        )
        top_mz = np.full((len(traces.is_heavy), TOP), np.nan)
        top_mz[:, : len(top)] = traces.product_mz[:, top]
        return Described(
            candidates, np.concatenate(groups, 1, dtype=np.float32)[candidates["is_own"]], top_mz
        )

    def _outline(
        self, apexes: Ints, run: Ints, slot: Ints, label: Ints, candidates: Records
    ) -> Floats:
        """Fill in boundaries and areas; return curation's shape, library and mass subscores."""
        traces, pool, subscores = (
            self.traces,
            np.flatnonzero(self.scored),
            np.full((len(run), 3), np.nan),
        )
        mass = self.calibration.mass_for(traces.runs)
        for number in range(SLOTS):
            here = slot == number
            if not here.any():
                continue
            zones = self._zones(apexes[:, number].copy()) if number else self.curated_zones
            here &= zones[run, label, 0] >= 0
            at = run[here], label[here]
            candidates["start_min"][here], candidates["end_min"][here] = traces.time_at(zones)[at].T
            areas = integrate(traces.intensities, zones, traces.step_min)[at]
            candidates["area"][here] = total_area(areas, traces.measured[at] & self.kept)
            candidates["ms1_area"][here] = total_area(areas, traces.measured[at] & traces.is_ms1)
            seen = observe(
                traces.intensities,
                traces.errors_or_empty,
                zones,
                *at,
                pool,
                self.library[pool],
                mass,
                0.03,
                3,
            )
            subscores[here] = published_subscores(seen)[:, :3]
        return subscores

    @cached_property
    def _totals(self) -> Floats:
        return elution(
            self.signal.height, np.flatnonzero(self.kept), np.arange(len(self.traces.is_heavy))
        )

    def _zones(self, apexes: Ints) -> Ints:
        """(run, label, 2) around rivals of the curated peak, by the rule that curation uses."""
        traces, nowhere = self.traces, np.full(len(apexes), np.nan)
        shapes = outline(self._totals, traces.points, apexes)
        trust, widest_min = np.full(len(apexes), 0.5), np.full(len(apexes), 4 * self.fwhm_min)
        zones = consistent_zones(
            self._totals,
            traces.points,
            traces.step_min,
            shapes,
            trust,
            nowhere,
            self.fwhm_min,
            5,
            widest_min,
        )
        zones[:, 0], zones[:, 1] = np.minimum(zones[:, 0], apexes), np.maximum(zones[:, 1], apexes)
        return zones[:, None].repeat(len(traces.is_heavy), 1)

    def _assay_features(self) -> Floats:
        library = np.zeros(12) if self.library.any() else np.full(12, np.nan)
        known = self.assay.library[:12]
        library[: len(known)] += known
        return np.append(library[1:], len(self.assay.fragments))

    def _retention(self, common_min: Floats) -> Floats:
        predicted_min, _ = self.calibration.predict(self.traces.predicted_min, self.fwhm_min)
        knots = self.calibration.prediction.run_knots_min[0]
        span_min = knots[-1] - knots[0]
        error = np.sqrt(np.minimum(abs(common_min - predicted_min) / span_min, 1))
        return np.stack((error, np.full(len(error), (predicted_min - knots[0]) / span_min)), 1)

    def _run_agreement(
        self, places: Ints, curated: Bools, common_min: Floats, evidence: Floats
    ) -> Floats:
        """Against the curated peaks of the other runs, each weighted by its own evidence."""
        run, count = places[:, 0], len(self.traces.runs)
        spectra = spectra_at(self.signal.height, self.assay.fragments[:TOP], places)
        weight = (evidence[curated].astype(np.float64) + 0.01) ** 2
        weights, times, profiles = (
            np.zeros(count),
            np.zeros(count),
            np.zeros((count, spectra.shape[1])),
        )
        np.add.at(weights, run[curated], weight)
        np.add.at(profiles, run[curated], weight[:, None] * spectra[curated])
        times[run[curated]] = common_min[curated]
        expected_min = others_median(times, weights, np.argsort(times))[run]
        spread_min = self.calibration.spread_min(self.traces, self.fwhm_min)[run]
        others = (profiles.sum(0) - profiles)[run]
        match = (spectra * others).sum(1) / np.maximum(np.linalg.norm(others, axis=1), 1e-12)
        error = np.log1p(abs(common_min - expected_min) / spread_min)
        return np.stack((error, np.where(np.isnan(error), np.nan, match)), 1)
