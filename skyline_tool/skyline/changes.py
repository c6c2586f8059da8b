"""What import files would change in a document, cut down to what is allowed and kept in parts."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import numpy as np
import pyarrow as pa

from dia_plugins.data.arrays import Bools
from skyline_tool.errors import InputError
from skyline_tool.exports.annotations import DEFINITIONS, OF_DETECTION, PREFIX
from skyline_tool.exports.batch import Batch
from skyline_tool.formats.delimited import write_table
from skyline_tool.skyline import text_rows
from skyline_tool.skyline.reports import text_blocks
from skyline_tool.skyline.snapshot import Snapshot
from skyline_tool.skyline.state import SCORES, TIMES, State, are_same
from skyline_tool.skyline.tables import (
    FLAG,
    LOCATOR,
    Peaks,
    Table,
    Values,
    address_of,
    are_of_results,
    field_of,
    peptide_keys,
)
from skyline_tool.skyline.text_rows import Spill

OUTDATED = "outdated.csv"

_AGAIN = "Run the analysis again"
_BOUNDARY_COLUMNS = (
    *([name] for name in (*TIMES, "PrecursorIsDecoy")),
    *(["FileName", "ReplicateName"], ["PeptideModifiedSequence", "MoleculeName"]),
)


@dataclass(frozen=True)
class Changes:
    """Every part has the same files with the same columns, even where it has no rows of one."""

    state: State
    tables: Mapping[str, Table]  # by file name

    @property
    def peaks(self) -> dict[str, Peaks]:
        return {name: one for name, one in self.tables.items() if isinstance(one, Peaks)}

    @property
    def values(self) -> dict[str, Values]:
        return {name: one for name, one in self.tables.items() if isinstance(one, Values)}

    def map(self, change: Callable[[Table], Table]) -> Self:
        return replace(self, tables={name: change(one) for name, one in self.tables.items()})

    def take(self, is_taken: Callable[[Table], Bools]) -> Self:
        return self.map(lambda table: table.take(is_taken(table)))

    def with_tables(self, tables: Mapping[str, Table]) -> Self:
        return replace(self, tables={**self.tables, **tables})

    def over(self, other: Self) -> Self:
        """A file that only one has is laid over itself, so that all are sorted alike."""
        return other.with_tables(
            {
                name: table.over(other.tables.get(name, table))
                for name, table in {**other.tables, **self.tables}.items()
            }
        )

    def within(self, annotations: Collection[str]) -> Self:
        """Without the other annotations: one filled cell of theirs would abort a whole import."""
        tables = dict(self.tables)
        for name, table in self.values.items():
            if kept := [h for h in table.headers if h == FLAG or field_of(h) in annotations]:
                tables[name] = Values(table.rows.select([LOCATOR, *kept]), self.state)
            else:
                del tables[name]
        return replace(self, tables=tables)

    def by_kind(self) -> Self:
        """Named so that the same rows have the same file, whichever batch they came from."""
        merged: dict[str, Table] = {}
        for name, table in self.tables.items():
            if isinstance(table, Peaks):
                kinds = {"MoleculeName": "_molecules", "SampleName": "_samples"}
                name = f"boundaries{''.join(kinds[k] for k in kinds if k in table.address)}.tsv"
            if name in merged:
                rows = pa.concat_tables([merged[name].rows, table.rows], promote_options="default")
                table = Peaks(rows, self.state)
            merged[name] = table
        return replace(self, tables=merged)

    def sparing(self, are_spared: Mapping[str, Bools]) -> tuple[Self, int]:
        """Without some peaks, and how many of those differ. Their scores are of another place."""
        tables, count = dict(self.tables), 0
        is_elsewhere = np.zeros(len(self.state.results), bool)
        for name, peaks in self.peaks.items():
            differs = are_spared[name] & peaks.moves()
            tables[name], count = peaks.take(~are_spared[name]), count + int(differs.sum())
            is_elsewhere |= peaks.reach(differs)
        elsewhere = self.state.results["locator"].filter(is_elsewhere)
        for name, values in self.values.items():
            is_void = text_rows.is_in(values.rows[LOCATOR], elsewhere)
            columns = {h: text_rows.emptied(values.rows[h], is_void) for h in values.headers}
            tables[name] = values.with_columns(columns)
        return self.with_tables(tables), count

    def without_stale_values(self) -> Self:
        """With the removal of what will no longer apply: q-values, and earlier annotations."""
        tables: dict[str, Table] = {n: one.without_stale_scores() for n, one in self.peaks.items()}
        if (outdated := self._outdated()).headers:
            # An undo has such a file already, which brings back what its apply removed.
            own = self.tables.get(OUTDATED)
            tables[OUTDATED] = own.over(outdated) if own else outdated
        return self.with_tables(tables)

    def distance(self) -> int:
        """How many rows the document does not show, hidden scores aside."""
        moves = (table.moves() for table in self.peaks.values())
        differs = (table.differs() for table in self.values.values())
        return int(sum(map(np.sum, (*moves, *differs))))

    def removed_peaks(self) -> tuple[int, int]:
        """How many of the targets' peaks would go, and how many there are. Each label counts."""
        counts = self.state.has_peak & ~self.state.is_decoy
        goes = np.zeros(len(counts), bool)
        for table in self.peaks.values():
            goes |= table.reach(table.is_removal())
        return int((goes & counts).sum()), int(counts.sum())

    def _outdated(self) -> Values:
        """Empties the annotations of other analyses where the peak moves, or its area changes."""
        results, values = self.state.results, self.values
        fresh = {field_of(h) for name in values.keys() - {OUTDATED} for h in values[name].headers}
        earlier = [n for n in DEFINITIONS if n in results.column_names and n not in fresh]
        is_moved, is_reflagged = np.zeros((2, len(results)), bool)
        for peaks in self.peaks.values():
            is_moved |= peaks.reach(peaks.moves())
        for flags in (table for table in values.values() if FLAG in table.headers):
            precursors = flags.elements["precursor"].filter(flags.differs())
            is_reflagged |= text_rows.is_in(results["precursor"], precursors)
        columns = {LOCATOR: results["locator"]}
        for name in earlier:
            is_of_area = name.removeprefix(PREFIX) not in OF_DETECTION
            is_stale = is_moved | (is_reflagged & is_of_area)
            columns[f"annotation_{name}"] = text_rows.emptied(results[name], is_stale)
        table = Values(pa.table(columns), self.state).take(is_moved | is_reflagged)
        return table.take(table.differs())


