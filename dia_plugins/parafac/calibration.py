"""What the runs say about themselves: peak width, mass scatter, and their drift in time and m/z."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dia_plugins.calibration.alignment import Alignment, align
from dia_plugins.calibration.mass_error import MassError
from dia_plugins.data.arrays import Bools, Floats, Ints
from dia_plugins.data.scans import Run, Scans
from dia_plugins.parafac import tuning
from dia_plugins.parafac.settings import DeconvolutionSettings

FWHM_PER_SD = 2.3548
_BIN_PPM, _BINS = 100.0, 100_000  # of landmarks; these reach m/z 22,000
_SCANS_PER_READ = 200
_MEDIAN_GAP_PER_SD = 0.6745 * np.sqrt(2)  # between two normal measurements


class RunSample(NamedTuple):
    """One run's landmarks, which are tall ions that elute once, and its own measures."""

    key: Ints  # (landmark,) window and coarse m/z, rising
    mz: Floats
    time_s: Floats
    fwhm_s: float
    scatter_ppm: float
    cycle_s: float
    span_s: tuple[float, float]


@dataclass(frozen=True)
class LandmarkCalibration:
    alignment: Alignment
    mass_offset_ppm: Floats  # (run,) from the mean of the runs
    fwhm_s: float
    tolerance_ppm: float
    cycle_s: float
    span_s: tuple[float, float]  # on the common scale

    def common_error(self, run: int, error: MassError) -> MassError:
        """A run's mass error, as it is on the common scales of m/z and time."""
        coefficients, ranges = error.coefficients.copy(), error.ranges.copy()
        coefficients[0] -= self.mass_offset_ppm[run]
        ranges[1] = self.alignment.common_times_s(run, ranges[1])
        return error._replace(coefficients=coefficients, ranges=ranges)


