"""Non-linear retention-time alignment from confident peaks."""

from dataclasses import dataclass

import numpy as np

from dia_plugins.arrays import Floats, Ints
from dia_plugins.compiled import compiled

_MIN_ANCHORS = 3  # with fewer, a wrong peak could not be told from a shift
_ANCHORS_PER_KNOT = 4
_MAX_KNOTS = 40
_PENALTIES = (1e4, 100.0, 10.0, 1.0, 0.1)
_MAD_TO_SD = 1.4826


@dataclass(frozen=True)
class Alignment:
    """Rising piecewise-linear maps between a common time scale and each run's own."""

    knots_min: Floats  # (knot,) on the common scale
    run_knots_min: Floats  # (run, knot)
    spread_min: Floats  # (run,) error on peaks that were left out; NaN if the run is not aligned
    anchors: Ints  # (run,) peaks that the map rests on

    def to_common(self, runs: Ints, times_min: Floats) -> Floats:
        """Map (run, n) times."""
        return _map(times_min, self.run_knots_min[runs], np.tile(self.knots_min, (len(runs), 1)))

    def to_runs(self, runs: Ints, time_min: float) -> Floats:
        """Where one common time lies in each run."""
        times, knots = np.full((len(runs), 1), time_min), np.tile(self.knots_min, (len(runs), 1))
        return _map(times, knots, self.run_knots_min[runs])[:, 0]


def align(apexes_min: Floats) -> Alignment:
    """Align the runs of an (analyte, run) table that is NaN where no peak is confident."""
    apexes_min = apexes_min[np.isfinite(apexes_min).sum(1) >= 2]
    shifts = np.zeros(apexes_min.shape)
    for _ in range(3):  # the common scale improves with the maps, where runs lack some peaks
        common = np.nanmedian(apexes_min - shifts, 1) if len(apexes_min) else np.zeros(0)
        alignment = fit_maps(common, apexes_min)
        curves = alignment.run_knots_min - alignment.knots_min
        shifts = _basis(common, alignment.knots_min) @ curves.T
    return alignment


def fit_maps(common_min: Floats, times_min: Floats) -> Alignment:
    """Fit each column of (analyte, run) times as the common time plus a smooth shift."""
    knots = _knots(common_min)
    basis, runs = _basis(common_min, knots), times_min.shape[1]
    run_knots, spread = np.tile(knots, (runs, 1)), np.full(runs, np.nan)
    known = np.isfinite(times_min)
    for run in np.flatnonzero(known.sum(0) >= _MIN_ANCHORS):
        rows = known[:, run]
        curve, spread[run] = _robust_curve(basis[rows], times_min[rows, run] - common_min[rows])
        rise = 0.05 * knots  # the least slope, so that the map has an inverse
        run_knots[run] = np.maximum.accumulate(knots + curve - rise) + rise
    return Alignment(knots, run_knots, spread, known.sum(0))


def _knots(common_min: Floats) -> Floats:
    count = np.clip(len(common_min) // _ANCHORS_PER_KNOT, 2, _MAX_KNOTS)
    if len(common_min) == 0 or np.ptp(common_min) < 1e-6:
        return np.array([0.0, 1.0])
    return np.linspace(common_min.min(), common_min.max(), count)


def _basis(times_min: Floats, knots_min: Floats) -> Floats:
    """(time, knot) weights of linear interpolation."""
    return np.stack([np.interp(times_min, knots_min, one) for one in np.eye(len(knots_min))], 1)


def _robust_curve(basis: Floats, shifts_min: Floats) -> tuple[Floats, float]:
    """A penalised spline's values at the knots, and its leave-one-out error.

    Penalising the slope lets few anchors give a constant shift. Starting stiff and down-weighting
    outliers as it goes keeps the curve from bending to wrong peaks.
    """
    slopes = np.diff(np.eye(basis.shape[1]), axis=0)
    roughness = slopes.T @ slopes
    errors = shifts_min - np.median(shifts_min)
    fits = []
    for penalty in _PENALTIES:
        for _ in range(2):
            scale = max(_MAD_TO_SD * float(np.median(abs(errors))), 1e-3)
            weights = 1 / (1 + (errors / (2.5 * scale)) ** 2)
            weighted = basis.T * weights
            solver = np.linalg.inv(weighted @ basis + penalty * roughness) @ weighted
            curve, leverage = solver @ shifts_min, (basis * solver.T).sum(1)
            errors = (shifts_min - basis @ curve) / np.maximum(1 - leverage, 0.05)
        fits.append((float(np.log(errors**2 + 1e-4).mean()), curve, errors))
    _, curve, errors = min(fits, key=lambda fit: fit[0])
    return curve, _MAD_TO_SD * float(np.median(abs(errors)))


@compiled
def closeness(distance_min: float, spread_min: float) -> float:
    """1 at no distance and a half at four spreads. The tails are heavy, as retention errors are."""
    return 1 / (1 + (distance_min / (4 * spread_min)) ** 2)


@compiled
def _map(times: Floats, source: Floats, target: Floats) -> Floats:
    """Interpolate row by row; beyond the ends, keep the shift of the nearest knot."""
    out = np.empty(times.shape)
    for run in range(times.shape[0]):
        x, y = source[run], target[run]
        for n in range(times.shape[1]):
            inside, k = min(max(times[run, n], x[0]), x[-1]), 0
            while k < len(x) - 2 and x[k + 1] < inside:
                k += 1
            slope = (y[k + 1] - y[k]) / (x[k + 1] - x[k])
            out[run, n] = y[k] + slope * (inside - x[k]) + times[run, n] - inside
    return out
