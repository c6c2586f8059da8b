"""What one part of a document holds, and which of it the rows of a boundary file mean."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dia_plugins.chemistry import sequences
from dia_plugins.data.arrays import Bools, Floats, Ints
from skyline_tool.exports.boundaries import SAME_TIME_MIN
from skyline_tool.formats.paths import file_stem
from skyline_tool.skyline import text_rows
from skyline_tool.skyline.text_rows import KeyIndex

TIMES = ["MinStartTime", "MaxEndTime"]
SCORES = ["DetectionQValue", "DetectionZScore"]
SHOWN_Q = "ShownQValue"
RUN = ["ReplicateName", "FileName", "FilePath", "SampleName"]
# Skyline may move a boundary to the nearest point, and a peak has at least five.
_TOLERANCE_OF_WIDTH, _TOLERANCE_MIN = 1 / 8, 0.011


class Runs:
    """A document's runs, numbered in the order of its export."""

    def __init__(self) -> None:
        self._seen: dict[str, int] = {}
        self._numbers: dict[tuple[str, str, str], int] = {}  # by kind of name, name and sample
        self._stem = cache(file_stem)  # every part asks for the same

    def add(self, results: pa.Table) -> Ints:
        """Returns the number of each row's run."""
        return text_rows.for_each(text_rows.joined(results, RUN), self._add)

    def has(self, replicate: str, file: str) -> bool:
        """A replicate can be renamed, so its file counts, where the results know it."""
        key = ("stem", file_stem(file), "") if file else ("replicate", replicate, "")
        return key in self._numbers

    def named_by(self, rows: pa.Table) -> Ints:
        """Skyline takes the full path, or else the first file of that name; -1 if there is none."""
        by_file = "FileName" in rows.column_names

        def number(text: str) -> int:
            name, _, sample = text.partition(text_rows.JOINER)
            if not by_file:
                return self._numbers.get(("replicate", name, sample), -1)
            by_stem = self._numbers.get(("stem", self._stem(name), sample), -1)
            return self._numbers.get(("path", name, sample), by_stem)

        names = ["FileName" if by_file else "ReplicateName", *{"SampleName"} & {*rows.column_names}]
        return text_rows.for_each(text_rows.joined(rows, names), number)

    def _add(self, run: str) -> int:
        if run not in self._seen:
            number = self._seen[run] = len(self._seen)
            replicate, file, path, sample = run.split(text_rows.JOINER)
            for kind, name in (("replicate", replicate), ("path", path), ("stem", file_stem(file))):
                self._numbers.setdefault((kind, name, sample), number)
                self._numbers.setdefault((kind, name, ""), number)
        return self._seen[run]


@dataclass
class DocumentOutline:
    """What holds for all parts of a document."""

    is_reopened: bool  # since its last import, so that it shows every q-value
    has_trials: bool = False  # of a collision energy, say, which share the central step's locator
    annotations: set[str] = field(default_factory=set)  # those of SkyDIA's that it defines
    runs: Runs = field(default_factory=Runs)
    index: KeyIndex = field(default_factory=KeyIndex)


class BoundaryMatches(NamedTuple):
    """Pairs of a boundary row and a precursor result that it changes, as row numbers."""

    row: Ints
    result: Ints