@dataclass(frozen=True)
class ChangeSet:
    """Iterating gives the Changes of each part, beside that part of `snapshot`."""

    snapshot: Snapshot
    files: dict[str, Spill] = field(default_factory=dict)

    @classmethod
    def of(cls, snapshot: Snapshot, parts: Iterable[Changes]) -> Self:
        whole = cls(snapshot)
        for changes in parts:
            whole.add(changes)
        return whole

    @classmethod
    def read(cls, snapshot: Snapshot, batch: Batch, folder: Path) -> Self:
        whole = cls(snapshot)
        for name in (*batch.files, *batch.kept_files):
            spill = snapshot.new_spill()
            for rows in _blocks(folder / name):
                spill.scatter(rows, peptide_keys(rows, snapshot.outline.index))
            # A boundary file with no rows may have other columns than the rest of its kind.
            if spill.row_count or not _is_boundaries(name):
                whole.files[name] = spill
        if kept := [name for name in batch.kept_files if name in whole.files]:
            return cls.of(snapshot, (_without_overruled(changes, kept) for changes in whole))
        return whole

    def __iter__(self) -> Iterator[Changes]:
        for part in range(self.snapshot.part_count):
            state, tables = self.snapshot.state(part), dict[str, Table]()
            for name, spill in self.files.items():
                tables[name] = (Peaks if _is_boundaries(name) else Values)(spill.read(part), state)
            yield Changes(state, tables)

    @property
    def row_counts(self) -> dict[str, int]:
        return {name: spill.row_count for name, spill in self.files.items()}

    @property
    def row_count(self) -> int:
        return sum(self.row_counts.values())

    @property
    def peak_count(self) -> int:
        return sum(count for name, count in self.row_counts.items() if _is_boundaries(name))

    def add(self, changes: Changes) -> None:
        for name, table in changes.tables.items():
            if name not in self.files:
                self.files[name] = self.snapshot.new_spill()
            self.files[name].add(changes.state.part, table.rows)

    def without_empty_files(self) -> Self:
        return type(self)(self.snapshot, {n: one for n, one in self.files.items() if one.row_count})

    def write(self, folder: Path) -> Batch:
        batch = Batch()
        for name, spill in self.files.items():
            separator = "\t" if _is_boundaries(name) else ","
            for part, rows in enumerate(self._sorted(spill)):
                path = folder / name
                write_table(rows.to_pandas(), path, separator, append=part > 0, verbatim=True)
            if _is_boundaries(name):
                batch.boundary_files.append(name)
            elif are_of_results(spill.schema.names):
                batch.result_files.append(name)
            else:
                batch.transition_files.append(name)
        return batch

    def listed(self) -> Iterator[pa.Table]:
        """The File and the Element of each row, a few at a time."""
        for name, spill in self.files.items():
            for rows in filter(len, self._sorted(spill)):
                elements = text_rows.joined(rows, address_of(rows.column_names)[:3], " ")
                yield pa.table({"File": pa.repeat(name, len(rows)), "Element": elements})

    def example(self) -> str:
        first = next(self.listed())
        return f"{first['Element'][0]} in {first['File'][0]}"

    def _sorted(self, spill: Spill) -> Iterator[pa.Table]:
        """By key, so that the order of the rows does not depend on the number of parts."""
        index = self.snapshot.outline.index
        return (rows.take(np.argsort(peptide_keys(rows, index), kind="stable")) for rows in spill)


