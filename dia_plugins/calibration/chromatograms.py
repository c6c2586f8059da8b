"""What the whole study says about peak widths, retention times and mass errors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dia_plugins.calibration import tuning
from dia_plugins.calibration.alignment import Alignment, Clock, align, fit_maps
from dia_plugins.data.arrays import MAD_TO_SD, Bools, Floats, Ints
from dia_plugins.data.compiled import compiled, dot, finite_median
from dia_plugins.data.traces import Traces
from dia_plugins.peaks.observations import MassLimits


class Anchors(NamedTuple):
    """The confident peaks of one analyte; possibly none."""

    runs: Ints
    apex_min: Floats
    fwhm_min: Floats
    mass_errors_ppm: Floats  # (peak, transition) signed, at the apex; NaN if unknown
    product_mz: Floats  # (transition,) of those
    predicted_min: float
    explicit_min: float


@dataclass(frozen=True)
class Calibration:
    alignment: Alignment
    prediction: Alignment  # from predicted times to the common scale, as its only run
    fwhm_min: float  # NaN without confident peaks
    mass: MassLimits
    mass_curves: Floats  # (run, 3) the error beyond the offset, as a quadratic in m/z
    # These only help to pick peaks
    explicit_error_min: tuple[float, float] = (0.0, np.nan)  # the median and SD of such times
    is_spiked: Bools | None = None  # (run,) a calibration standard or a QC, which has the analytes

    def fwhm_for(self, traces: Traces) -> float:
        """The study's peak width, else a guess from the input's boundaries or the sampling."""
        if math.isfinite(self.fwhm_min):
            return self.fwhm_min
        guess = finite_median(traces.end_min - traces.start_min) / tuning.WIDTH_PER_FWHM
        longest = finite_median(traces.step_min * traces.points) / 8
        return min(guess, longest) if guess > 0 else 5 * finite_median(traces.step_min)

    def clock_for(self, traces: Traces, fwhm_min: float) -> Clock:
        """With spreads that are wider where anchors are few.

        Before the calibration a run may be shifted by any amount. One that could not be aligned,
        such as a blank, is taken to be shifted as much as the others are.
        """
        alignment, share = self.alignment, 1 / 4 if math.isnan(self.fwhm_min) else 1 / 16
        spread_min = np.hypot(alignment.spread_min, fwhm_min / 4) * alignment.allowance
        spread_min = spread_min.take(traces.runs)
        if np.count_nonzero(is_unaligned := np.isnan(spread_min)):
            shift_min = np.hypot(alignment.usual_shift_min, fwhm_min / 2)
            unaligned_min = np.fmin(traces.step_min * traces.points * share, shift_min)
            spread_min = np.where(is_unaligned, unaligned_min, spread_min)
        return Clock(
            *(traces.first_min, traces.step_min, traces.points, spread_min),
            *(alignment.knots_min, alignment.run_knots_min.take(traces.runs, 0)),
            *(float(traces.explicit_min), float(traces.explicit_window_min)),
        )

    def predict(self, predicted_min: float, fwhm_min: float) -> tuple[float, float]:
        """A predicted time on the common scale, and its spread; NaN if it cannot be trusted."""
        if math.isnan(predicted_min) or self.prediction.anchors[0] < tuning.MIN_PREDICTIONS:
            return np.nan, np.nan
        time_min = self.prediction.to_runs(np.zeros(1, np.int64), predicted_min)[0]
        return float(time_min), float(np.hypot(self.prediction.spread_min[0], fwhm_min)) / 2

    def explicit_time(self, explicit_min: float, fwhm_min: float) -> tuple[float, float]:
        """On the common scale, and its spread, by how right the study's explicit times prove."""
        shift_min, spread_min = self.explicit_error_min
        if math.isnan(spread_min):
            return float(explicit_min), tuning.UNTRIED_EXPLICIT_FWHM * fwhm_min
        return explicit_min + shift_min, math.hypot(spread_min, fwhm_min / 4)

    def spiked(self, runs: Ints) -> Bools:
        return np.zeros(len(runs), bool) if self.is_spiked is None else self.is_spiked[runs]

    def mass_for(self, runs: Ints) -> MassLimits:
        return MassLimits(self.mass.offset_ppm[runs], self.mass.tolerance_ppm, self.mass.cutoff_ppm)

    def mass_bias_ppm(self, traces: Traces) -> Floats:
        """(run, label, transition) the error that a true fragment is expected to have."""
        bias_ppm = _on_curves(
            self.mass_curves, self.mass.offset_ppm, traces.runs, traces.product_mz.ravel()
        )
        return bias_ppm.reshape(traces.measured.shape)


def uncalibrated(run_count: int) -> Calibration:
    """What the calibration starts from: any shift in time, and any mass error, may be normal."""
    nothing = np.zeros((0, run_count))
    any_mass = MassLimits(np.zeros(run_count), 1e9, 2e9)
    return Calibration(
        align(nothing), align(np.zeros((0, 1))), np.nan, any_mass, np.zeros((run_count, 3))
    )


