"""The mass errors, peak widths and retention times of runs, from a first search's hits."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dia_plugins.calibration.alignment import Alignment, align
from dia_plugins.calibration.mass_error import MassError, fit_errors
from dia_plugins.calibration.tuning import FIRST_TOLERANCE_PPM, MS1_REACH_PPM, SAME_ERROR_PPM
from dia_plugins.chemistry.masses import ISOTOPE_DA
from dia_plugins.data.arrays import MAD_TO_SD, Floats, Ints, Records
from dia_plugins.data.compiled import finite_median
from dia_plugins.data.scans import MS1
from dia_plugins.scoring.qvalues import competition_q_values
from dia_plugins.search import tuning
from dia_plugins.search.hits import MeasuredHits
from dia_plugins.search.library import Library, are_decoys
from dia_plugins.search.settings import SearchSettings
from dia_plugins.search.window import (
    ANY_TIME,
    Instrument,
    RtCalibration,
    SearchedRun,
    nearest_scans,
)


class RunCalibration(NamedTuple):
    """None and NaN stand for what too few precursors were found to show."""

    precursors: int
    fragments: MassError | None
    ms1: MassError | None
    has_ms1: bool
    fwhm_s: float


class RunTimes(NamedTuple):
    """How the runs' times relate to each other, and to a library's retention."""

    alignment: Alignment
    common: RtCalibration

    def spread_s(self, run: int) -> float:
        """How far a peak strays from its common time. A run that is not aligned may be shifted."""
        if np.isfinite(spread_min := self.alignment.spread_min[run]):
            return float(60 * spread_min * self.alignment.allowance[run])
        shift_s = np.fmax(60 * self.alignment.usual_shift_min, tuning.UNKNOWN_SHIFT_S)
        return float(shift_s) if len(self.alignment.anchors) > 1 else 0.0

    def of_run(self, run: int, fwhm_s: float) -> RtCalibration:
        times_s, retention, spread = self.common
        per_s = np.ptp(retention) / max(float(np.ptp(times_s)), 1)
        spread = np.hypot(spread, per_s * np.hypot(self.spread_s(run), fwhm_s / 2))
        return RtCalibration(
            self.alignment.run_times_s(run, times_s), retention, max(float(spread), 1e-9)
        )


def first_instrument(settings: SearchSettings) -> Instrument:
    """For the first search. Abundant peptides are found even with a wide tolerance and no MS1."""
    tolerance_ppm = max(FIRST_TOLERANCE_PPM, settings.mass_tolerance_ppm or 0)
    return Instrument(MassError(tolerance_ppm), None, settings.peak_fwhm_s or tuning.USUAL_FWHM_S)


def confident_hits(measured: MeasuredHits) -> MeasuredHits:
    """The targets that pass a loose FDR or beat every decoy, each once, with the best first."""
    order = _best_of_each(measured.hits)
    is_decoy, match = are_decoys(measured.hits["number"][order]), measured.hits["score"][order]
    q = competition_q_values(match, is_decoy) if len(order) else match
    is_confident = ((q <= tuning.CONFIDENT_Q) | (is_decoy.cumsum() == 0)) & ~is_decoy & (match > 0)
    return measured.take(order[is_confident])


def ms1_errors(mz: float, charge: int, peaks_mz: Floats, time_s: float) -> Floats:
    """Rows of m/z, time and error, for the peaks near a precursor that have a next isotope."""
    error_ppm = 1e6 * (peaks_mz / mz - 1)
    error_ppm = error_ppm[abs(error_ppm) <= MS1_REACH_PPM]
    next_mz = mz * (1 + 1e-6 * error_ppm) + ISOTOPE_DA / charge
    gaps_ppm = 1e6 * abs(peaks_mz / next_mz[:, None] - 1).min(1, initial=1)
    return np.column_stack(np.broadcast_arrays(mz, time_s, error_ppm[gaps_ppm <= SAME_ERROR_PPM]))


def _best_of_each(hits: Records) -> Ints:
    """The row of each precursor's best hit, with the best of those first."""
    order = np.argsort(-hits["score"], kind="stable")
    return order[np.sort(np.unique(hits["number"][order], return_index=True)[1])]


def calibrate_run(run: SearchedRun, confident: MeasuredHits) -> RunCalibration:
    seen, times_s = confident.seen, confident.hits["time_s"]
    rows = np.column_stack((seen.ions["mz"], times_s[seen.owner], confident.error_ppm))
    by_precursor = np.split(rows, seen.first_ion[1:])[: min(len(seen), tuning.FOR_MASSES)]
    fragments = fit_errors([own[np.isfinite(own[:, 2])] for own in by_precursor])
    ms1_s, of_ms1 = run.times_s(MS1), []
    for n, scan in enumerate(nearest_scans(ms1_s, times_s[: tuning.FOR_MASSES * bool(len(ms1_s))])):
        peaks_mz = run.read(MS1, scan, scan + 1).mz
        precursor = seen.precursor_mz[n], seen.peptides.charge[n]
        of_ms1.append(ms1_errors(*precursor, peaks_mz, times_s[n]))
    widths_s = confident.fwhm_s[np.isfinite(confident.fwhm_s)][: tuning.FOR_WIDTH]
    fwhm_s = float(np.median(widths_s)) if len(widths_s) >= tuning.MIN_FOR_WIDTH else np.nan
    return RunCalibration(len(seen), fragments, fit_errors(of_ms1), bool(len(ms1_s)), fwhm_s)


