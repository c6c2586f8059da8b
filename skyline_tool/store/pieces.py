"""A report in pieces. Workers spill each to disk as numbers, then sort its rows by part.

Which analytes a study has is known only at the end of its reports, so that takes two steps.
"""

from collections.abc import Sequence
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dia_plugins.data.arrays import Ints, Records
from dia_plugins.data.tables import declare, table_of
from skyline_tool.formats.skyline.blocks import Block
from skyline_tool.formats.skyline.cells import RowError
from skyline_tool.formats.skyline.columns import RUN_COLUMNS, TRANSITION_COLUMNS
from skyline_tool.formats.skyline.numbering import Distinct
from skyline_tool.ledger import Ledger
from skyline_tool.store.arrow_files import whole_file
from skyline_tool.store.checkpoints import Checkpoints
from skyline_tool.store.rows import LISTS_AT, ROW, check_block

_PIECE_BITS = 36  # an address is the number of a piece, then the number of an item in its file
STRETCH = declare(part=np.int32, address=np.int64, rows=np.int32)


class Spilled(NamedTuple):
    """What a piece speaks of. Rows are counted from its start."""

    rows: int
    transitions: Distinct
    runs: Distinct
    traces: Ints  # by transition
    values: Ints  # by transition: the numbers in its lists
    has_mass_errors: bool
    ledger: Ledger


class Routing(NamedTuple):
    """From the numbers of a piece to those of the study."""

    piece: int
    first_row: int
    transition_row: Ints
    run: Ints
    part: Ints  # by transition


class Stretches(NamedTuple):
    """Distinct stretches of items, one after another."""

    items: Records
    edges: Ints
    number: Ints  # of each stretch that was asked for


class Pieces(NamedTuple):
    """Each has files of `values` (all its lists), `locators`, and its `rows`, then `sorted`."""

    folder: Path

    def spill(self, piece: int, blocks: Sequence[Block]) -> Spilled:
        """Check and convert the blocks of a piece, unless that was done before."""
        checkpoints, name = Checkpoints(self.folder), f"{piece}.spilled"
        if name in checkpoints:
            return checkpoints[name]
        checkpoints[name] = spilled = self._spill(piece, blocks)
        return spilled

    def route(self, routing: Routing) -> Records:
        """Sort the rows of a piece by part. Returns a STRETCH for each part that it has."""
        checkpoints, name = Checkpoints(self.folder), f"{routing.piece}.routed"
        if name not in checkpoints:
            rows = checkpoints[f"{routing.piece}.rows"]
            part = routing.part[rows["transition_row"]]
            rows["row"] += routing.first_row
            rows["transition_row"] = routing.transition_row[rows["transition_row"]]
            rows["run"] = routing.run[rows["run"]]
            with whole_file(self._path(routing.piece, "sorted")) as file:
                file.write(rows.take(np.argsort(part, kind="stable")).view(np.uint8).data)
            parts, counts = np.unique(part, return_counts=True)
            address = (routing.piece << _PIECE_BITS) + counts.cumsum() - counts
            checkpoints[name] = table_of(
                STRETCH, len(parts), part=parts, address=address, rows=counts
            )
            del checkpoints[f"{routing.piece}.rows"]
        return checkpoints[name]

    def read(self, kind: str, dtype: np.dtype[np.generic], at: Ints, counts: Ints) -> Stretches:
        """Read `counts` items from each address. Adjoining stretches take one call."""
        keys, first, number = np.unique(at * 2 + (counts > 0), True, True)
        at, counts = keys // 2, counts[first].astype(np.int64)
        edges = np.concatenate([[0], counts.cumsum()])
        starts = np.flatnonzero(at != np.concatenate([[-1], (at + counts)[:-1]]))
        items = np.empty(edges[-1], dtype)
        buffer = items.view(np.uint8).data
        ends = (edges[np.append(starts, len(at))] * dtype.itemsize).tolist()
        piece, item = np.divmod(at[starts], 1 << _PIECE_BITS)
        calls = zip(piece.tolist(), (item * dtype.itemsize).tolist(), ends, ends[1:], strict=False)
        for one, own in groupby(calls, lambda call: call[0]):
            with self._path(one, kind).open("rb", buffering=0) as file:
                for _, offset, begin, end in own:
                    file.seek(offset)
                    if file.readinto(buffer[begin:end]) < end - begin:
                        raise OSError(f"{file.name} was cut short while in use")
        return Stretches(items, edges, number)

    def discard(self) -> None:
        """Free the room of all that the parts now hold."""
        for kind in ("values", "locators", "sorted"):
            for path in self.folder.glob(f"*.{kind}"):
                path.unlink(missing_ok=True)

    def _spill(self, piece: int, blocks: Sequence[Block]) -> Spilled:
        transitions, runs, ledger = Distinct(TRANSITION_COLUMNS), Distinct(RUN_COLUMNS), Ledger()
        tables, count, start = [np.zeros(0, ROW)], 0, piece << _PIECE_BITS
        with (
            whole_file(self._path(piece, "values")) as values,
            whole_file(self._path(piece, "locators")) as locators,
        ):
            for block in blocks:
                try:
                    checked = check_block(block(), count, transitions, runs, ledger)
                except RowError as error:
                    error.row += count
                    raise
                rows, count = checked.rows, count + checked.rows_read
                for name in LISTS_AT:
                    first = start + values.tell() // checked.values.itemsize
                    rows[name] += np.where(rows[name] >= 0, first, 0)
                rows["locator_at"] += start + locators.tell()
                values.write(checked.values.data)
                locators.write(checked.locators)
                tables.append(rows)
        Checkpoints(self.folder)[f"{piece}.rows"] = rows = np.concatenate(tables, dtype=ROW)
        has_errors, own = rows["errors_at"] >= 0, rows["transition_row"]
        traces, values_held = (
            np.bincount(own, weights, len(transitions)).astype(np.int64)
            for weights in (rows["points"] > 0, rows["points"] * (1 + has_errors))
        )
        found = transitions, runs, traces, values_held
        return Spilled(count, *found, bool(has_errors.any()), ledger)

    def _path(self, piece: int, kind: str) -> Path:
        return self.folder / f"{piece}.{kind}"
