"""A run on disk: read from its file once, checked, and served by window and time."""

import hashlib
import json
import tempfile
from array import array
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from dia_plugins.arrays import Floats, Records
from dia_plugins.deconvolution.centroids import centroid
from dia_plugins.scans import SURVEY, Scans, Window
from skyline_tool.errors import InputError
from skyline_tool.formats.spectra import vendor
from skyline_tool.formats.spectra.elements import CONVERT
from skyline_tool.formats.spectra.reading import Spectrum, read_spectra

_PEAKS = "peaks.bin"  # m/z and intensity as float32, scan after scan
_SCANS = "scans.bin"  # sorted by window and time
_SCAN = np.dtype([("time_s", "<f8"), ("first_peak", "<i8"), ("peaks", "<i8")])
_ABOUT = "about.json"
_MIN_CYCLES = 5
_MAX_MZ = 20_000.0
_LEAST_REGULAR = 0.3  # share of fragment scans followed by the same window as the time before


@dataclass(frozen=True)
class StoredRun:
    """Cheap to send to a worker, and holds no file open."""

    folder: Path
    sha256: str
    windows: tuple[Window, ...]
    edges: tuple[int, ...]  # where the survey scans, and then those of each window, start
    centroided: int  # profile scans
    skipped: dict[str, int]

    @classmethod
    def open(cls, folder: Path) -> "StoredRun":
        about = json.loads((folder / _ABOUT).read_text("utf-8"))
        windows = tuple(Window(*limits) for limits in about.pop("windows"))
        return cls(folder, windows=windows, edges=tuple(about.pop("edges")), **about)

    def times_s(self, window: int) -> Floats:
        return self._scans(window)["time_s"]

    def read(self, window: int, first: int, stop: int) -> Scans:
        scans, parts = self._scans(window)[first:stop], []
        with (self.folder / _PEAKS).open("rb", buffering=0) as file:
            for _, first_peak, count in scans.tolist():
                file.seek(8 * first_peak)
                parts.append(file.read(8 * count))
        peaks = np.frombuffer(b"".join(parts), "<f4").reshape(-1, 2).T.astype(np.float64, "C")
        return Scans(scans["time_s"], np.repeat(np.arange(len(scans)), scans["peaks"]), *peaks)

    def _scans(self, window: int) -> Records:
        first, stop = self.edges[window - SURVEY : window - SURVEY + 2]
        return np.fromfile(self.folder / _SCANS, _SCAN, stop - first, offset=first * _SCAN.itemsize)


def store_run(path: Path, folder: Path) -> StoredRun:
    """The folder appears whole or not at all, and one that is there already is used."""
    if not folder.exists():
        with tempfile.TemporaryDirectory(".part", dir=folder.parent) as temporary:
            made = Path(temporary, "run")
            made.mkdir()
            source = vendor.convert(path, Path(temporary)) if vendor.is_vendor_file(path) else path
            with (made / _PEAKS).open("wb") as file:
                about = _write_scans(path, source, file, made / _SCANS)
            with (path if path.is_file() else source).open("rb") as whole:
                about["sha256"] = hashlib.file_digest(whole, "sha256").hexdigest()
            (made / _ABOUT).write_text(json.dumps(about), "utf-8")
            made.rename(folder)
    return StoredRun.open(folder)


