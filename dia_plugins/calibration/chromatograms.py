"""What the whole study says about peak widths, retention times and mass errors."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dia_plugins.calibration import tuning
from dia_plugins.calibration.alignment import Alignment, Clock, align, fit_maps, map_time
from dia_plugins.calibration.mass_error import fit_errors
from dia_plugins.data.arrays import MAD_TO_SD, Bools, Floats, Records, finite_medians
from dia_plugins.data.blocks import Analyte
from dia_plugins.data.compiled import compiled, finite_median, inlined, median_of_finite
from dia_plugins.data.tables import declare
from dia_plugins.peaks.observations import MassLimits

# The error at the apex of a confident peak, in one transition
MASS_ERROR = declare(analyte=np.int64, run=np.int64, mz=float, error_ppm=float)
_CURVE_MZ = np.linspace(200, 1600, 15)


class Anchors(NamedTuple):
    """The confident peaks of some analytes."""

    apex_min: Floats  # (analyte, run) NaN where there is none
    fwhm_min: Floats  # (analyte,) the median of its peaks
    predicted_min: Floats  # (analyte,)
    explicit_min: Floats  # (analyte,)
    mass_errors: Records  # of MASS_ERROR


@dataclass(frozen=True)
class Calibration:
    alignment: Alignment
    prediction: Alignment  # from predicted times to the common scale, as its only run
    fwhm_min: float  # NaN without confident peaks
    mass: MassLimits
    mass_curves: Floats  # (run, m/z) the error in ppm at _CURVE_MZ, which scoring allows for
    # These only help to pick peaks
    explicit_error_min: tuple[float, float] = (0.0, np.nan)  # the median and SD of such times
    is_spiked: Bools | None = None  # (run,) a calibration standard or a QC, which has the analytes

    @cached_property
    def arrays(self) -> "Calibrated":
        alignment, prediction = self.alignment, self.prediction
        is_trusted = prediction.anchors[0] >= tuning.MIN_PREDICTIONS
        offset_ppm, tolerance_ppm, cutoff_ppm = self.mass
        return Calibrated(
            knots_min=alignment.knots_min.copy(),
            run_knots_min=alignment.run_knots_min.copy(),
            spread_min=alignment.spread_min.copy(),
            allowance=alignment.allowance,
            usual_shift_min=float(alignment.usual_shift_min),
            predicted_knots_min=np.array([prediction.knots_min, prediction.run_knots_min[0]]),
            prediction_spread_min=float(prediction.spread_min[0]),
            trusts_predictions=bool(is_trusted),
            fwhm_min=float(self.fwhm_min),
            mass=MassLimits(offset_ppm.copy(), float(tolerance_ppm), float(cutoff_ppm)),
            mass_curves=self.mass_curves.copy(),
            explicit_shift_min=float(self.explicit_error_min[0]),
            explicit_spread_min=float(self.explicit_error_min[1]),
            is_spiked=np.zeros(len(offset_ppm), bool)
            | (False if self.is_spiked is None else self.is_spiked),
        )


class Calibrated(NamedTuple):
    """A Calibration as compiled code takes it, always in the same types."""

    knots_min: Floats
    run_knots_min: Floats
    spread_min: Floats
    allowance: Floats
    usual_shift_min: float
    predicted_knots_min: Floats  # (2, knot) as predicted, and on the common scale
    prediction_spread_min: float
    trusts_predictions: bool
    fwhm_min: float
    mass: MassLimits
    mass_curves: Floats
    explicit_shift_min: float
    explicit_spread_min: float
    is_spiked: Bools


@compiled
def fwhm_for(calibration: Calibrated, traces: Analyte) -> float:
    """The study's peak width, else a guess from the input's boundaries or the sampling."""
    if np.isfinite(calibration.fwhm_min):
        return calibration.fwhm_min
    guess = median_of_finite((traces.end_min - traces.start_min).ravel()) / tuning.WIDTH_PER_FWHM
    longest = median_of_finite(traces.step_min * traces.points) / 8
    return min(guess, longest) if guess > 0 else 5 * median_of_finite(traces.step_min.copy())


@compiled
def clock_for(calibration: Calibrated, traces: Analyte, fwhm_min: float) -> Clock:
    """With spreads that are wider where anchors are few.

    Before the calibration a run may be shifted by any amount. One that could not be aligned,
    such as a blank, is taken to be shifted as much as the others are.
    """
    if traces.runs[0] < 0 or traces.runs[-1] >= len(calibration.spread_min):
        raise IndexError("the analyte has a run that the study lacks")
    share = 1 / 4 if np.isnan(calibration.fwhm_min) else 1 / 16
    spread_min = np.empty(len(traces.runs))
    for n, run in enumerate(traces.runs):
        own_min = np.hypot(calibration.spread_min[run], fwhm_min / 4) * calibration.allowance[run]
        shift_min = np.hypot(calibration.usual_shift_min, fwhm_min / 2)
        unaligned_min = np.fmin(traces.step_min[n] * traces.points[n] * share, shift_min)
        spread_min[n] = unaligned_min if np.isnan(own_min) else own_min
    return Clock(
        runs=traces.runs,
        first_min=traces.first_min,
        step_min=traces.step_min,
        points=traces.points,
        spread_min=spread_min,
        knots_min=calibration.knots_min,
        run_knots_min=calibration.run_knots_min,
        explicit_min=traces.explicit_min,
        explicit_window_min=traces.explicit_window_min,
    )


@inlined
def predicted_time(
    calibration: Calibrated, predicted_min: float, fwhm_min: float
) -> tuple[float, float]:
    """On the common scale, and its spread; NaN if it cannot be trusted."""
    if np.isnan(predicted_min) or not calibration.trusts_predictions:
        return np.nan, np.nan
    knots_min, spread_min = calibration.predicted_knots_min, calibration.prediction_spread_min
    return map_time(predicted_min, knots_min[0], knots_min[1]), np.hypot(spread_min, fwhm_min) / 2


@inlined
def explicit_time(
    calibration: Calibrated, explicit_min: float, fwhm_min: float
) -> tuple[float, float]:
    """On the common scale, and its spread, by how right the study's explicit times prove."""
    if np.isnan(calibration.explicit_spread_min):
        return explicit_min, tuning.UNTRIED_EXPLICIT_FWHM * fwhm_min
    spread_min = np.hypot(calibration.explicit_spread_min, fwhm_min / 4)
    return explicit_min + calibration.explicit_shift_min, spread_min


