"""A run on disk: read from its file once, checked, and served by window and time."""

import tempfile
from dataclasses import dataclass
from pathlib import Path

from dia_plugins.scans import Window
from skyline_tool.dataset.cycles import index_by_cycle, times_in_seconds
from skyline_tool.dataset.scan_records import write_scans
from skyline_tool.dataset.scan_store import ScanStore
from skyline_tool.dataset.staggered import demultiplexed
from skyline_tool.dataset.windows import find_windows
from skyline_tool.execution.resuming import load, save
from skyline_tool.formats.paths import sha256_of
from skyline_tool.formats.spectra import vendor
from skyline_tool.formats.spectra.reading import read_spectra
from skyline_tool.ledger import Ledger

_ABOUT = "about"


@dataclass(frozen=True)
class StoredRun(ScanStore):
    sha256: str
    windows: tuple[Window, ...]  # rising; those that differ only in mobility repeat
    is_all_ions: bool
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
    ledger = Ledger()
    scans = write_scans(path, read_spectra(source), folder, ledger)
    scheme = find_windows(path, scans, ledger)
    scans["time_s"] = times_in_seconds(path, scans, scheme, ledger)
    store, windows = index_by_cycle(path, folder, scans, scheme, ledger), scheme.windows
    if demultiplex and not scheme.has_mobility:  # there, overlapping windows pass different ions
        store, windows = demultiplexed(store, windows, ledger)
    return {
        "edges": store.edges,
        "sha256": sha256_of(path if path.is_file() else source),
        "windows": tuple(windows),
        "is_all_ions": scheme.is_all_ions,
        "centroided": int(scans["is_profile"].sum()),
        "skipped": ledger.skipped,
        "notes": tuple(ledger.notes),
    }
