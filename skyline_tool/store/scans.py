"""Scans on disk, and the one pass through a run's file that checks and stores them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.lib.recfunctions import require_fields

from dia_plugins.data.arrays import Floats, Ints, Records
from dia_plugins.data.scans import MS1, Scans, centroid
from dia_plugins.spectra.centroids import sum_ions
from skyline_tool.errors import InputError
from skyline_tool.formats.spectra.reading import CONVERT, Spectrum
from skyline_tool.ledger import Ledger
from skyline_tool.store.arrow_files import SummedFile, whole_file

PEAKS = "peaks.bin"  # scan after scan
_PEAK = np.dtype([("mz", "<f4"), ("intensity", "<f4")])
_SCANS = "scans.bin"  # sorted by window and time
SCAN = np.dtype([("time_s", "<f8"), ("first_peak", "<i8"), ("peaks", "<i8")])
_SCANS_PER_READ = 64
LEFT_OUT = MS1 - 1  # in place of a window's number

Blocks = Iterator[tuple[int, Scans]]  # a window's number, and some of its scans

_AS_READ = {
    **dict.fromkeys(("target_mz", "below_mz", "above_mz", "scan_low_mz", "scan_high_mz"), "<f8"),
    **dict.fromkeys(("faims_volts", "energy_ev", "low_mobility", "high_mobility"), "<f8"),
    **dict.fromkeys(("level", "function"), "<u2"),
    **dict.fromkeys(("is_profile", "has_time_unit"), "?"),
}
_RECORD = np.dtype([*SCAN.descr, ("lowest_mz", "<f4"), ("highest_mz", "<f4"), *_AS_READ.items()])
_MAX_MZ = 20_000.0


@dataclass(frozen=True)
class ScanStore:
    """Cheap to send to a worker, and holds no file open."""

    folder: Path
    edges: tuple[int, ...]  # where the MS1 scans, and then those of each window, start

    def times_s(self, window: int) -> Floats:
        return self._scans(window)["time_s"]

    def read(self, window: int, first: int, stop: int) -> Scans:
        return self._read(self._scans(window)[first:stop])

    def sample(self, window: int, most: int) -> Scans:
        """Scans that are spread evenly over the run."""
        scans = self._scans(window)
        return self._read(scans[:: len(scans) // most + 1])

    def between(self, window: int, low_mz: float, high_mz: float) -> Scans:
        """All scans, but only these m/z of each, so that little of the file is read."""
        scans, ends = self._scans(window), np.array([low_mz, high_mz], np.float32)
        if scans["peaks"].any():
            count = (scans["first_peak"] + scans["peaks"]).max()
            mz = np.asarray(np.memmap(self.folder / PEAKS, _PEAK, "r", shape=count))["mz"]
            own = (mz[first : first + peaks] for _, first, peaks in scans.tolist())
            below, upto = np.array([one.searchsorted(ends) for one in own]).T
            scans["first_peak"], scans["peaks"] = scans["first_peak"] + below, upto - below
        return self._read(scans)

    def _read(self, scans: Records) -> Scans:
        parts = []
        with (self.folder / PEAKS).open("rb", buffering=0) as file:
            for _, first_peak, count in scans.tolist():
                file.seek(_PEAK.itemsize * first_peak)
                parts.append(file.read(_PEAK.itemsize * count))
        peaks, scan = np.frombuffer(b"".join(parts), _PEAK), np.arange(len(scans))
        mz, intensity = peaks["mz"].astype(float), peaks["intensity"].astype(float)
        return Scans(scans["time_s"], scan.repeat(scans["peaks"]), mz, intensity)

    def blocks(self, window: int) -> Iterator[Scans]:
        """All scans of a window, a few at a time."""
        for first in range(0, len(self._scans(window)), _SCANS_PER_READ):
            yield self.read(window, first, first + _SCANS_PER_READ)

    def _scans(self, window: int) -> Records:
        first, stop = self.edges[window - MS1 : window - MS1 + 2]
        return np.fromfile(self.folder / _SCANS, SCAN, stop - first, offset=first * SCAN.itemsize)


def append_peaks(file: SummedFile, mz: Floats, intensity: Floats) -> int:
    """Returns the number that the first of them has in the file."""
    first_peak, peaks = file.tell() // _PEAK.itemsize, np.empty(len(mz), _PEAK)
    peaks["mz"], peaks["intensity"] = mz, intensity
    file.write(peaks.tobytes())
    return first_peak


def index_scans(folder: Path, scans: Records, window: Ints, window_count: int) -> ScanStore:
    """For peaks that are in the folder already."""
    order = np.lexsort((scans["time_s"], window))
    with whole_file(folder / _SCANS) as file:
        file.write(require_fields(scans, SCAN)[order].tobytes())
    edges = np.searchsorted(window[order], np.arange(MS1, window_count + 1))
    return ScanStore(folder, tuple(edges.tolist()))


def replace_scans(folder: Path, blocks: Blocks, window_count: int) -> ScanStore:
    """The blocks come in any order, and may be read from the store that they replace."""
    records, windows = [], []
    with whole_file(folder / PEAKS) as file:
        for window, scans in blocks:
            own = np.empty(len(scans.times_s), SCAN)
            own["time_s"], own["peaks"] = scans.times_s, np.bincount(scans.scan, minlength=len(own))
            first_peak = append_peaks(file, scans.mz, scans.intensity)
            own["first_peak"] = first_peak + own["peaks"].cumsum() - own["peaks"]
            records.append(own)
            windows.append(np.full(len(own), window))
    return index_scans(folder, np.concatenate(records), np.concatenate(windows), window_count)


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