@compiled
def mass_limits_for(calibration: Calibrated, traces: Analyte) -> MassLimits:
    mass = calibration.mass
    return MassLimits(mass.offset_ppm[traces.runs], mass.tolerance_ppm, mass.cutoff_ppm)


@compiled
def mass_bias_ppm(calibration: Calibrated, traces: Analyte, label: int) -> Floats:
    """(run, transition) the error that a true fragment is expected to have."""
    errors_ppm = np.empty((len(traces.runs), len(traces.ions)))
    for n, run in enumerate(traces.runs):
        for j, mz in enumerate(traces.product_mz[label]):
            inside_mz = min(max(mz, _CURVE_MZ[0]), _CURVE_MZ[-1])
            on_curve_ppm = map_time(inside_mz, _CURVE_MZ, calibration.mass_curves[run])
            errors_ppm[n, j] = calibration.mass.offset_ppm[run] if np.isnan(mz) else on_curve_ppm
    return errors_ppm


def uncalibrated(run_count: int) -> Calibration:
    """What the calibration starts from: any shift in time, and any mass error, may be normal."""
    nothing = np.zeros((0, run_count))
    any_mass = MassLimits(np.zeros(run_count), 1e9, 2e9)
    return Calibration(
        align(nothing),
        align(np.zeros((0, 1))),
        np.nan,
        any_mass,
        np.zeros((run_count, len(_CURVE_MZ))),
    )


def calibrate(
    anchors: Anchors,
    recalibrate_masses: bool,
    tolerance_ppm: float | None,
    cutoff_ppm: float | None,
) -> Calibration:
    """Limits that are None come from the data: about three and six standard deviations."""
    run_count, fwhm_min = anchors.apex_min.shape[1], finite_median(anchors.fwhm_min)
    alignment = align(anchors.apex_min).without_false_maps(fwhm_min)
    by_run = alignment.to_common(np.arange(run_count), anchors.apex_min.T.copy())
    common_min = finite_medians(by_run.T)
    known = np.isfinite(anchors.predicted_min) & np.isfinite(common_min)
    offsets, curves, scatter_ppm = _fit_mass_errors(
        anchors.mass_errors, run_count, recalibrate_masses
    )
    if tolerance_ppm is None:
        learned = max(4.5 * scatter_ppm, tuning.MIN_TOLERANCE_PPM)
        tolerance_ppm = tuning.PUBLISHED_TOLERANCE_PPM if np.isnan(scatter_ppm) else learned
    return Calibration(
        alignment,
        fit_maps(anchors.predicted_min[known], common_min[known, None]),
        fwhm_min,
        MassLimits(offsets, tolerance_ppm, cutoff_ppm or 2 * tolerance_ppm),
        curves,
        _median_and_sd(common_min - anchors.explicit_min),
    )


def _median_and_sd(errors_min: Floats) -> tuple[float, float]:
    if np.isfinite(errors_min).sum() < tuning.MIN_PREDICTIONS:
        return 0.0, np.nan
    middle_min = finite_median(errors_min)
    return middle_min, MAD_TO_SD * finite_median(abs(errors_min - middle_min))


def _fit_mass_errors(
    found: Records, run_count: int, recalibrate: bool
) -> tuple[Floats, Floats, float]:
    """Each run's median error, its error at _CURVE_MZ, and the median error that is left."""
    known = found[np.isfinite(found["error_ppm"])]
    runs, errors_ppm = known["run"], known["error_ppm"]
    offsets, curves = np.zeros(run_count), np.zeros((run_count, len(_CURVE_MZ)))
    counts = np.bincount(runs, minlength=run_count)
    by_run = np.split(known[np.argsort(runs, kind="stable")], counts.cumsum())
    for run in np.flatnonzero(counts >= tuning.MIN_MASS_PEAKS) if recalibrate else ():
        offsets[run] = curves[run] = np.median(by_run[run]["error_ppm"])
        own = by_run[run][np.isfinite(by_run[run]["mz"])]
        rows = np.column_stack([own["mz"], np.zeros(len(own)), own["error_ppm"]])
        if curve := fit_errors(np.split(rows, 1 + np.flatnonzero(np.diff(own["analyte"])))):
            curves[run] = curve.ppm_at(_CURVE_MZ, 0.0)
    left_ppm = abs(errors_ppm - offsets[runs])
    return (
        offsets,
        curves,
        finite_median(left_ppm) if len(runs) >= tuning.MIN_MASS_PEAKS else np.nan,
    )
