"""A whole document as Skyline exports it, spilled into parts as the export is read."""

from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skyline_tool.errors import InputError
from skyline_tool.exports.annotations import DEFINITIONS, saved_definitions
from skyline_tool.skyline import text_rows
from skyline_tool.skyline.documents import Document, SavedDocument
from skyline_tool.skyline.reports import Report
from skyline_tool.skyline.state import RUN, SCORES, TIMES, DocumentOutline, State
from skyline_tool.skyline.text_rows import KeyIndex, Spill

_RESULT, _FILE = "Results!*.Value", "Results!*.Value.PeptideResult.ResultFile"
_TRANSITION_COLUMNS = {
    "locator": "Locator",
    "precursor": "Precursor.Locator",
    "Quantitative": "Quantitative",
}
_RESULT_COLUMNS = {
    "locator": f"{_RESULT}.Locator",
    "precursor": "Locator",
    "PeptideModifiedSequence": "Peptide.ModifiedSequence",
    "MoleculeName": "Peptide.MoleculeName",
    "Molecule": "Peptide",
    "PrecursorCharge": "Charge",
    "PrecursorAdduct": "Adduct",
    "IsDecoy": "IsDecoy",
    "ReplicateName": f"{_FILE}.Replicate.Name",
    **{name: f"{_FILE}.{name}" for name in ("FileName", "FilePath", "SampleName")},
    **{name: f"{_RESULT}.{name}" for name in (*TIMES, *SCORES, "UserSetTotal", "OptStep")},
    "ResultFile": _FILE,  # its path, in the versions that have no FilePath
}
_OPTIONAL = {*DEFINITIONS, "FilePath"}


@dataclass
class Snapshot:
    outline: DocumentOutline
    scratch: Path
    part_count: int
    transitions: Spill
    results: Spill
    pending: Spill | None = None
    _latest: State | None = field(default=None, init=False)

    def fill(self, transitions: Iterable[pa.Table], results: Iterable[pa.Table]) -> None:
        """From the blocks of the two reports. A transition takes the key of its precursor."""
        index, precursors = self.outline.index, KeyIndex()
        for block in results:
            rows = _precursor_results(block, self.outline)
            sequences, names = rows["PeptideModifiedSequence"], rows["MoleculeName"]
            is_molecule = text_rows.is_one_of(sequences, "")
            keys = np.where(
                is_molecule, text_rows.name_keys(names), text_rows.sequence_keys(sequences)
            )
            precursors.add(rows["precursor"], keys)
            index.add(names, keys)
            index.add(rows["locator"], keys)
            self.results.scatter(rows, keys)
        for rows in transitions:
            index.add(rows["locator"], keys := precursors.keys_of(rows["precursor"]))
            self.transitions.scatter(rows, keys)
        columns = {*self.transitions.schema.names, *self.results.schema.names}
        self.outline.annotations = DEFINITIONS.keys() & columns

    def state(self, part: int) -> State:
        if self._latest is None or self._latest.part != part:
            transitions, results = (
                _once_each(s.read(part)) for s in (self.transitions, self.results)
            )
            pending = self.pending and self.pending.read(part)
            self._latest = State(self.outline, part, transitions, results, pending)
        return self._latest

    def new_spill(self) -> Spill:
        return Spill(self.scratch, self.part_count)


def export_snapshot(
    document: Document,
    annotations: Collection[str] | None = None,
    part_count: int | None = None,
    other_bytes: int = 0,
) -> Snapshot:
    """With those of `annotations` that the document has. None asks for all of SkyDIA's.

    Unless their count is given, the parts are cut to hold `other_bytes` of import files too.
    """
    reports = _reports(_likely_annotations(document) if annotations is None else annotations)
    files = document.export(*reports)
    size = other_bytes + sum(file.stat().st_size for file in files if file.exists())
    count = part_count or size // text_rows.PART_BYTES + 1
    outline = DocumentOutline(isinstance(document, SavedDocument))
    spills = Spill(document.scratch, count), Spill(document.scratch, count)
    snapshot = Snapshot(outline, document.scratch, count, *spills)
    snapshot.fill(*map(_blocks, reports, files))
    for file in files:
        with suppress(OSError):  # only to free the space early
            file.unlink()
    return snapshot


def _reports(annotations: Collection[str]) -> tuple[Report, Report]:
    def columns(target: str, parent: str) -> dict[str, str]:
        own = (name for name in sorted(annotations) if DEFINITIONS[name][0] == target)
        return {name: f'{parent}"annotation_{name}"' for name in own}

    of_transitions = _TRANSITION_COLUMNS | columns("transition", "")
    of_results = _RESULT_COLUMNS | columns("precursor_result", f"{_RESULT}.")
    return (
        Report("SkyDIA_CheckTransitions", "Transition", of_transitions),
        Report("SkyDIA_CheckResults", "Precursor", of_results),
    )


def _likely_annotations(document: Document) -> Collection[str]:
    """One that is not defined fills every row with a long complaint, so ask a few rows first."""
    if isinstance(document, SavedDocument):
        saved = saved_definitions(document.path)
        return saved.counts if saved else DEFINITIONS
    below_mz = min(document.mz_edges(1), default=None)
    reports = [replace(one, below_mz=below_mz) for one in _reports(DEFINITIONS)]
    firsts = map(next, map(Report.blocks, reports, document.export(*reports)))
    return DEFINITIONS.keys() & {name for rows in firsts for name in rows.column_names}


def _blocks(report: Report, file: Path) -> Iterator[pa.Table]:
    for rows in report.blocks(file):
        if missing := report.columns.keys() - {*rows.column_names, *_OPTIONAL}:
            remedy = "Update Skyline, or import the files by hand"
            cause = f"has no report column {report.columns[min(missing)]}"
            raise InputError("Skyline", cause, remedy)
        yield rows.filter(~text_rows.is_one_of(rows["locator"], ""))


def _precursor_results(rows: pa.Table, outline: DocumentOutline) -> pa.Table:
    """Named as boundary files name them, and with a number for the run."""
    is_central = text_rows.is_one_of(rows["OptStep"], "", "0")
    outline.has_trials |= not is_central.all()
    rows = rows.filter(is_central)
    if "FilePath" not in rows.column_names:
        rows = rows.append_column("FilePath", rows["ResultFile"])
    is_nameless = text_rows.is_one_of(rows["MoleculeName"], "")
    columns = {
        "MoleculeName": pc.if_else(is_nameless, rows["Molecule"], rows["MoleculeName"]),
        "IsDecoy": pc.if_else(text_rows.is_one_of(rows["IsDecoy"], "True"), "True", "False"),
        "run": pa.array(outline.runs.add(rows)).cast(pa.string()),
    }
    return text_rows.with_columns(rows, columns).drop_columns([*RUN, "ResultFile", "Molecule"])


def _once_each(rows: pa.Table) -> pa.Table:
    is_first = text_rows.positions(rows["locator"], rows["locator"]) == np.arange(len(rows))
    return rows if is_first.all() else rows.filter(is_first)
