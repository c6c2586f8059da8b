"""The one pass through a run's file: check each scan, store its peaks, and keep a record of it."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from dia_plugins.arrays import Floats, Records
from dia_plugins.peak_lists import sum_ions
from dia_plugins.scans import Scans, centroid
from skyline_tool.dataset.scan_store import PEAKS, SCAN, append_peaks
from skyline_tool.errors import InputError
from skyline_tool.execution.resuming import SummedFile, whole_file
from skyline_tool.formats.spectra.elements import CONVERT
from skyline_tool.formats.spectra.reading import Spectrum
from skyline_tool.ledger import Ledger

_AS_READ = {
    **dict.fromkeys(("target_mz", "below_mz", "above_mz", "scan_low_mz", "scan_high_mz"), "<f8"),
    **dict.fromkeys(("faims_volts", "energy_ev", "low_mobility", "high_mobility"), "<f8"),
    **dict.fromkeys(("level", "function"), "<u2"),
    **dict.fromkeys(("is_profile", "has_time_unit"), "?"),
}
_RECORD = np.dtype([*SCAN.descr, ("lowest_mz", "<f4"), ("highest_mz", "<f4"), *_AS_READ.items()])
_MAX_MZ = 20_000.0


def write_scans(path: Path, spectra: Iterable[Spectrum], folder: Path, ledger: Ledger) -> Records:
    """Returns the records in order of time. `path` is the file that errors name."""
    with whole_file(folder / PEAKS) as file:
        usable = _usable(path, spectra, ledger)
        scans = np.fromiter((_write(one, file, ledger) for one in usable), _RECORD)
    if len(np.unique(scans["faims_volts"])) > 1:
        remedy = "Split each run by voltage, and build a library for each"
        raise InputError(path, "has several FAIMS voltages", remedy)
    return scans[np.argsort(scans["time_s"], kind="stable")]


def _usable(path: Path, spectra: Iterable[Spectrum], ledger: Ledger) -> Iterator[Spectrum]:
    first_fragments: dict[bool, str] = {}  # by whether they have a window; all-ions runs have none
    for one in spectra:
        if one.level not in (1, 2):
            ledger.skip("scans: neither MS1 nor MS2", 1)
        elif one.is_calibration:
            ledger.skip("scans: of the lock mass", 1)
        elif one.level == 1 and one.scan_ranges > 1:
            ledger.skip("MS1 scans: they have gaps in m/z (BoxCar)", 1)
        else:
            _check(path, one)
            if one.level == 2:
                first_fragments.setdefault(one.target_mz > 0, one.name)
            if len(first_fragments) > 1:
                cause = "is MS2, but has no isolation window, while other scans have one"
                raise InputError(path, cause, CONVERT, f"spectrum {first_fragments[False]}")
            yield one


def _check(path: Path, one: Spectrum) -> None:
    place = f"spectrum {one.name}"
    if not 0 <= one.time_s < 1e6:
        raise InputError(path, "has no valid retention time", CONVERT, place)
    if one.level != 2:
        return
    if any(abs(mz) >= _MAX_MZ for mz in (one.target_mz, one.below_mz, one.above_mz)):
        raise InputError(path, "has an impossible isolation window", CONVERT, place)
    if one.precursors > 1:
        remedy = (
            'Demultiplex it with: msconvert RUN --mzML --zlib --filter "peakPicking vendor" '
            '--filter "demultiplex"'
        )
        raise InputError(path, "isolates several windows at once (MSX)", remedy, place)
    if one.has_moving_window:
        cause = "has an isolation window that moves during the scan (diagonal PASEF or SONAR)"
        raise InputError(path, cause, "Give runs that were acquired with fixed windows", place)


def _write(one: Spectrum, file: SummedFile, ledger: Ledger) -> tuple[float, ...]:
    mz, intensity = _peaks(one, ledger)
    place = one.time_s, append_peaks(file, mz, intensity), len(mz)
    seen_mz = (mz[0], mz[-1]) if len(mz) else (np.nan, np.nan)
    return *place, *seen_mz, *(getattr(one, name) for name in _AS_READ)


def _peaks(one: Spectrum, ledger: Ledger) -> tuple[Floats, Floats]:
    """Centroids in order of m/z, without those of no intensity."""
    valid = (one.mz >= 1) & (one.mz < _MAX_MZ) & (one.intensity >= 0) & (one.intensity < 1e30)
    ledger.skip("peaks: impossible m/z or intensity", int((~valid & (one.intensity != 0)).sum()))
    mz, intensity = one.mz, one.intensity
    if not valid.all() or (mz[1:] < mz[:-1]).any():
        order = np.flatnonzero(valid)[np.argsort(mz[valid], kind="stable")]
        mz, intensity = mz[order], intensity[order]
    if one.is_profile and not one.is_frame:
        mz, intensity = centroid(mz, intensity)
    if not (has_signal := intensity > 1e-20).all():
        mz, intensity = mz[has_signal], intensity[has_signal]
    if one.is_frame or one.high_mobility > 0:
        ledger.note("The peaks of each ion were summed over ion mobility, within each window.")
        summed = sum_ions(Scans(np.zeros(1), np.zeros(len(mz), int), mz, intensity))
        return summed.mz, summed.intensity
    return mz, intensity
