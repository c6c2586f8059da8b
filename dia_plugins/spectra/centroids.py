"""Centroided scans: following and adding their peaks, and the chance of a peak at an m/z."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.ndimage import gaussian_filter1d, uniform_filter1d

from dia_plugins.data.arrays import Floats, Ints
from dia_plugins.data.scans import Run, Scans

SAME_ION_PPM = 30.0  # between two scans; wide enough for a TOF, and rarely met by chance
_SCAN_STRIDE_MZ = 65_536.0  # above any m/z, so that one number orders peaks by scan and m/z
_MAX_CYCLES_AWAY = 1.5
_STEP_PPM, _SD_STEPS, _REACH_STEPS = 4.0, 2.5, 8  # of the density in which ions are hills

_MAX_MZ = 5000.0
# Wider averages, with their shares, stand in where a short study happens to have no peak.
_BLURS_PPM = (300.0, 0.2), (1e5, 0.1)


def read_around(run: Run, window: int, times_s: Floats) -> Scans:
    """The scans of a window that span these rising times."""
    first, last = np.searchsorted(run.times_s(window), times_s[[0, -1]]).tolist()
    return run.read(window, max(first - 1, 0), last + 1)


def intensity_at(source: Scans, peaks: Scans) -> Floats:
    """What `source` holds at the m/z and time of each peak, linear between its scans.

    Before its first scan and after its last, that scan counts.
    """
    if not len(source.mz):
        return np.zeros(len(peaks.mz))
    place = np.interp(peaks.times_s, source.times_s, np.arange(len(source.times_s)))[peaks.scan]
    before = place.astype(np.int64)
    earlier, later = (_matched(source, scan, peaks.mz) for scan in (before, before + 1))
    return earlier + (place - before) * (later - earlier)


def moved_to(source: Scans, times_s: Floats) -> Scans:
    """The peaks of the scan nearest to each time, with the intensities that they have then.

    Taking those of both neighbours would show a noise peak twice, as if it were an ion.
    """
    nearest = np.searchsorted((source.times_s[:-1] + source.times_s[1:]) / 2, times_s)
    starts = np.searchsorted(source.scan, np.arange(len(source.times_s) + 1))
    cycle_s = np.median(np.diff(source.times_s if len(source.times_s) > 1 else [0, np.inf]))
    is_near = abs(source.times_s[nearest] - times_s) <= _MAX_CYCLES_AWAY * cycle_s
    counts = np.diff(starts)[nearest] * is_near
    scan = np.arange(len(times_s)).repeat(counts)
    peak = np.arange(len(scan)) + (starts[nearest] - counts.cumsum() + counts)[scan]
    moved = Scans(times_s, scan, source.mz[peak], source.intensity[peak])
    return moved._replace(intensity=intensity_at(source, moved))


def pooled(parts: Sequence[Scans]) -> Scans:
    """The peaks of several series of scans that have the same times."""
    scan = np.concatenate([part.scan for part in parts])
    mz = np.concatenate([part.mz for part in parts])
    intensity = np.concatenate([part.intensity for part in parts])
    order = np.argsort(scan * _SCAN_STRIDE_MZ + mz, kind="stable")
    return Scans(parts[0].times_s, scan[order], mz[order], intensity[order])


def sum_ions(scans: Scans) -> Scans:
    """One peak for each ion that a scan holds many times, with the sum and the mean m/z.

    An ion is a hill of the intensity, smoothed over 10 ppm. Merely linking close peaks would
    chain whole stretches of a crowded scan together.
    """
    if not len(scans.mz):
        return scans
    steps = np.diff((1e6 / _STEP_PPM * np.log(scans.mz)).astype(np.int64))
    apart = 2 * _REACH_STEPS + 2  # wider gaps are shrunk to this, so the cost follows the peaks
    place = np.append(0, np.where(np.diff(scans.scan), apart, np.minimum(steps, apart)).cumsum())
    summed = np.bincount(place, scans.intensity)
    rises = np.diff(gaussian_filter1d(summed, _SD_STEPS, mode="constant", radius=_REACH_STEPS)) > 0
    valleys = np.flatnonzero(rises[1:] & ~rises[:-1]) + 1
    first = np.flatnonzero(np.diff(np.searchsorted(valleys, place), prepend=-1))
    intensity = np.add.reduceat(scans.intensity, first)
    mz = np.add.reduceat(scans.intensity * scans.mz, first) / intensity
    return Scans(scans.times_s, scans.scan[first], mz, intensity)


def _matched(source: Scans, scan: Ints, mz: Floats) -> Floats:
    """The intensity of the nearest peak in each scan, or 0 if that is another ion."""
    known, sought = source.scan * _SCAN_STRIDE_MZ + source.mz, scan * _SCAN_STRIDE_MZ + mz
    nearest = np.searchsorted((known[:-1] + known[1:]) / 2, sought)
    return source.intensity[nearest] * (abs(known[nearest] - sought) <= 1e-6 * SAME_ION_PPM * mz)


class Chance(NamedTuple):
    """That one peak of the study, drawn at random, lies within the tolerance of an m/z.

    It knows the scan range, the masses that peptides can have, and ions such as y1 that most share.
    """

    by_step: Floats
    step_ppm: float

    @classmethod
    def of(cls, spectra_mz: Iterable[Floats], tolerance_ppm: float, step_ppm: float) -> Self:
        empty = cls(np.zeros(int(np.log(_MAX_MZ) * 1e6 / step_ppm) + 1, np.float32), step_ppm)
        counts = empty.by_step
        for mz in spectra_mz:
            np.add.at(counts, empty.step(mz), np.float32(1))
        own_share = 1 - sum(share for _, share in _BLURS_PPM)
        density = sum(
            share * uniform_filter1d(counts, max(round(width_ppm / step_ppm), 1))
            for width_ppm, share in ((2 * tolerance_ppm, own_share), *_BLURS_PPM)
        )
        chance = density / max(counts.sum(), 1) * 2 * tolerance_ppm / step_ppm
        return cls(np.maximum(chance, 1e-9, dtype=np.float32), step_ppm)

    def step(self, mz: Floats) -> Ints:
        steps = np.clip(mz, 1, _MAX_MZ, dtype=float)
        np.log(steps, out=steps)
        steps *= 1e6 / self.step_ppm
        return steps.astype(np.int32)