def _write_scans(path: Path, source: Path, file: BinaryIO, index: Path) -> dict[str, Any]:
    rows, skipped, volts, centroided = array("d"), Counter[str](), set(), 0
    for one in read_spectra(source):
        if one.level not in (1, 2):
            skipped["scans: neither MS1 nor MS2"] += 1
            continue
        _check(path, one)
        volts.add(one.faims_volts)
        centroided += one.is_profile
        peaks = _peaks(one, skipped)
        window = (one.target_mz, one.below_mz, one.above_mz) if one.level == 2 else (0, 0, 0)
        rows.extend((one.time_s, file.tell() // 8, len(peaks), *window))
        file.write(peaks.tobytes())
    if len(volts) > 1:
        remedy = "Split each run by voltage, and build a library for each"
        raise InputError(path, "has several FAIMS voltages", remedy)
    table = np.array(rows).reshape(-1, 6)
    table = table[np.argsort(table[:, 0], kind="stable")]
    windows, number = _windows(path, table[:, 3:])
    order = np.argsort(number, kind="stable")
    order = order[number[order] >= SURVEY]
    skipped[f"scans: their window has under {_MIN_CYCLES}"] += len(table) - len(order)
    table, number = table[order], number[order]
    if ((np.diff(table[:, 0]) == 0) & (np.diff(number) == 0)).mean() > 0.1:
        remedy = "If it has ion mobility, sum the scans of each frame and window when converting"
        raise InputError(path, "has many scans of one window at the same time", remedy)
    np.rec.fromarrays(list(table[:, :3].T), dtype=_SCAN).tofile(index)
    edges = np.searchsorted(number, np.arange(SURVEY, len(windows) + 1)).tolist()
    return {"windows": windows, "edges": edges, "centroided": centroided, "skipped": +skipped}


def _check(path: Path, one: Spectrum) -> None:
    place = f"spectrum {one.name}"
    if not 0 <= one.time_s < 1e6:
        raise InputError(path, "has no valid retention time", CONVERT, place)
    if one.level == 2 and not 0 < one.target_mz < _MAX_MZ:
        raise InputError(path, "is MS2, but has no isolation window", CONVERT, place)
    if one.level == 2 and one.precursors > 1:
        remedy = 'Demultiplex it with msconvert: add --filter "demultiplex"'
        raise InputError(path, "isolates several windows at once (MSX)", remedy, place)


def _peaks(one: Spectrum, skipped: Counter[str]) -> Floats:
    """(peak, 2) centroids in order of m/z, without those of no intensity."""
    valid = (one.mz >= 1) & (one.mz < _MAX_MZ) & (one.intensity >= 0) & (one.intensity < 1e30)
    skipped["peaks: impossible m/z or intensity"] += int((~valid & (one.intensity != 0)).sum())
    order = np.flatnonzero(valid)[np.argsort(one.mz[valid], kind="stable")]
    mz, intensity = one.mz[order], one.intensity[order]
    peaks = np.column_stack(centroid(mz, intensity) if one.is_profile else (mz, intensity))
    return peaks[peaks[:, 1] > 1e-20].astype("<f4")


def _windows(path: Path, isolation: Floats) -> tuple[list[Window], Records]:
    """The run's windows in order, and each scan's: SURVEY for MS1, and less for a stray one."""
    is_fragment = isolation[:, 0] > 0
    if not is_fragment.any():
        raise InputError(path, "has no MS2 scans", "Give DIA runs, converted with all MS levels")
    target, below, above = isolation[is_fragment].T
    if not (below + above > 0).all():  # old files give the centres only
        below = above = np.full(len(target), _spacing(target) / 2)
    limits = np.column_stack((target - below, target + above)).round(2)
    found, own, visits = np.unique(limits, return_inverse=True, return_counts=True, axis=0)
    own, kept = own.ravel(), visits >= _MIN_CYCLES
    by_window = np.argsort(own[:-1], kind="stable")
    repeats = (np.diff(own[by_window]) == 0) & (np.diff(own[by_window + 1]) == 0)
    if repeats.sum() < _LEAST_REGULAR * len(own):
        cause = "does not cycle through fixed isolation windows, so it looks like DDA"
        raise InputError(
            path, cause, "Give DIA runs. Search DDA runs with a search engine directly"
        )
    if not kept.any():
        cause = f"has {visits.max()} cycles, and an elution profile needs {_MIN_CYCLES}"
        raise InputError(path, cause, "Give a longer stretch of the run")
    number = np.full(len(isolation), SURVEY)
    number[is_fragment] = np.where(kept, kept.cumsum() - 1, SURVEY - 1)[own]
    return [Window(*one) for one in found[kept].tolist()], number


def _spacing(targets_mz: Floats) -> float:
    """Between windows that are scanned one after the other."""
    steps = abs(np.diff(targets_mz))
    return float(np.median(steps[steps > 0])) if steps.any() else 25.0