def check_files(batch: Batch, folder: Path) -> None:
    """Their first rows, which spares the wait for Skyline's export if one is missing."""
    for name in (*batch.files, *batch.kept_files):
        next(_blocks(folder / name))


def _is_boundaries(name: str) -> bool:
    return name.endswith(".tsv")


def _blocks(path: Path) -> Iterator[pa.Table]:
    needed = _BOUNDARY_COLUMNS if _is_boundaries(path.name) else ([LOCATOR],)
    for rows in text_blocks(path, _AGAIN):
        if missing := [names[0] for names in needed if not {*names} & {*rows.column_names}]:
            raise InputError(path, f"has no column {missing[0]}", _AGAIN, "row 1")
        for name in SCORES if _is_boundaries(path.name) else ():
            if name not in rows.column_names:
                rows = rows.append_column(name, pa.repeat(text_rows.EMPTY, len(rows)))
        is_blank = text_rows.is_one_of(text_rows.joined(rows, rows.column_names, ""), "")
        yield rows.filter(~is_blank) if is_blank.any() else rows


def _without_overruled(changes: Changes, kept_files: list[str]) -> Changes:
    """The filter may remove a peak that the analysis kept.

    And where the labels still have boundaries of their own, the row would give them one pair.
    """
    tables = dict(changes.tables)
    for name in kept_files:
        peaks = changes.peaks[name]
        is_uneven = peaks.moves() & are_same(peaks.held().times_min, peaks.times_min)
        tables[name] = peaks.take(~is_uneven)
        for other in (one for own, one in changes.peaks.items() if own not in kept_files):
            if (kept := tables[name]).address == other.address:
                tables[name] = kept.take(~text_rows.is_in(kept.addresses, other.addresses))
    return changes.with_tables(tables)