def calibrate(
    anchors: Sequence[Anchors],
    run_count: int,
    recalibrate_masses: bool,
    tolerance_ppm: float | None,
    cutoff_ppm: float | None,
) -> Calibration:
    """Limits that are None come from the data: about three and six standard deviations."""
    anchors = [one for one in anchors if len(one.runs)]
    apexes = np.full((len(anchors), run_count), np.nan)
    for row, one in zip(apexes, anchors, strict=True):
        row[one.runs] = one.apex_min
    fwhm_min = finite_median(np.array([finite_median(one.fwhm_min) for one in anchors]))
    alignment = align(apexes).without_false_maps(fwhm_min)
    common = [np.median(alignment.to_common(a.runs, a.apex_min[:, None].copy())) for a in anchors]
    predicted = np.array([one.predicted_min for one in anchors])
    known = np.isfinite(predicted)
    offsets, curves, scatter_ppm = _fit_mass_errors(anchors, run_count, recalibrate_masses)
    if tolerance_ppm is None:
        learned = max(4.5 * scatter_ppm, tuning.MIN_TOLERANCE_PPM)
        tolerance_ppm = tuning.PUBLISHED_TOLERANCE_PPM if np.isnan(scatter_ppm) else learned
    return Calibration(
        alignment,
        fit_maps(predicted[known], np.array(common)[known, None]),
        fwhm_min,
        MassLimits(offsets, tolerance_ppm, cutoff_ppm or 2 * tolerance_ppm),
        curves,
        _median_and_sd(np.array(common) - [one.explicit_min for one in anchors]),
    )


def _median_and_sd(errors_min: Floats) -> tuple[float, float]:
    if np.isfinite(errors_min).sum() < tuning.MIN_PREDICTIONS:
        return 0.0, np.nan
    middle_min = finite_median(errors_min)
    return middle_min, MAD_TO_SD * finite_median(abs(errors_min - middle_min))


def _fit_mass_errors(
    anchors: list[Anchors], run_count: int, recalibrate: bool
) -> tuple[Floats, Floats, float]:
    """Each run's median error, its curve about that, and the median error that is left."""
    runs = np.concatenate([[], *(a.runs.repeat(len(a.product_mz)) for a in anchors)])
    mz = np.concatenate([[], *(np.tile(a.product_mz, len(a.runs)) for a in anchors)])
    errors = np.concatenate([[], *(a.mass_errors_ppm.ravel() for a in anchors)])
    known = np.isfinite(errors)
    runs, mz, errors = runs[known].astype(int), mz[known], errors[known]
    offsets, curves = np.zeros(run_count), np.zeros((run_count, 3))
    counts = np.bincount(runs, minlength=run_count)
    by_run = np.split(np.argsort(runs, kind="stable"), counts.cumsum())
    for run in np.flatnonzero(counts >= tuning.MIN_MASS_PEAKS) if recalibrate else ():
        own = by_run[run]
        offsets[run] = np.median(errors[own])
        curves[run] = _mass_curve(mz[own], errors[own] - offsets[run])
    enough = len(errors) >= tuning.MIN_MASS_PEAKS
    return offsets, curves, float(np.median(abs(errors - offsets[runs]))) if enough else np.nan


def _mass_curve(mz: Floats, errors_ppm: Floats) -> Floats:
    """A quadratic, refitted on the better 70% and kept only if it lowers that percentile."""
    if len(mz) < tuning.MIN_CURVE_PEAKS or np.isnan(mz).any():
        return np.zeros(3)
    powers, good = _powers(mz), np.ones(len(mz), bool)
    for _ in range(2):
        curve = np.linalg.lstsq(powers[good], errors_ppm[good], rcond=None)[0]
        left = abs(errors_ppm - powers @ curve)
        good = left <= np.percentile(left, 70)
    return curve * (np.percentile(left, 70) < np.percentile(abs(errors_ppm), 70))


@compiled
def _on_curves(curves: Floats, offsets_ppm: Floats, runs: Ints, mz: Floats) -> Floats:
    """(run, m/z) the error in ppm."""
    powers, errors_ppm = _powers(mz), np.empty((len(runs), len(mz)))
    for n, run in enumerate(runs):
        for j in range(len(mz)):
            errors_ppm[n, j] = dot(curves[run], powers[j]) + offsets_ppm[run]
    return errors_ppm


@compiled
def _powers(mz: Floats) -> Floats:
    """(m/z, 3) of m/z about 800, held level outside the usual range of fragments."""
    powers = np.empty((len(mz), 3))
    for j in range(len(mz)):
        x = 0.0 if np.isnan(mz[j]) else (min(max(mz[j], 200.0), 1600.0) - 800) / 1000
        powers[j, 0], powers[j, 1], powers[j, 2] = 1, x, x * x
    return powers
