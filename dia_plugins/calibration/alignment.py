"""Non-linear retention-time alignment from confident peaks, and each analyte's times by it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dia_plugins.calibration import tuning
from dia_plugins.data import splines
from dia_plugins.data.arrays import MAD_TO_SD, Floats, Ints
from dia_plugins.data.compiled import compiled, inlined

_RUNS_PER_BATCH = 32


@dataclass(frozen=True)
class Alignment:
    """Rising piecewise-linear maps between a common time scale and each run's own."""

    knots_min: Floats  # (knot,) on the common scale
    run_knots_min: Floats  # (run, knot)
    spread_min: Floats  # (run,) error on peaks that were left out; NaN if the run is not aligned
    anchors: Ints  # (run,) peaks that the map rests on

    @cached_property
    def usual_shift_min(self) -> float:
        """The SD of the aligned runs about the common time; NaN if they are too few to tell."""
        shifts = (self.run_knots_min - self.knots_min)[np.isfinite(self.spread_min)]
        return (
            MAD_TO_SD * float(np.median(abs(shifts))) if len(shifts) >= tuning.MIN_RUNS else np.nan
        )

    @cached_property
    def allowance(self) -> Floats:
        """(run,) the factor on a spread that was measured on few anchors."""
        return 1 + 5 / np.maximum(self.anchors, 1)

    def without_false_maps(self, fwhm_min: float) -> "Alignment":
        """A blank's few anchors may be other compounds. Then its map errs more than none would."""
        is_sparse = self.anchors < self.anchors.max(initial=0) / 2
        is_false = is_sparse & (self.spread_min > np.hypot(self.usual_shift_min, fwhm_min / 2))
        return replace(
            self,
            run_knots_min=np.where(is_false[:, None], self.knots_min, self.run_knots_min),
            spread_min=np.where(is_false, np.nan, self.spread_min),
        )

    def to_common(self, runs: Ints, times_min: Floats) -> Floats:
        """Map (run, n) times."""
        return _map(times_min, self.run_knots_min[runs], self.knots_min[None])

    def common_times_s(self, run: int, times_s: Floats) -> Floats:
        return times_s - self._shifts_s(run, times_s, self.run_knots_min[run])

    def run_times_s(self, run: int, common_s: Floats) -> Floats:
        return common_s + self._shifts_s(run, common_s, self.knots_min)

    def _shifts_s(self, run: int, times_s: Floats, knots_min: Floats) -> Floats:
        return 60 * np.interp(times_s / 60, knots_min, self.run_knots_min[run] - self.knots_min)

    def to_runs(self, runs: Ints, time_min: float) -> Floats:
        """Where one common time lies in each run."""
        times = np.full((len(runs), 1), time_min)
        return _map(times, self.knots_min[None], self.run_knots_min[runs])[:, 0]


def align(apexes_min: Floats) -> Alignment:
    """Align the runs of an (analyte, run) table that is NaN where no peak is confident."""
    apexes_min = apexes_min[np.isfinite(apexes_min).sum(1) >= 2]
    shifts = np.zeros(apexes_min.shape)
    for _ in range(3):  # the common scale improves with the maps, where runs lack some peaks
        common = np.nanmedian(apexes_min - shifts, 1) if len(apexes_min) else np.zeros(0)
        alignment = fit_maps(common, apexes_min)
        curves = alignment.run_knots_min - alignment.knots_min
        shifts = splines.basis(common, alignment.knots_min) @ curves.T
    return alignment


def fit_maps(common_min: Floats, times_min: Floats) -> Alignment:
    """Fit each column of (analyte, run) times as the common time plus a smooth shift."""
    knots = _knots(common_min)
    basis, runs = splines.basis(common_min, knots).toarray(), times_min.shape[1]
    run_knots, spread = np.tile(knots, (runs, 1)), np.full(runs, np.nan)
    known = np.isfinite(times_min)
    aligned, rise = np.flatnonzero(known.sum(0) >= tuning.MIN_ANCHORS), tuning.MIN_SLOPE * knots
    for first in range(0, len(aligned), _RUNS_PER_BATCH):
        batch = aligned[first : first + _RUNS_PER_BATCH]
        curves, spread[batch] = _robust_curves(basis, times_min.T[batch] - common_min)
        run_knots[batch] = np.maximum.accumulate(knots + curves - rise, 1) + rise
    return Alignment(knots, run_knots, spread, known.sum(0))


