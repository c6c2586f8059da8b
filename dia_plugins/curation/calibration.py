"""What the whole study says about peak widths, retention times and mass errors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Floats, Ints, finite_median
from dia_plugins.curation.alignment import Alignment, align, fit_maps
from dia_plugins.curation.settings import CurationSettings
from dia_plugins.curation.subscores import MassLimits
from dia_plugins.traces import Traces

_WIDTH_PER_FWHM = 2.5
_MIN_PREDICTIONS = 10
_MIN_MASS_PEAKS = 20
_PUBLISHED_TOLERANCE_PPM = 10.0
_LEAST_TOLERANCE_PPM = 5.0


class Anchors(NamedTuple):
    """The confident peaks of one analyte; possibly none."""

    runs: Ints
    apex_min: Floats
    fwhm_min: Floats
    mass_errors_ppm: Floats  # (peak, transition) signed, at the apex; NaN if unknown
    predicted_min: float


@dataclass(frozen=True)
class Calibration:
    alignment: Alignment
    prediction: Alignment  # from predicted times to the common scale, as its only run
    fwhm_min: float  # NaN without confident peaks
    mass: MassLimits

    def fwhm_for(self, traces: Traces) -> float:
        """The study's peak width, else a guess from the input's boundaries or the sampling."""
        if np.isfinite(self.fwhm_min):
            return self.fwhm_min
        guess = finite_median(traces.end_min - traces.start_min) / _WIDTH_PER_FWHM
        longest = finite_median(traces.step_min * traces.points) / 8
        return min(guess, longest) if guess > 0 else 5 * finite_median(traces.step_min)

    def spread_min(self, traces: Traces, fwhm_min: float) -> Floats:
        """How far a true peak strays from its aligned time; wider where anchors are few.

        Before the survey a run may be shifted by any amount. One that the survey could not align
        is taken to be roughly in step with the others.
        """
        runs, share = traces.runs, 1 / 4 if np.isnan(self.fwhm_min) else 1 / 16
        spread = np.hypot(self.alignment.spread_min[runs], fwhm_min / 4)
        spread *= 1 + 5 / np.maximum(self.alignment.anchors[runs], 1)
        return np.where(np.isnan(spread), traces.step_min * traces.points * share, spread)

    def predict(self, predicted_min: float, fwhm_min: float) -> tuple[float, float]:
        """A predicted time on the common scale, and its spread; NaN if it cannot be trusted."""
        if np.isnan(predicted_min) or self.prediction.anchors[0] < _MIN_PREDICTIONS:
            return np.nan, np.nan
        time_min = self.prediction.to_runs(np.zeros(1, np.int64), predicted_min)[0]
        return float(time_min), float(np.hypot(self.prediction.spread_min[0], fwhm_min)) / 2

    def mass_for(self, runs: Ints) -> MassLimits:
        return self.mass._replace(offset_ppm=self.mass.offset_ppm[runs])


def uncalibrated(run_count: int) -> Calibration:
    """What the survey starts from: any shift in time, and any mass error, may be normal."""
    nothing = np.zeros((0, run_count))
    any_mass = MassLimits(np.zeros(run_count), 1e9, 2e9)
    return Calibration(align(nothing), align(np.zeros((0, 1))), np.nan, any_mass)


def calibrate(
    anchors: Sequence[Anchors], run_count: int, settings: CurationSettings
) -> Calibration:
    anchors = [one for one in anchors if len(one.runs)]
    apexes = np.full((len(anchors), run_count), np.nan)
    for row, one in zip(apexes, anchors, strict=True):
        row[one.runs] = one.apex_min
    alignment = align(apexes)
    common = [np.median(alignment.to_common(a.runs, a.apex_min[:, None].copy())) for a in anchors]
    predicted = np.array([one.predicted_min for one in anchors])
    known = np.isfinite(predicted)
    return Calibration(
        alignment,
        fit_maps(predicted[known], np.array(common)[known, None]),
        finite_median(np.array([finite_median(one.fwhm_min) for one in anchors])),
        _mass_limits(anchors, run_count, settings),
    )


def _mass_limits(anchors: list[Anchors], run_count: int, settings: CurationSettings) -> MassLimits:
    """Each run's median error, and a tolerance of about three standard deviations round it."""
    runs = np.concatenate([[], *(a.runs.repeat(a.mass_errors_ppm.shape[1]) for a in anchors)])
    errors = np.concatenate([[], *(a.mass_errors_ppm.ravel() for a in anchors)])
    runs, errors = runs[np.isfinite(errors)].astype(int), errors[np.isfinite(errors)]
    offsets = np.zeros(run_count)
    if settings.recalibrate_masses:
        for run in np.flatnonzero(np.bincount(runs) >= _MIN_MASS_PEAKS):
            offsets[run] = np.median(errors[runs == run])
    tolerance = settings.mass_tolerance_ppm
    if tolerance is None:
        tolerance = _PUBLISHED_TOLERANCE_PPM
        if len(errors) >= _MIN_MASS_PEAKS:
            tolerance = max(
                4.5 * float(np.median(abs(errors - offsets[runs]))), _LEAST_TOLERANCE_PPM
            )
    return MassLimits(offsets, tolerance, settings.mass_cutoff_ppm or 2 * tolerance)
