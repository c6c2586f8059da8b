"""Replace the staggered windows of a stored run by their sub-windows."""

from collections.abc import Sequence

from dia_plugins.demultiplexing import Stagger, demultiplex, find_staggers
from dia_plugins.scans import SURVEY, Window
from skyline_tool.dataset.scan_store import Blocks, ScanStore, replace_scans
from skyline_tool.ledger import Ledger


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
    number = {SURVEY: SURVEY} | {old: new for new, old in enumerate(order)}
    blocks = ((number[window], scans) for window, scans in _blocks(store, plain, staggers))
    return replace_scans(store.folder, blocks, len(order)), sorted(unsorted)


def _blocks(store: ScanStore, plain: list[int], staggers: Sequence[Stagger]) -> Blocks:
    """The plain windows are numbered first, and then the sub-windows."""
    for number, window in enumerate([SURVEY, *plain], SURVEY):
        yield from ((number, scans) for scans in store.blocks(window))
    first = len(plain)
    for stagger in staggers:
        for sub_window, scans in demultiplex(store, stagger):
            yield first + sub_window, scans
        first += len(stagger.sub_windows)