def _knots(common_min: Floats) -> Floats:
    count = np.clip(len(common_min) // tuning.ANCHORS_PER_KNOT, 2, tuning.MAX_KNOTS)
    if len(common_min) == 0 or np.ptp(common_min) < 1e-6:
        return np.array([0.0, 1.0])
    return np.linspace(common_min.min(), common_min.max(), count)


def _robust_curves(basis: Floats, shifts_min: Floats) -> tuple[Floats, Floats]:
    """For each row of (run, analyte) shifts, a linear P-spline's knot values and its error.

        minimise sum(w (shift - curve)^2) + penalty x sum(diff(curve)^2)

    The weights w are Cauchy's, and the penalty with the least leave-one-out error is taken.
    Penalising the slope lets few anchors give a constant shift. Starting stiff and down-weighting
    outliers as it goes keeps the curve from bending to wrong peaks.
    """
    is_known, knot = np.isfinite(shifts_min), np.arange(basis.shape[1])
    slopes, known_min = np.diff(np.eye(len(knot)), axis=0), np.where(is_known, shifts_min, 0)
    # A time has weight on two neighbouring knots only, so the normal equations are tridiagonal.
    squares, neighbours = basis**2, basis[:, :-1] * basis[:, 1:]
    errors = shifts_min - _row_medians(shifts_min)[:, None]
    losses, curves, spreads = [], [], []
    for penalty in tuning.ROUGHNESS_PENALTIES:
        for _ in range(2):
            scale = np.maximum(MAD_TO_SD * _row_medians(abs(errors)), 1e-3)[:, None]
            weights = np.where(is_known, 1 / (1 + (errors / (2.5 * scale)) ** 2), 0)
            normal = np.tile(penalty * slopes.T @ slopes, (len(weights), 1, 1))
            normal[:, knot, knot] += weights @ squares
            normal[:, knot[1:], knot[:-1]] += weights @ neighbours
            normal[:, knot[:-1], knot[1:]] = normal[:, knot[1:], knot[:-1]]
            inverse = np.linalg.inv(normal)
            curve = np.einsum("rjk,rk->rj", inverse, (weights * known_min) @ basis)
            leverage = inverse[:, knot, knot] @ squares.T
            leverage += 2 * inverse[:, knot[1:], knot[:-1]] @ neighbours.T
            errors = (shifts_min - curve @ basis.T) / np.maximum(1 - weights * leverage, 0.05)
        losses.append(np.nanmean(np.log(errors**2 + 1e-4), 1))
        curves.append(curve)
        spreads.append(MAD_TO_SD * _row_medians(abs(errors)))
    best = np.argmin(losses, 0), np.arange(len(shifts_min))
    return np.array(curves)[best], np.array(spreads)[best]


def _row_medians(values: Floats) -> Floats:
    """As np.nanmedian, which is several times slower."""
    ordered, rows, counts = np.sort(values), np.arange(len(values)), np.isfinite(values).sum(1)
    return (ordered[rows, (counts - 1) // 2] + ordered[rows, counts // 2]) / 2


@inlined
def closeness(distance_min: float, spread_min: float) -> float:
    """1 at no distance and a half at four spreads. The tails are heavy, as retention errors are."""
    return 1 / (1 + (distance_min / (4 * spread_min)) ** 2)


@compiled
def _map(times: Floats, source: Floats, target: Floats) -> Floats:
    """Row by row; knots that are given for one row serve all."""
    out = np.empty(times.shape)
    for row in range(len(times)):
        x, y = source[min(row, len(source) - 1)], target[min(row, len(target) - 1)]
        for n in range(times.shape[1]):
            out[row, n] = map_time(times[row, n], x, y)
    return out


@inlined
def map_time(time: float, x: Floats, y: Floats) -> float:
    """Interpolate between knots. Beyond the ends, a time keeps the shift of the nearest one."""
    inside, k = min(max(time, x[0]), x[-1]), 0
    while k < len(x) - 2 and x[k + 1] < inside:
        k += 1
    slope = (y[k + 1] - y[k]) / (x[k + 1] - x[k])
    return y[k] + slope * (inside - x[k]) + time - inside


class Clock(NamedTuple):
    """Runs are numbered as in the analyte's Traces."""

    runs: Ints  # (run,) their numbers in the study
    first_min: Floats
    step_min: Floats
    points: Ints
    spread_min: Floats  # (run,) how far a true peak strays from its aligned time
    knots_min: Floats  # of the Alignment
    run_knots_min: Floats
    explicit_min: float
    explicit_window_min: float


@inlined
def time_at(clock: Clock, run: int, point: float) -> float:
    return clock.first_min[run] + point * clock.step_min[run]


@inlined
def common_time_at(clock: Clock, run: int, point: float) -> float:
    own_knots_min = clock.run_knots_min[clock.runs[run]]
    return map_time(time_at(clock, run, point), own_knots_min, clock.knots_min)


@inlined
def point_at(clock: Clock, run: int, common_min: float) -> float:
    time_min = map_time(common_min, clock.knots_min, clock.run_knots_min[clock.runs[run]])
    return (time_min - clock.first_min[run]) / clock.step_min[run]


@inlined
def in_window(clock: Clock, run: int, point: float) -> bool:
    """Whether the explicit window allows this point; True if there is none."""
    return not abs(time_at(clock, run, point) - clock.explicit_min) > clock.explicit_window_min / 2
