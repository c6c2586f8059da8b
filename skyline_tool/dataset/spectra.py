"""A run on disk: read from its file once, checked, and served by window and time."""

import tempfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dia_plugins.arrays import Floats, Ints, Records
from dia_plugins.scans import SURVEY, Window, centroid
from skyline_tool.dataset.scan_store import PEAKS, SCAN, ScanStore, append_peaks, index_scans
from skyline_tool.dataset.staggered import demultiplexed
from skyline_tool.errors import InputError
from skyline_tool.execution.resuming import SummedFile, load, save, whole_file
from skyline_tool.formats.paths import sha256_of
from skyline_tool.formats.spectra import vendor
from skyline_tool.formats.spectra.elements import CONVERT
from skyline_tool.formats.spectra.reading import Spectrum, read_spectra

_READ_SCAN = np.dtype(
    [
        *SCAN.descr,
        *((name, "<f8") for name in ("target_mz", "below_mz", "above_mz", "faims_volts")),
        ("level", "u1"),
        ("is_profile", "?"),
    ]
)
_ABOUT = "about"
_STRAY = SURVEY - 1  # stands for a window with too few scans
_MIN_CYCLES = 5
_MAX_MZ = 20_000.0
_MAX_SIMULTANEOUS = 0.1  # share of scans at the time of the last of their window
_MIN_REGULAR = 0.3  # share of fragment scans followed by the same window as the time before


@dataclass(frozen=True)
class StoredRun(ScanStore):
    sha256: str
    windows: tuple[Window, ...]
    centroided: int  # profile scans
    skipped: dict[str, int]
    notes: tuple[str, ...]  # of what was done to the scans, or assumed


def store_run(path: Path, folder: Path, demultiplex: bool = True) -> StoredRun:
    """The folder appears whole or not at all, and one that is there already is used."""
    if not folder.exists():
        with tempfile.TemporaryDirectory(".part", dir=folder.parent) as temporary:
            made = Path(temporary, "run")
            made.mkdir()
            source = vendor.convert(path, Path(temporary)) if vendor.is_vendor_file(path) else path
            save(_write_run(path, source, made, demultiplex), made / _ABOUT)
            made.rename(folder)
    return StoredRun(folder, **load(folder / _ABOUT))


def _write_run(path: Path, source: Path, folder: Path, demultiplex: bool) -> dict[str, object]:
    """Returns the fields of a StoredRun, but for its folder, which may be moved."""
    skipped = Counter[str]()
    with whole_file(folder / PEAKS) as file:
        scans = np.fromiter(_write_peaks(path, source, file, skipped), _READ_SCAN)
    if len(np.unique(scans["faims_volts"])) > 1:
        remedy = "Split each run by voltage, and build a library for each"
        raise InputError(path, "has several FAIMS voltages", remedy)
    centroided = int(scans["is_profile"].sum())
    scans = scans[np.argsort(scans["time_s"], kind="stable")]
    windows, number = _windows(path, scans)
    skipped[f"scans: their window has under {_MIN_CYCLES}"] += int((number == _STRAY).sum())
    order = np.argsort(number, kind="stable")
    scans, number = scans[order], number[order]
    if ((np.diff(scans["time_s"]) == 0) & (np.diff(number) == 0)).mean() > _MAX_SIMULTANEOUS:
        remedy = "If it has ion mobility, sum the scans of each frame and window when converting"
        raise InputError(path, "has many scans of one window at the same time", remedy)
    store, notes = index_scans(folder, scans, number, len(windows)), list[str]()
    if demultiplex:
        store, windows = demultiplexed(store, windows, notes)
    sha256 = sha256_of(path if path.is_file() else source)
    layout = {"windows": tuple(windows), "edges": store.edges, "notes": tuple(notes)}
    return {"sha256": sha256, **layout, "centroided": centroided, "skipped": +skipped}


def _write_peaks(
    path: Path, source: Path, file: SummedFile, skipped: Counter[str]
) -> Iterator[tuple[float, ...]]:
    """Yields each scan's record."""
    for one in read_spectra(source):
        if one.level not in (1, 2):
            skipped["scans: neither MS1 nor MS2"] += 1
            continue
        _check(path, one)
        mz, intensity = _peaks(one, skipped)
        place = one.time_s, append_peaks(file, mz, intensity), len(mz)
        isolation = one.target_mz, one.below_mz, one.above_mz
        yield *place, *isolation, one.faims_volts, one.level, one.is_profile


def _check(path: Path, one: Spectrum) -> None:
    place = f"spectrum {one.name}"
    if not 0 <= one.time_s < 1e6:
        raise InputError(path, "has no valid retention time", CONVERT, place)
    if one.level == 2 and not 0 < one.target_mz < _MAX_MZ:
        raise InputError(path, "is MS2, but has no isolation window", CONVERT, place)
    if one.level == 2 and one.precursors > 1:
        remedy = 'Demultiplex it with msconvert: add --filter "demultiplex"'
        raise InputError(path, "isolates several windows at once (MSX)", remedy, place)


def _peaks(one: Spectrum, skipped: Counter[str]) -> tuple[Floats, Floats]:
    """Centroids in order of m/z, without those of no intensity."""
    valid = (one.mz >= 1) & (one.mz < _MAX_MZ) & (one.intensity >= 0) & (one.intensity < 1e30)
    skipped["peaks: impossible m/z or intensity"] += int((~valid & (one.intensity != 0)).sum())
    order = np.flatnonzero(valid)[np.argsort(one.mz[valid], kind="stable")]
    mz, intensity = one.mz[order], one.intensity[order]
    if one.is_profile:
        mz, intensity = centroid(mz, intensity)
    return mz[intensity > 1e-20], intensity[intensity > 1e-20]


def _windows(path: Path, scans: Records) -> tuple[list[Window], Ints]:
    """The run's windows in order, and each scan's: SURVEY for MS1, or _STRAY."""
    is_fragment = scans["level"] == 2
    if not is_fragment.any():
        raise InputError(path, "has no MS2 scans", "Give DIA runs, converted with all MS levels")
    target, below, above = (
        scans[name][is_fragment] for name in ("target_mz", "below_mz", "above_mz")
    )
    if not (below + above > 0).all():  # old files give the centres only
        below = above = np.full(len(target), _spacing(target) / 2)
    limits = np.column_stack((target - below, target + above)).round(2)
    found, own, visits = np.unique(limits, return_inverse=True, return_counts=True, axis=0)
    own, kept = own.ravel(), visits >= _MIN_CYCLES
    by_window = np.argsort(own[:-1], kind="stable")
    repeats = (np.diff(own[by_window]) == 0) & (np.diff(own[by_window + 1]) == 0)
    if repeats.sum() < _MIN_REGULAR * len(own):
        cause = "does not cycle through fixed isolation windows, so it looks like DDA"
        raise InputError(
            path, cause, "Give DIA runs. Search DDA runs with a search engine directly"
        )
    if not kept.any():
        cause = f"has {visits.max()} cycles, and an elution profile needs {_MIN_CYCLES}"
        raise InputError(path, cause, "Give a longer stretch of the run")
    number = np.full(len(scans), SURVEY)
    number[is_fragment] = np.where(kept, kept.cumsum() - 1, _STRAY)[own]
    return [Window(*one) for one in found[kept].tolist()], number


def _spacing(targets_mz: Floats) -> float:
    """Between windows that are scanned one after the other."""
    steps = abs(np.diff(targets_mz))
    return float(np.median(steps[steps > 0])) if steps.any() else 25.0