@dataclass(frozen=True)
class State:
    outline: DocumentOutline
    part: int
    transitions: pa.Table
    results: pa.Table
    pending: pa.Table | None  # the scores that were imported, but that Skyline does not show yet

    @cached_property
    def times_min(self) -> Floats:
        """(result, TIMES). Skyline leaves out a start time of 0."""
        start, end = text_rows.numbers(self.results, TIMES).T
        return np.column_stack([np.where(np.isnan(start) & ~np.isnan(end), 0, start), end])

    @cached_property
    def has_peak(self) -> Bools:
        return ~np.isnan(self.times_min[:, 0])

    @cached_property
    def is_decoy(self) -> Bools:
        return text_rows.is_one_of(self.results["IsDecoy"], "True")

    @cached_property
    def shown_scores(self) -> Floats:
        """(result, SCORES)"""
        return text_rows.numbers(self.results, SCORES)

    @cached_property
    def scores(self) -> Floats:
        """With each pending one whose peak is as it was sent, and shows what it showed then."""
        if self.pending is None:
            return self.shown_scores
        at = text_rows.positions(self.pending["locator"], self.results["locator"])
        sent, at = self.pending.filter(at >= 0), at[at >= 0]
        waits = self.is_set("IMPORTED")[at]
        waits &= are_near(text_rows.numbers(sent, TIMES), self.times_min[at])
        waits &= text_rows.same_cells(sent[SHOWN_Q], self.results["DetectionQValue"].take(at))
        scores = self.shown_scores.copy()
        scores[at[waits]] = text_rows.numbers(sent, SCORES)[waits]
        return scores

    def is_set(self, how: str) -> Bools:
        """IMPORTED, or TRUE, which is Skyline's word for by hand."""
        return text_rows.is_one_of(pc.ascii_upper(self.results["UserSetTotal"]), how)

    def matches(self, rows: pa.Table) -> BoundaryMatches:
        """The precursor results that the rows of a boundary file would change."""
        wanted = {
            "run": pa.array(self.outline.runs.named_by(rows)).cast(pa.string()),
            "IsDecoy": pc.if_else(
                text_rows.is_one_of(rows["PrecursorIsDecoy"], "1"), "True", "False"
            ),
        }
        for name in {"MoleculeName", "PrecursorCharge", "PrecursorAdduct"} & {*rows.column_names}:
            wanted[name] = rows[name]
        if "MoleculeName" not in wanted:
            name = "PeptideModifiedSequence"
            wanted[name] = respelled(rows[name], self.results[name])
        return _join(
            *(text_rows.joined(one, [*wanted]) for one in (pa.table(wanted), self.results))
        )


def are_near(sent_min: Floats, found_min: Floats) -> Bools:
    """Whether each peak that was found is the one that was sent, or both are none."""
    tolerance_min = np.fmax(np.diff(sent_min) * _TOLERANCE_OF_WIDTH, _TOLERANCE_MIN)
    return are_same(sent_min, found_min, tolerance_min)


def are_same(
    one_min: Floats, other_min: Floats, within_min: Floats | float = SAME_TIME_MIN
) -> Bools:
    are_none = np.isnan(one_min) & np.isnan(other_min)
    return np.logical_and.reduce((abs(one_min - other_min) <= within_min) | are_none, axis=1)


def respelled(names: pa.Array, known: pa.Array) -> pa.Array:
    """Sequences in the document's own notation, as Skyline's modification matcher finds them."""
    own, given = set(pc.unique(known).to_pylist()), pc.unique(names)
    spelling = {name: name for name in given.to_pylist()}
    form: Callable[[str], object]
    for form in (sequences.plain_form, _modified_places):
        if foreign := [name for name, found in spelling.items() if found not in own]:
            forms = {form(name): name for name in sorted(own)}
            spelling |= {name: forms.get(form(name), name) for name in foreign}
    return pa.array(spelling.values(), pa.string()).take(text_rows.positions(names, given))


def _modified_places(sequence: str) -> tuple[tuple[str, bool], ...]:
    """For modifications whose names we cannot turn into masses."""
    return tuple((letter, bool(mods)) for letter, mods in sequences.residues(sequence))


def _join(wanted: pa.Array, present: pa.Array) -> BoundaryMatches:
    """Every pair of equal cells, in the order of `wanted` and then of `present`."""
    groups, sought = text_rows.positions(present, present), text_rows.positions(wanted, present)
    order = np.argsort(groups, kind="stable")
    first, end = np.searchsorted(groups[order], [sought, sought + 1])
    row = np.repeat(np.arange(len(sought)), end - first)
    nth = np.arange(len(row)) - np.searchsorted(row, row)
    return BoundaryMatches(row, order[first[row] + nth])
