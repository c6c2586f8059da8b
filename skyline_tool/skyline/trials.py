"""The trials of `skydia check`. Each returns a remark, or raises what went wrong."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TypeVar, cast

import numpy as np
import pandas as pd
import pyarrow as pa

from dia_plugins.search.entries import LibraryEntry
from skyline_tool.errors import InputError
from skyline_tool.exports.annotations import OF_ONE_FILE
from skyline_tool.exports.batch import Batch, Manifest
from skyline_tool.exports.boundaries import NO_SCORE, time_cells
from skyline_tool.formats.delimited import write_table
from skyline_tool.formats.libraries.blib import write_blib
from skyline_tool.formats.skyline.area_columns import AREAS_REPORT_NAME
from skyline_tool.formats.skyline.columns import REPORT_NAME
from skyline_tool.ledger import Ledger
from skyline_tool.progress import Progress
from skyline_tool.skyline import text_rows
from skyline_tool.skyline.changes import Changes, ChangeSet
from skyline_tool.skyline.console import run_skyline_cmd
from skyline_tool.skyline.documents import Document, LegacyDocument, SavedDocument, open_document
from skyline_tool.skyline.pipe import JsonPipe, LegacyPipe, answering_pipes
from skyline_tool.skyline.reports import Report, read_definitions
from skyline_tool.skyline.runs import read_document
from skyline_tool.skyline.snapshot import Snapshot, export_snapshot
from skyline_tool.skyline.state import SCORES, TIMES, State, are_near
from skyline_tool.skyline.tables import FLAG, LOCATOR, Peaks, Table
from skyline_tool.skyline.transfer import Transfer
from skyline_tool.skyline.undoing import undo

Trials = dict[str, Callable[[], str | None]]
_Value = TypeVar("_Value")

_SHIPPED = Path(__file__).resolve().parents[2] / "tool-inf/SkyDIA.skyr"
_MENU_REPORTS = REPORT_NAME, "SkyDIA_Transitions", AREAS_REPORT_NAME
_NEWER_COLUMNS = "FilePath", "SpectrumFilter"
_SAMPLE_PRECURSORS = 30
_DECOYS = Report("SkyDIA_CheckDecoys", "Precursor", {"locator": "Locator", "decoy": "IsDecoy"})


class NotTriedError(Exception):
    """This Skyline or document gives no way to try something."""


@dataclass
class PipeTrials:
    """The open document is only read, and sent imports that have no rows."""

    connection: str | None
    scratch: Path
    ledger: Ledger

    def all(self) -> Trials:
        return {
            "The legacy pipe answers": self._version,
            "It exports": lambda: _counts(export_snapshot(self._over(LegacyPipe))),
            "It takes imports": self._empty_imports,
            "The JSON pipe exports": lambda: _counts(export_snapshot(self._over(JsonPipe))),
        }

    @cached_property
    def _pipes(self) -> dict[JsonPipe | LegacyPipe, Path | None]:
        return answering_pipes(self.connection) if self.connection else {}

    def _over(self, kind: type) -> Document:
        for pipe, path in self._pipes.items():
            if isinstance(pipe, kind):
                return open_document(pipe, path, self.scratch, self.ledger)
        if not self.connection:
            raise NotTriedError("this takes Tools > SkyDIA > Check Skyline")
        _require(kind is JsonPipe, "it does not answer")
        raise NotTriedError("only Skyline-daily has it, and SkyDIA does without")

    def _legacy(self) -> LegacyDocument:
        return cast(LegacyDocument, self._over(LegacyPipe))

    def _version(self) -> str:
        self._legacy().check_version()
        return "Skyline {}.{}".format(*self._legacy().version())

    def _empty_imports(self) -> None:
        self._legacy().pipe.call("ImportProperties", f"{LOCATOR},{FLAG}\n")
        header = "\t".join(["FileName", "PeptideModifiedSequence", *TIMES])
        self._legacy().pipe.call("ImportPeakBoundaries", f"{header}\n")


@dataclass
class CopyTrials:
    """A few precursors are analysed, and the rows of that analysis are changed in every way."""

    program: Path | None
    original: Path
    copy: Path
    scratch: Path
    ledger: Ledger
    curate: Callable[..., object]  # the public calls
    decoys: Callable[..., object]
    _transfer: Transfer | None = None
    _first: Snapshot | None = None
    _exports: dict[str, Path] | None = None
    _rows: Changes | None = None

    def all(self) -> Trials:
        return {
            "SkylineCmd starts": self._start,
            "It saves a copy": self._save_copy,
            "The copy's peaks and flags export": self._look,
            "Locators built from the .sky file are Skyline's": self._locators,
            "The menu's reports export, with every column": self._export_reports,
            "SkyDIA analyses the export": self._analyse,
            "Quantitative flags import, and no peak is picked again": self._flags,
            "Boundaries import, and reach no other peak": partial(self._peaks, _narrowed),
            "q-values import": partial(self._peaks, partial(_filled, SCORES, "125E-5")),
            "q-values can be taken away": partial(self._peaks, partial(_filled, SCORES, NO_SCORE)),
            "Peaks can be removed": partial(self._peaks, partial(_filled, TIMES, "#N/A")),
            "Annotations are defined, and import": self._annotations,
            "They import a second time": partial(self._annotations, "again"),
            "They import where a replicate has several files": self._several_files,
            "Undo restores everything": self._undo,
            "A library is added, and no peak is picked again": self._library,
            "decoys.csv imports as decoys": self._decoys,
        }

    @property
    def transfer(self) -> Transfer:
        return _needed(self._transfer)

    @property
    def document(self) -> SavedDocument:
        return cast(SavedDocument, self.transfer.document)

    @property
    def state(self) -> State:
        return self.transfer.look().state(0)

    def _start(self) -> str:
        _require(self.program is not None, "none was found; give it with --skyline-cmd")
        code, text = run_skyline_cmd(_needed(self.program), "--version")
        _require(code == 0, f"it ended with code {code}")
        return text.strip().partition("\n")[0].strip()

    def _save_copy(self) -> None:
        places = self.original, self.scratch, self.ledger, _needed(self.program), self.copy
        (document := SavedDocument(*places)).save()
        folder = self.scratch / "results/skyline"
        self._transfer = Transfer(document, folder, Progress(False), part_count=1)

    def _look(self) -> str:
        self._first = self.transfer.look()
        return _counts(self._first)

    def _locators(self) -> str:
        state, built = _needed(self._first).state(0), set(built_locators(self.copy))
        if not built:
            raise NotTriedError("none could be built")
        own = (table["locator"].to_pylist() for table in (state.transitions, state.results))
        wrong = sorted(built.difference(*own))
        _require(not wrong, f"{len(wrong):,} of {len(built):,} are not, such as {wrong[:2]}")
        return f"{len(built):,}"

    def _export_reports(self) -> str:
        if not _SHIPPED.is_file():
            raise NotTriedError("this install has no reports")
        shipped = read_definitions(_SHIPPED)
        limit = min(self.document.mz_edges(_SAMPLE_PRECURSORS), default=None)
        reports = [replace(shipped[name], below_mz=limit) for name in _MENU_REPORTS]
        self._exports = dict(zip(_MENU_REPORTS, self.document.export(*reports), strict=True))
        missing = []
        for report in reports:
            found = report.read(self._exports[report.name]).column_names
            absent = (path for name, path in report.columns.items() if name not in found)
            missing += [path for path in absent if "annotation_" not in path]
        needed = [path for path in missing if not path.endswith(_NEWER_COLUMNS)]
        _require(not needed, f"it has no {', '.join(needed)}")
        return f"but for {', '.join(missing)}, which SkyDIA does without" if missing else ""

    def _analyse(self) -> str:
        folder, report = self.transfer.folder, _needed(self._exports)[_MENU_REPORTS[0]]
        self.curate(report, folder.parent, document=self.copy)
        rows = ChangeSet.read(
            self.transfer.look(), Manifest.read(folder).batches["filtered"], folder
        )
        self.transfer.check_rows(rows)
        (self._rows,) = map(Changes.by_kind, rows)
        tables = self._rows.tables.items()
        return ", ".join(f"{len(table.rows):,} rows of {name}" for name, table in tables)

    def _flags(self) -> None:
        """Every other flag is unticked, so that each precursor keeps some."""
        flags = self._held(self.state).values["quantitative.csv"]
        flags = flags.take(text_rows.is_one_of(flags.rows[FLAG], "True"))
        precursors = flags.elements["precursor"].to_pandas()
        flags = flags.take(precursors.groupby(precursors).cumcount().to_numpy() % 2 == 1)
        self._import({"quantitative.csv": _filled([FLAG], "False", flags)})

    def _peaks(self, change: Callable[[Peaks], Table]) -> None:
        held = self._held(self.state).peaks.items()
        self._import({n: change(one.take(~one.is_removal())) for n, one in held})

    def _annotations(self, word: str = "checked") -> None:
        scores, name = _needed(self._rows).tables["scores.csv"], "SkyDIA_UsableReason"
        self._import({"scores.csv": _filled([f"annotation_{name}"], f'{word}, "été"', scores)})
        if name not in self.state.outline.annotations:
            raise NotTriedError("this SkylineCmd cannot define annotations")

    def _several_files(self) -> str:
        """Skyline's source says that it does not, so SkyDIA sends none."""
        locators = self.state.results["locator"].to_pandas()
        if not len(locators := locators[locators.str.contains(OF_ONE_FILE)]):
            raise NotTriedError("the document has no such replicate")
        row = pd.DataFrame({LOCATOR: locators.head(1), "annotation_SkyDIA_Unused": ""})
        write_table(row, self.scratch / "several_files.csv", verbatim=True)
        try:
            self.document.change(Batch(result_files=["several_files.csv"]), self.scratch)
        except InputError:
            raise NotTriedError("they do not, as SkyDIA expects") from None
        return "so SkyDIA could send them"

    def _undo(self) -> None:
        """Labels that had boundaries of their own come back with one pair, so rows are compared."""
        first = self._held(_needed(self._first).state(0))
        undo(self.transfer)
        now = self.transfer.look()
        self.transfer.verify(ChangeSet.of(now, [first.within(now.outline.annotations)]))

    def _library(self) -> None:
        spectrum = np.array([262.1397, 375.2238]), np.array([100.0, 50.0])
        entry = LibraryEntry("CHECK", [0.0] * 5, 1, 619.2327, *spectrum, 1.0, 0.001, ["Check"])
        write_blib([entry], library := self.copy.with_name(f"{self.copy.stem}_library.blib"))
        before = self.state
        self.document.add_library(library)
        _require_same_peaks(before, export_snapshot(self.document, part_count=1).state(0))

    def _decoys(self) -> str:
        try:
            self.decoys(_needed(self._exports)[_MENU_REPORTS[1]], self.scratch / "decoys")
        except InputError as error:
            raise NotTriedError(f"the document {error.cause}") from None
        before, decoys = self.document.table(_DECOYS), self.scratch / "decoys/skyline/decoys.csv"
        self.document.save([f"--import-transition-list={decoys}"])
        after = self.document.table(_DECOYS)
        new = after["decoy"].filter(~text_rows.is_in(after["locator"], before["locator"]))
        count = int(text_rows.is_one_of(new, "True").sum())
        _require(0 < count == len(new), f"{count:,} of {len(new):,} new precursors are decoys")
        return f"{count:,} precursors"

    def _held(self, state: State) -> Changes:
        """The rows of the analysis, with what `state` has in them."""
        return _needed(self._rows).map(lambda table: replace(table, state=state).held())

    def _import(self, tables: dict[str, Table]) -> None:
        """As `apply` does, which verifies the rows. Then no other peak may have moved."""
        before, manifest = self.state, Manifest.read(self.transfer.folder)
        changes = ChangeSet.of(self.transfer.look(), [part := Changes(before, tables)])
        if not changes.row_count:
            raise NotTriedError("the precursors that were analysed have nothing to change")
        annotations = manifest.batches["import"].definitions if "scores.csv" in tables else {}
        self.transfer.apply(changes, manifest, annotations)
        _require_same_peaks(before, self.state, *part.peaks.values())


