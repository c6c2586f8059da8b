"""Scans on disk: their peaks in one file, and where they lie in another."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.lib.recfunctions import require_fields

from dia_plugins.arrays import Floats, Ints, Records
from dia_plugins.scans import SURVEY, Scans
from skyline_tool.execution.resuming import SummedFile, whole_file

PEAKS = "peaks.bin"  # scan after scan
_PEAK = np.dtype([("mz", "<f4"), ("intensity", "<f4")])
_SCANS = "scans.bin"  # sorted by window and time
SCAN = np.dtype([("time_s", "<f8"), ("first_peak", "<i8"), ("peaks", "<i8")])
_SCANS_PER_READ = 64
LEFT_OUT = SURVEY - 1  # in place of a window's number

Blocks = Iterator[tuple[int, Scans]]  # a window's number, and some of its scans


@dataclass(frozen=True)
class ScanStore:
    """Cheap to send to a worker, and holds no file open."""

    folder: Path
    edges: tuple[int, ...]  # where the survey scans, and then those of each window, start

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
        first, stop = self.edges[window - SURVEY : window - SURVEY + 2]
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
    edges = np.searchsorted(window[order], np.arange(SURVEY, window_count + 1))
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
