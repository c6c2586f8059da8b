"""A run on disk: read from its file once, checked, demultiplexed, and served by window and time."""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from dia_plugins.data.scans import MS1, Window
from dia_plugins.spectra.demultiplexing import Stagger, demultiplex, find_staggers
from skyline_tool.formats.paths import sha256_of
from skyline_tool.formats.spectra import vendor
from skyline_tool.formats.spectra.reading import read_spectra
from skyline_tool.ledger import Ledger
from skyline_tool.store.arrow_files import load, save
from skyline_tool.store.cycles import index_by_cycle, times_in_seconds
from skyline_tool.store.scans import Blocks, ScanStore, replace_scans, write_scans
from skyline_tool.store.windows import find_windows

_ABOUT = "about"


def demultiplexed(
    store: ScanStore, windows: list[Window], ledger: Ledger
) -> tuple[ScanStore, list[Window]]:
    """The store and its windows as they are afterwards."""
    if not (staggers := find_staggers(store, windows)):
        return store, windows
    members = {window for one in staggers for window in one.members}
    plain = [window for window in range(len(windows)) if window not in members]
    sub_windows = [window for one in staggers for window in one.sub_windows]
    ledger.note(
        f"{len(members)} staggered windows were demultiplexed into {len(sub_windows)} narrower "
        "ones. Set demultiplex = false to keep them as acquired."
    )
    unsorted = [*(windows[window] for window in plain), *sub_windows]
    order = sorted(range(len(unsorted)), key=unsorted.__getitem__)
    number = {MS1: MS1} | {old: new for new, old in enumerate(order)}
    blocks = ((number[window], scans) for window, scans in _blocks(store, plain, staggers))
    return replace_scans(store.folder, blocks, len(order)), sorted(unsorted)


def _blocks(store: ScanStore, plain: list[int], staggers: Sequence[Stagger]) -> Blocks:
    """The plain windows are numbered first, and then the sub-windows."""
    for number, window in enumerate([MS1, *plain], MS1):
        yield from ((number, scans) for scans in store.blocks(window))
    first = len(plain)
    for stagger in staggers:
        for sub_window, scans in demultiplex(store, stagger):
            yield first + sub_window, scans
        first += len(stagger.sub_windows)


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
