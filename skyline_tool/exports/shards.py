"""Result files are made a part at a time, in shards, which are then joined in order."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from dia_plugins.data.columns import TABLES
from skyline_tool.exports.schemas import conformed
from skyline_tool.formats.delimited import Text, as_arrow, as_text
from skyline_tool.ledger import Ledger, Record
from skyline_tool.store.arrow_files import load, save_each

_ROW_GROUP_BYTES = 32 << 20
_CELLS_PER_SHARD = 100_000


class SavedShards(NamedTuple):
    path: str
    starts: list[tuple[str, int]]  # the result file that each is for, and its place in `path`
    ledger: Ledger
    counts: Record


@dataclass
class Shards:
    """What one part adds to the result files, to the notes, and to the counts of run.json."""

    ledger: Ledger = field(default_factory=Ledger)
    counts: Record = field(default_factory=dict)  # numbers, or numbers by kind
    _content: list[tuple[str, Text | pa.Table]] = field(default_factory=list)

    def add_table(self, name: str, table: pd.DataFrame) -> None:
        self.add_arrow(name, conformed(table, TABLES[name]))

    def add_arrow(self, name: str, table: pa.Table) -> None:
        """As CSV, and as Parquet beside it."""
        self._content += (f"tables/{name}.csv", as_text(table)), (f"tables/{name}.parquet", table)

    def add_import(self, name: str, table: pd.DataFrame) -> None:
        """A file for Skyline, which must have every name exactly."""
        separator = "\t" if name.endswith(".tsv") else ","
        self._content.append((name, as_text(as_arrow(table), separator, verbatim=True)))

    def save(self, path: Path) -> SavedShards:
        starts = save_each((content for _, content in self._content), path)
        names = (name for name, _ in self._content)
        return SavedShards(
            str(path), list(zip(names, starts, strict=True)), self.ledger, self.counts
        )


class ResultFile(NamedTuple):
    path: Path
    shards: list[tuple[Path, int]]

    def join(self) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        contents = (load(*shard) for shard in self.shards)
        (_join_parquet if self.path.suffix == ".parquet" else _join_text)(contents, self.path)


def cut_between(rows: pd.DataFrame, key: str, runs: int) -> list[pd.DataFrame]:
    """Rows that are sorted by `key`, in parts of whole keys whose cells in all runs fit a shard."""
    first = np.searchsorted(rows[key], rows[key])
    edges = np.flatnonzero(np.diff(first * runs // _CELLS_PER_SHARD)) + 1
    return [rows[start:stop] for start, stop in pairwise([0, *edges, len(rows)])]


def result_files(saved: Sequence[SavedShards], folder: Path) -> list[ResultFile]:
    files: dict[str, ResultFile] = {}
    for part in saved:
        for name, start in part.starts:
            files.setdefault(name, ResultFile(folder / name, [])).shards.append(
                (Path(part.path), start)
            )
    return list(files.values())


def _join_text(shards: Iterator[Text], path: Path) -> None:
    header, rows = next(shards)
    with path.open("wb") as file:
        file.writelines([header, *rows])
        for shard in shards:
            if shard.header != header:
                raise ValueError(f"the parts of {path.name} have different columns")
            file.writelines(shard.rows)


def _join_parquet(shards: Iterator[pa.Table], path: Path) -> None:
    from pyarrow import parquet

    groups = _row_groups(shards)
    first = next(groups)
    # Numbers seldom repeat, so only text repays a dictionary.
    text = [field.name for field in first.schema if field.type == pa.string()]
    with parquet.ParquetWriter(path, first.schema, use_dictionary=text) as writer:
        writer.write_table(first)
        for group in groups:
            writer.write_table(group)


def _row_groups(shards: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """A wide table's shards have few rows, and each group costs memory for every column."""
    waiting, size = list[pa.Table](), 0
    for shard in shards:
        waiting, size = [*waiting, shard], size + shard.get_total_buffer_size()
        if size > _ROW_GROUP_BYTES:
            yield pa.concat_tables(waiting)
            waiting, size = [], 0
    if waiting:
        yield pa.concat_tables(waiting)
