"""Extract the chromatograms of the precursors of one window, around their consensus times."""

from typing import NamedTuple

import numpy as np

from dia_plugins.data.arrays import Bools, Floats, Ints, Records
from dia_plugins.scoring.spectral_features import APEX
from dia_plugins.search import tuning
from dia_plugins.search.apexes import find_apexes
from dia_plugins.search.centroids import Grids, extract
from dia_plugins.search.engine import RunSetup
from dia_plugins.search.hits import MeasuredHits, measure
from dia_plugins.search.library import Library, Listed
from dia_plugins.search.matching import Assays, ScanRanges
from dia_plugins.search.window import cycle_s


class Wanted(NamedTuple):
    """The precursors of one window, in the order of the study."""

    listed: Listed
    analyte: Ints  # (precursor,) rising
    label: Ints
    grid_window: Ints  # whose scans give the times that all labels of the analyte share
    owner: Ints  # (trace,) its precursor among these, rising
    transition: Ints
    mz: Floats
    is_ms1: Bools


class Extracted(NamedTuple):
    """Some precursors in one run."""

    analyte: Ints  # (precursor,)
    label: Ints
    grids: Grids
    spectral_features: Floats  # (precursor, apex, field)
    peak_min: Floats  # (precursor, 2) first boundaries around the best apex; NaN without signal
    owner: Ints  # (trace,)
    transition: Ints
    intensity: Floats  # (trace, point)
    error_ppm: Floats

    def of_analytes(self, first: int, stop: int) -> "Extracted":
        """They are numbered from `first`."""
        own = slice(*self.analyte.searchsorted([first, stop]))
        traces = slice(*self.owner.searchsorted([own.start, own.stop]))
        return Extracted(
            *(
                self.analyte[own] - first,
                self.label[own],
                self.grids.take(own),
                self.spectral_features[own],
            ),
            self.peak_min[own],
            *(self.owner[traces] - own.start, self.transition[traces]),
            *(self.intensity[traces], self.error_ppm[traces]),
        )


def trace_window(
    setup: RunSetup, number: int, wanted: Wanted, middle_s: Floats, spread_s: float
) -> Extracted:
    """`middle_s` is by analyte, and may be off by `spread_s`. MS1 traces need MS1 scans."""
    window, library = setup.open(number), wanted.listed.library
    reach_s = tuning.REACH_FWHM * setup.instrument.fwhm_s + tuning.REACH_SPREADS * spread_s
    grids = _grids(setup, wanted.grid_window, middle_s[wanted.analyte], reach_s)
    times_s, points = window.fragments.times_s, int(grids.points.max())
    first = np.minimum(times_s.searchsorted(grids.first_s - 1e-6), len(times_s) - 1)
    stop = np.maximum(times_s.searchsorted(grids.last_s + 1e-6), first + 1)
    scan_ranges = ScanRanges(np.arange(len(library)), first, stop)
    spectral_features = find_apexes(
        window, Assays.of(library, wanted.listed.log_prior), scan_ranges
    )
    traces = np.flatnonzero(~wanted.is_ms1 | (len(window.ms1.times_s) > 1))
    owner, values = wanted.owner[traces], np.empty((2, len(traces), points), np.float32)
    for level, own in ((window.fragments, False), (window.ms1, True)):
        rows = np.flatnonzero(wanted.is_ms1[traces] == own)
        values[:, rows] = extract(level, wanted.mz[traces[rows]], grids.take(owner[rows]), points)
    precursors = (
        wanted.analyte,
        wanted.label,
        grids,
        spectral_features,
        _first_peaks(spectral_features, setup),
    )
    return Extracted(*precursors, owner, wanted.transition[traces], values[0], values[1])


def measure_spectra(work: tuple[RunSetup, int, Records, Library]) -> MeasuredHits:
    """Of some hits in one window of a run, with a precursor of the library for each."""
    setup, window, hits, library = work
    return measure(setup.open(window), hits, library)


def _first_peaks(spectral_features: Floats, setup: RunSetup) -> Floats:
    best = spectral_features[:, 0].copy().view(APEX)[:, 0]
    reach_min = tuning.FIRST_BOUNDARY_FWHM * setup.instrument.fwhm_s / 60
    apex_min = np.where(best["match"] > 0, best["apex_min"], np.nan)
    return np.maximum(apex_min[:, None] + np.array([-reach_min, reach_min]), 0)


def _grids(setup: RunSetup, windows: Ints, middle_s: Floats, reach_s: float) -> Grids:
    grids = Grids(np.empty(len(windows)), np.empty(len(windows)), np.empty(len(windows), np.int64))
    for number in np.unique(windows).tolist():
        times_s, rows = setup.run.times_s(number), windows == number
        reach = max(round(reach_s / cycle_s(times_s)), tuning.MIN_REACH_SCANS)
        for column, own in zip(grids, Grids.around(times_s, middle_s[rows], reach), strict=True):
            column[rows] = own
    return grids
