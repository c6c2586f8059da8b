"""One isolation window of one run, made ready to be searched."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from dia_plugins.calibration.mass_error import MassError
from dia_plugins.data.arrays import Floats, Ints
from dia_plugins.data.compiled import inlined
from dia_plugins.data.scans import SURVEY, Run, Scans, Window
from dia_plugins.search.centroids import STEPS_PER_TOLERANCE, Centroids
from dia_plugins.spectra.centroids import Chance

_SAMPLED_SCANS = 128  # of each window, for the chance of a peak
_SAMPLED_RUNS = 8
_ISOTOPES_MZ = 4.0  # of MS1 on either side of a window
_PEAK_FWHM = 3  # the whole length of a peak
_NORMAL_SD = 3.0  # errors of retention have heavier tails beyond this


class SearchedRun(Run, Protocol):
    @property
    def windows(self) -> tuple[Window, ...]: ...

    def sample(self, window: int, most: int) -> Scans: ...

    def between(self, window: int, low_mz: float, high_mz: float) -> Scans: ...


class Instrument(NamedTuple):
    """How one run was measured."""

    fragments: MassError
    survey: MassError | None  # None leaves MS1 out
    fwhm_s: float


class Chances(NamedTuple):
    """Of one run, at the tolerances of its Instrument."""

    fragments: Chance
    survey: Chance | None
    survey_peaks: float  # in a scan

    @classmethod
    def of(cls, run: SearchedRun, instrument: Instrument) -> "Chances":
        def chance(samples: list[Scans], error: MassError) -> Chance:
            step_ppm = error.tolerance_ppm / STEPS_PER_TOLERANCE
            return Chance.of((one.mz for one in samples), error.tolerance_ppm, step_ppm)

        samples = [run.sample(window, _SAMPLED_SCANS) for window in range(len(run.windows))]
        survey = run.sample(SURVEY, len(run.windows) * _SAMPLED_SCANS // 8)
        return cls(
            chance(samples, instrument.fragments),
            chance([survey], instrument.survey) if instrument.survey else None,
            len(survey.mz) / max(len(survey.times_s), 1),
        )


class Timetable(NamedTuple):
    """The retention, on a library's scale, of what elutes at each time of one run."""

    times_s: Floats
    retention: Floats
    spread: float  # the SD of a true peptide's retention about that


ANY_TIME = Timetable(np.zeros(1), np.zeros(1), np.inf)


class Searchable(NamedTuple):
    fragments: Centroids
    survey: Centroids  # without scans if there is no MS1
    survey_scan: Ints  # (scan,) the nearest
    fwhm_scans: float
    retention: Floats  # (scan,) of the Timetable
    spread: float

    @classmethod
    def of(
        cls,
        run: SearchedRun,
        window: int,
        instrument: Instrument,
        chances: Chances,
        timetable: Timetable = ANY_TIME,
    ) -> "Searchable":
        times_s = run.times_s(window)
        fwhm_scans = max(instrument.fwhm_s / cycle_s(times_s), 1.0)
        peak_scans, scans = round(_PEAK_FWHM * fwhm_scans), run.read(window, 0, len(times_s))
        fragments = Centroids.of(scans, instrument.fragments, chances.fragments, peak_scans, True)
        survey = Centroids(times_s[:0].copy(), fragments.peaks[:0], fragments.first[:1], 1.0)
        if instrument.survey and chances.survey:
            scans = survey_scans(run, window)
            # A rank among these few m/z stands for a higher one in the whole scan.
            share = max(len(scans.mz), 1) / max(len(scans.times_s) * chances.survey_peaks, 1)
            chance = chances.survey._replace(by_step=chances.survey.by_step / np.float32(share))
            survey = Centroids.of(scans, instrument.survey, chance, peak_scans, False)
        retention = np.interp(times_s, timetable.times_s, timetable.retention)
        nearest = nearest_scans(survey.times_s, times_s)
        return cls(fragments, survey, nearest, fwhm_scans, retention, float(timetable.spread))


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


def survey_scans(run: SearchedRun, window: int) -> Scans:
    low_mz, high_mz = run.windows[window]
    return run.between(SURVEY, low_mz - _ISOTOPES_MZ, high_mz + _ISOTOPES_MZ)


def cycle_s(times_s: Floats) -> float:
    return float(np.median(np.diff(times_s)))


def nearest_scans(times_s: Floats, wanted_s: Floats) -> Ints:
    return np.searchsorted((times_s[1:] + times_s[:-1]) / 2, wanted_s)


@inlined
def time_error(window: Searchable, retention: float, scan: int) -> float:
    """In SDs; 0 if the retention is unknown."""
    return 0.0 if np.isnan(retention) else abs(retention - window.retention[scan]) / window.spread


@inlined
def time_penalty(error_sd: float) -> float:
    """-ln of the likelihood of such an error, by Huber's loss."""
    normal = min(error_sd, _NORMAL_SD)
    return normal * (error_sd - normal / 2)