def instruments(runs: Sequence[RunCalibration], settings: SearchSettings) -> list[Instrument]:
    """A run that shows too little, such as a blank, is taken to be like the others."""

    def completed(errors: Sequence[MassError | None]) -> Iterable[MassError]:
        known = [(one.median_ppm, one.tolerance_ppm) for one in errors if one]
        offset_ppm, tolerance_ppm = (
            np.median(known, 0) if known else (0, tuning.USUAL_TOLERANCE_PPM)
        )
        tolerance_ppm += 2 * np.std([offset for offset, _ in known] or [0])
        usual = MassError(tolerance_ppm, 0, float(offset_ppm), np.array([offset_ppm], float))
        for error in (one or usual for one in errors):
            chosen_ppm = settings.mass_tolerance_ppm or max(
                error.tolerance_ppm, tuning.MIN_TOLERANCE_PPM
            )
            yield error._replace(tolerance_ppm=float(chosen_ppm))

    widths_s = np.array([one.fwhm_s for one in runs])
    usual_s = np.nan_to_num(finite_median(widths_s), nan=tuning.USUAL_FWHM_S)
    widths_s = np.nan_to_num(widths_s, nan=usual_s)
    levels = completed([one.fragments for one in runs]), completed([one.ms1 for one in runs])
    return [
        Instrument(fragments, ms1 if one.has_ms1 else None, settings.peak_fwhm_s or fwhm_s)
        for one, fragments, ms1, fwhm_s in zip(runs, *levels, widths_s.tolist(), strict=True)
    ]


def align_runs(confident: Sequence[Records], fwhm_s: float) -> Alignment:
    """By the precursors that most runs show. `confident` has each run's hits, and is read twice."""
    numbers: Ints = np.zeros(0, np.int64)
    counts: Records = np.zeros(0)
    for own in confident:
        numbers, which = np.unique(np.append(numbers, own["number"]), return_inverse=True)
        counts = np.bincount(which, np.append(counts, np.ones(len(own))))
    lot = np.random.default_rng(0).random(len(counts))  # numbers rise with the mass
    anchors = numbers[np.argsort(-counts - lot)[: tuning.MAX_ANCHORS]]
    apexes_min = np.full((len(anchors), len(confident)), np.nan)
    for run, own in enumerate(confident):
        _, anchor, row = np.intersect1d(anchors, own["number"], return_indices=True)
        apexes_min[anchor, run] = own["time_s"][row] / 60
    return align(apexes_min).without_false_maps(fwhm_s / 60)


class BestHits(NamedTuple):
    """The best hit of each of a study's surest precursors, at its common time."""

    hits: Records
    seen: Library

    def with_run(self, other: "BestHits", most: int) -> "BestHits":
        hits = np.append(self.hits, other.hits)
        rows = _best_of_each(hits)[:most]
        return BestHits(hits[rows], Library.joined([self.seen, other.seen]).take(rows))

    def examples(self) -> Library:
        return replace(self.seen, retention=self.hits["time_s"].copy())


def rt_calibration(times_s: Floats, retention: Floats) -> RtCalibration:
    """Lowess of retention on time, made to rise, and straight beyond its ends.

    The other way round, a short stretch of a gradient would predict its middle for every peptide.
    """
    from statsmodels.nonparametric.smoothers_lowess import lowess

    is_known = np.isfinite(retention)
    times_s, retention, count = times_s[is_known], retention[is_known], is_known.sum()
    if count < tuning.MIN_FOR_TIMES or not np.ptp(times_s) or not np.ptp(retention):
        return ANY_TIME
    knots_s, share = (
        np.linspace(times_s.min(), times_s.max(), tuning.KNOTS),
        tuning.POINTS_PER_FIT / count,
    )
    jitter_s = np.linspace(0, 1e-3, count)  # lowess fails where all its points share a time
    delta_s = knots_s[1] - knots_s[0]
    curve = lowess(retention, times_s + jitter_s, float(np.clip(share, 0.05, 1)), delta=delta_s)
    level = np.interp(knots_s, *curve.T)
    level = (np.maximum.accumulate(level) + np.minimum.accumulate(level[::-1])[::-1]) / 2
    errors = retention - np.interp(times_s, knots_s, level)
    spread = MAD_TO_SD * np.median(abs(errors)) * (1 + 5 / count)
    extended = [np.r_[2 * own[0] - own[-1], own, 2 * own[-1] - own[0]] for own in (knots_s, level)]
    return RtCalibration(extended[0], extended[1], float(spread))