def sample_run(run: Run, window_count: int) -> RunSample:
    """Find a run's landmarks. Their commonest width is the peak width, and the gaps in m/z
    between successive scans give the mass scatter.
    """
    windows, count = range(window_count), tuning.LANDMARKS_PER_RUN // window_count
    times = [run.times_s(window) for window in windows]
    cycle_s = float(np.median([np.median(np.diff(own)) for own in times]))
    key, mz, time_s, sd_s, share = np.hstack([_tallest(run, window, count) for window in windows])
    span_s = float(min(own[0] for own in times)), float(max(own[-1] for own in times))
    # Narrower ones are spikes, and wider ones are background or several peaks.
    level_sd_s = min(2 * tuning.LANDMARK_REACH_S, span_s[1] - span_s[0]) * np.sqrt(
        tuning.LANDMARK_POWER / 12
    )
    is_peak = (sd_s > 0.4 * cycle_s) & (sd_s < 0.6 * level_sd_s) & (share > tuning.LANDMARK_SHARE)
    usual_s = _mode(sd_s[is_peak])
    once = (sd_s > 0.5 * usual_s) & (sd_s < 2 * usual_s) & (share > tuning.LANDMARK_SHARE)
    sampled = [
        run.read(window, first, first + 2)
        for window in windows[:: max(window_count // 10, 1)]
        for first in np.linspace(0, len(times[window]) - 2, 12).astype(int)
    ]
    return RunSample(
        key=key[once].astype(np.int64),
        mz=mz[once],
        time_s=time_s[once],
        fwhm_s=FWHM_PER_SD * usual_s,
        scatter_ppm=_scatter_ppm(np.concatenate([_gaps_ppm(pair) for pair in sampled])),
        cycle_s=cycle_s,
        span_s=span_s,
    )


def calibrate(samples: Sequence[RunSample], settings: DeconvolutionSettings) -> LandmarkCalibration:
    """Align the runs by their shared landmarks, and take the medians of their measures.

    The mass tolerance is four times the scatter, within 8 to 60 ppm.
    """
    cycle_s = float(np.median([one.cycle_s for one in samples]))
    fwhm_s = settings.peak_fwhm_s or _median([one.fwhm_s for one in samples], tuning.PAPER_FWHM_S)
    measured_ppm = _median([4 * one.scatter_ppm for one in samples], tuning.PAPER_TOLERANCE_PPM)
    times_s, offsets_ppm = _anchors(samples, fwhm_s)
    alignment = align(times_s[: len(times_s) * settings.align] / 60)
    spans = alignment.knots_min - alignment.run_knots_min
    ends = np.array([one.span_s for one in samples]) + 60 * spans[:, [0, -1]]
    return LandmarkCalibration(
        alignment=alignment,
        mass_offset_ppm=(offsets_ppm - offsets_ppm.mean()) * settings.align,
        fwhm_s=fwhm_s,
        tolerance_ppm=settings.mass_tolerance_ppm or float(np.clip(measured_ppm, 8, 60)),
        cycle_s=cycle_s,
        span_s=(float(ends.min()), float(ends.max())),
    )


def _tallest(run: Run, window: int, count: int) -> Floats:
    """Key, m/z, apex, SD in time, and share of its bin, of each of the tallest ions; as rows."""
    total, height, top_s = np.zeros((3, _BINS))
    for bins, scans in _binned(run, window):
        total += np.bincount(bins, scans.intensity**tuning.LANDMARK_POWER, _BINS)
        np.maximum.at(height, bins, scans.intensity)
        is_top = scans.intensity == height[bins]
        top_s[bins[is_top]] = scans.times_s[scans.scan[is_top]]
    sums = np.zeros((4, _BINS))
    for bins, scans in _binned(run, window):
        time_s = scans.times_s[scans.scan] - top_s[bins]
        weight = scans.intensity**tuning.LANDMARK_POWER * (abs(time_s) <= tuning.LANDMARK_REACH_S)
        moments = weight, weight * scans.mz, weight * time_s, weight * time_s**2
        sums += [np.bincount(bins, moment, _BINS) for moment in moments]
    weights, *weighted = sums
    seen = int(np.count_nonzero(total))
    bins = np.sort(np.argsort(-weights, kind="stable")[: min(count, seen, max(seen // 20, 30))])
    mz, time_s, square = (moment[bins] / weights[bins] for moment in weighted)
    sd_s, share = (
        np.sqrt(tuning.LANDMARK_POWER * np.maximum(square - time_s**2, 0)),
        weights[bins] / total[bins],
    )
    return np.array([window * _BINS + bins, mz, top_s[bins] + time_s, sd_s, share])


def _binned(run: Run, window: int) -> Iterator[tuple[Ints, Scans]]:
    for first in range(0, len(run.times_s(window)), _SCANS_PER_READ):
        scans = run.read(window, first, first + _SCANS_PER_READ)
        yield np.clip(np.log(scans.mz) * 1e6 / _BIN_PPM, 0, _BINS - 1).astype(np.int64), scans


def _mode(values: Floats) -> float:
    """The middle of the quarter of positive values that spans the smallest ratio."""
    if len(values) < 4:
        return np.nan
    ordered, span = np.sort(values), len(values) // 4
    first = np.argmin(ordered[span:] / ordered[:-span])
    return float(np.median(ordered[first : first + span + 1]))


def _gaps_ppm(pair: Scans) -> Floats:
    """From each peak of a scan to the nearest in the next."""
    before, after = (1e6 * np.log(pair.mz[pair.scan == n]) for n in (0, 1))
    after = np.concatenate(([-np.inf], after, [np.inf]))
    above = np.searchsorted(after, before)
    return np.minimum(after[above] - before, before - after[above - 1])


def _scatter_ppm(gaps_ppm: Floats) -> float:
    """The SD of one measurement, from the gaps that exceed the level floor of chance ones."""
    counts, edges = np.histogram(gaps_ppm, 400, (0, tuning.MAX_GAP_PPM))
    is_chance = edges[:-1] >= tuning.CHANCE_GAP_PPM
    excess = (counts[~is_chance] - counts[is_chance].mean()).cumsum()
    if excess[-1] < max(20, 4 * np.sqrt(counts.sum())):
        return np.nan
    return edges[1 + np.argmax(excess >= excess[-1] / 2)] / _MEDIAN_GAP_PER_SD


def _anchors(samples: Sequence[RunSample], fwhm_s: float) -> tuple[Floats, Floats]:
    """The (landmark, run) times of the fullest run's landmarks, and each run's mass offset."""
    reference = max(samples, key=lambda one: len(one.key))
    times_s, offsets_ppm = (
        np.full((len(reference.key), len(samples)), np.nan),
        np.zeros(len(samples)),
    )
    for run, own in enumerate(samples):
        _, there, here = np.intersect1d(reference.key, own.key, return_indices=True)
        agrees = _agrees(
            reference.time_s[there], own.time_s[here] - reference.time_s[there], fwhm_s
        )
        there, here = there[agrees], here[agrees]
        times_s[there, run] = own.time_s[here]
        offsets_ppm[run] = _median(1e6 * np.log(own.mz[here] / reference.mz[there]), 0)
    # One peptide has many fragments, and should bend the curve no more than another.
    best_first = np.argsort(-np.isfinite(times_s).sum(1), kind="stable")
    places = np.array([reference.time_s // (fwhm_s / 4), reference.key // _BINS]).T[best_first]
    rows = best_first[np.unique(places, return_index=True, axis=0)[1]]
    return times_s[rows[:: len(rows) // tuning.MAX_ANCHORS + 1]], offsets_ppm


def _agrees(times_s: Floats, shifts_s: Floats, fwhm_s: float) -> Bools:
    """Whether a shift is near the commonest among its neighbours; most may be wrong pairs."""
    agrees = np.zeros(len(times_s), bool)
    for group in np.array_split(np.argsort(times_s), max(len(times_s) // tuning.NEIGHBOURS, 1)):
        near = abs(shifts_s[group, None] - shifts_s[group]) < fwhm_s
        if near.sum(1).max(initial=0) >= max(3, len(group) / 5):
            agrees[group] = near[near.sum(1).argmax()]
    return agrees


def _median(values: Sequence[float] | Floats, otherwise: float) -> float:
    known = np.array(values)[np.isfinite(values)]
    return float(np.median(known)) if len(known) else otherwise