def built_locators(path: Path) -> Iterator[str]:
    with read_document(path) as document:
        for precursor in document.precursors((), transition_peaks=False):
            yield from filter(
                None, (one.cells["TransitionLocator"] for one in precursor.transitions)
            )
            levels = (document.runs[run].result_level for run in precursor.peaks)
            if precursor.path:
                yield from (f"PrecursorResult:{precursor.path}{one}" for one in levels if one)


def _narrowed(peaks: Peaks) -> Peaks:
    """By more than the quarter of a peak that could pass for Skyline's rounding."""
    start_min, end_min = peaks.times_min.T
    texts = time_cells(pd.Series(start_min + (end_min - start_min) / 3))
    return peaks.with_columns({"MinStartTime": pa.array(texts.tolist(), pa.string())})


def _filled(headers: list[str], text: str, table: Table) -> Table:
    return table.with_columns(dict.fromkeys(headers, pa.repeat(text, len(table.rows))))


def _require_same_peaks(before: State, after: State, *but: Peaks) -> None:
    at = text_rows.positions(before.results["locator"], after.results["locator"])
    old_q, new_q = (state.results["DetectionQValue"] for state in (before, after))
    is_same = (at >= 0) & are_near(before.times_min, after.times_min[at])
    is_same &= text_rows.same_cells(old_q, new_q.take(at.clip(min=0)))
    for peaks in but:
        is_same[peaks.matches.result] = True
    changed = before.results["locator"].filter(~is_same).to_pylist()
    _require(not changed, f"{len(changed):,} other peaks changed, such as {''.join(changed[:1])}")


def _counts(snapshot: Snapshot) -> str:
    transitions, results = snapshot.transitions.row_count, snapshot.results.row_count
    return f"{transitions:,} transitions, {results:,} precursor results"


def _require(holds: bool, cause: str) -> None:
    if not holds:
        raise InputError("Skyline", cause, "Send the list to SkyDIA's developers")


def _needed(value: _Value | None) -> _Value:
    if value is None:
        raise NotTriedError("an earlier step failed")
    return value
