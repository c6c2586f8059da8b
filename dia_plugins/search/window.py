"""The index of one isolation window of one run, with the calibration that it is searched under."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from dia_plugins.calibration.mass_error import MassError
from dia_plugins.data.arrays import Floats, Ints
from dia_plugins.data.compiled import inlined
from dia_plugins.data.scans import MS1, Run, Scans, Window
from dia_plugins.search import tuning
from dia_plugins.search.centroids import STEPS_PER_TOLERANCE, Centroids
from dia_plugins.spectra.centroids import Chance

_SAMPLED_SCANS = 128  # of each window, for the chance of a peak
_SAMPLED_RUNS = 8
_ISOTOPES_MZ = 4.0  # of MS1 on either side of a window


class SearchedRun(Run, Protocol):
    @property
    def windows(self) -> tuple[Window, ...]: ...

    def sample(self, window: int, most: int) -> Scans: ...

    def between(self, window: int, low_mz: float, high_mz: float) -> Scans: ...


class Instrument(NamedTuple):
    """How one run was measured."""

    fragments: MassError
    ms1: MassError | None  # None leaves MS1 out
    fwhm_s: float


class Chances(NamedTuple):
    """Of one run, at the tolerances of its Instrument."""

    fragments: Chance
    ms1: Chance | None
    ms1_peaks: float  # in a scan

    @classmethod
    def of(cls, run: SearchedRun, instrument: Instrument) -> "Chances":
        def chance(samples: list[Scans], error: MassError) -> Chance:
            step_ppm = error.tolerance_ppm / STEPS_PER_TOLERANCE
            return Chance.of((one.mz for one in samples), error.tolerance_ppm, step_ppm)

        samples = [run.sample(window, _SAMPLED_SCANS) for window in range(len(run.windows))]
        ms1 = run.sample(MS1, len(run.windows) * _SAMPLED_SCANS // 8)
        return cls(
            chance(samples, instrument.fragments),
            chance([ms1], instrument.ms1) if instrument.ms1 else None,
            len(ms1.mz) / max(len(ms1.times_s), 1),
        )


class RtCalibration(NamedTuple):
    """The retention, on a library's scale, of what elutes at each time of one run."""

    times_s: Floats
    retention: Floats
    spread: float  # the SD of a true peptide's retention about that


ANY_TIME = RtCalibration(np.zeros(1), np.zeros(1), np.inf)


class ScanIndex(NamedTuple):
    fragments: Centroids
    ms1: Centroids  # without scans if there is no MS1
    ms1_scan: Ints  # (scan,) the nearest
    fwhm_scans: float
    retention: Floats  # (scan,) of the RtCalibration
    spread: float

    @classmethod
    def of(
        cls,
        run: SearchedRun,
        window: int,
        instrument: Instrument,
        chances: Chances,
        rt_calibration: RtCalibration = ANY_TIME,
    ) -> "ScanIndex":
        times_s = run.times_s(window)
        fwhm_scans = max(instrument.fwhm_s / cycle_s(times_s), 1.0)
        peak_scans, scans = (
            round(tuning.PEAK_LENGTH_FWHM * fwhm_scans),
            run.read(window, 0, len(times_s)),
        )
        fragments = Centroids.of(scans, instrument.fragments, chances.fragments, peak_scans, True)
        ms1 = Centroids(times_s[:0].copy(), fragments.peaks[:0], fragments.first[:1], 1.0)
        if instrument.ms1 and chances.ms1:
            scans = ms1_scans(run, window)
            # A rank among these few m/z stands for a higher one in the whole scan.
            share = max(len(scans.mz), 1) / max(len(scans.times_s) * chances.ms1_peaks, 1)
            chance = chances.ms1._replace(by_step=chances.ms1.by_step / np.float32(share))
            ms1 = Centroids.of(scans, instrument.ms1, chance, peak_scans, False)
        retention = np.interp(times_s, rt_calibration.times_s, rt_calibration.retention)
        nearest = nearest_scans(ms1.times_s, times_s)
        return cls(fragments, ms1, nearest, fwhm_scans, retention, float(rt_calibration.spread))


def scanned_mz(runs: Sequence[SearchedRun]) -> Window:
    """The range of the fragments, as a sample of the scans shows it."""
    lows, highs = [], []
    for run in runs[:: len(runs) // _SAMPLED_RUNS + 1]:
        mz = np.concatenate(
            [run.sample(n, _SAMPLED_SCANS // 8).mz for n in range(len(run.windows))]
        )
        lows.append(mz.min(initial=np.inf))
        highs.append(mz.max(initial=0))
    return Window(float(np.floor(min(lows))), float(np.ceil(max(highs))))


def ms1_scans(run: SearchedRun, window: int) -> Scans:
    low_mz, high_mz = run.windows[window]
    return run.between(MS1, low_mz - _ISOTOPES_MZ, high_mz + _ISOTOPES_MZ)


def cycle_s(times_s: Floats) -> float:
    return float(np.median(np.diff(times_s)))


def nearest_scans(times_s: Floats, wanted_s: Floats) -> Ints:
    return np.searchsorted((times_s[1:] + times_s[:-1]) / 2, wanted_s)


@inlined
def time_error(window: ScanIndex, retention: float, scan: int) -> float:
    """In SDs; 0 if the retention is unknown."""
    return 0.0 if np.isnan(retention) else abs(retention - window.retention[scan]) / window.spread


@inlined
def time_penalty(error_sd: float) -> float:
    """-ln of the likelihood of such an error, by Huber's loss."""
    normal = min(error_sd, tuning.NORMAL_SD)
    return normal * (error_sd - normal / 2)
