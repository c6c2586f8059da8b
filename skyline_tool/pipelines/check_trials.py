"""The trials of `skydia check`. Each returns a remark, or raises what went wrong."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TypeVar, cast

import numpy as np
import pandas as pd

from dia_plugins.identification.entries import Entry
from skyline_tool.errors import InputError
from skyline_tool.execution.progress import Progress
from skyline_tool.exports.annotations import OF_ONE_FILE
from skyline_tool.exports.batch import Batch, Manifest
from skyline_tool.exports.boundaries import NO_SCORE, time_cells
from skyline_tool.formats.libraries.blib import write_blib
from skyline_tool.ledger import Ledger
from skyline_tool.link.applying import import_changes
from skyline_tool.link.changes import Changes, by_kind
from skyline_tool.link.console import run_skyline_cmd
from skyline_tool.link.documents import (
    PRECURSORS,
    Document,
    LegacyDocument,
    SavedDocument,
    mz_edges,
    open_document,
)
from skyline_tool.link.pipe import JsonPipe, LegacyPipe, answering_pipes
from skyline_tool.link.reports import Report, read_definitions
from skyline_tool.link.runs import read_document
from skyline_tool.link.state import SCORES, TIMES, State, export_state
from skyline_tool.link.tables import LOCATOR, Peaks, Values, are_near, numbers, same_cells
from skyline_tool.link.transfer import Transfer
from skyline_tool.link.undoing import undo
from skyline_tool.pipelines.analyses import curate
from skyline_tool.pipelines.decoys import decoys

Trials = dict[str, Callable[[], str | None]]
_Value = TypeVar("_Value")

_SHIPPED = Path(__file__).resolve().parents[2] / "tool-inf/SkyDIA.skyr"
_MENU_REPORTS = "SkyDIA_Chromatograms_2", "SkyDIA_Transitions", "SkyDIA_Areas_2"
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
            "It exports": lambda: _counts(export_state(self._over(LegacyPipe))),
            "It takes imports": self._empty_imports,
            "The JSON pipe exports": lambda: _counts(export_state(self._over(JsonPipe))),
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
        self._legacy().pipe.call("ImportProperties", f"{LOCATOR},property_Quantitative\n")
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
    _transfer: Transfer | None = None
    _first: State | None = None
    _exports: dict[str, Path] | None = None
    _rows: Changes | None = None

    def all(self) -> Trials:
        no_q, some_q = dict.fromkeys(SCORES, NO_SCORE), dict.fromkeys(SCORES, "125E-5")
        return {
            "SkylineCmd starts": self._start,
            "It saves a copy": self._save_copy,
            "The copy's peaks and flags export": self._look,
            "Locators built from the .sky file are Skyline's": self._locators,
            "The menu's reports export, with every column": self._export_reports,
            "SkyDIA analyses the export": self._analyse,
            "Quantitative flags import, and no peak is picked again": self._flags,
            "Boundaries import, and reach no other peak": partial(self._peaks, _narrowed),
            "q-values import": partial(self._peaks, lambda rows: rows.assign(**some_q)),
            "q-values can be taken away": partial(self._peaks, lambda rows: rows.assign(**no_q)),
            "Peaks can be removed": partial(self._peaks, _removed),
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

    def _start(self) -> str:
        _require(self.program is not None, "none was found; give it with --skyline-cmd")
        code, text = run_skyline_cmd(_needed(self.program), "--version")
        _require(code == 0, f"it ended with code {code}")
        return text.strip().partition("\n")[0].strip()

    def _save_copy(self) -> None:
        places = self.original, self.scratch, self.ledger, _needed(self.program), self.copy
        (document := SavedDocument(*places)).save()
        self._transfer = Transfer(document, self.scratch / "results/skyline", Progress(False))

    def _look(self) -> str:
        self._first = self.transfer.look()
        return _counts(self._first)

    def _locators(self) -> str:
        state, built = _needed(self._first), set(built_locators(self.copy))
        if not built:
            raise NotTriedError("none could be built")
        wrong = sorted(built.difference(state.transitions.index, state.results.index))
        _require(not wrong, f"{len(wrong):,} of {len(built):,} are not, such as {wrong[:2]}")
        return f"{len(built):,}"

    def _export_reports(self) -> str:
        if not _SHIPPED.is_file():
            raise NotTriedError("this install has no reports")
        edges = mz_edges(self.document.tables(PRECURSORS)[0], _SAMPLE_PRECURSORS)
        shipped, limit = read_definitions(_SHIPPED), min(edges, default=None)
        reports = [replace(shipped[name], below_mz=limit) for name in _MENU_REPORTS]
        self._exports = dict(zip(_MENU_REPORTS, self.document.export(*reports), strict=True))
        missing = [
            path
            for report in reports
            for path in report.columns.keys() - set(report.read(self._exports[report.name]))
            if "annotation_" not in path
        ]
        needed = [path for path in missing if not path.endswith(_NEWER_COLUMNS)]
        _require(not needed, f"it has no {', '.join(needed)}")
        return f"but for {', '.join(missing)}, which SkyDIA does without" if missing else ""

    def _analyse(self) -> str:
        folder, report = self.transfer.folder, _needed(self._exports)[_MENU_REPORTS[0]]
        curate(report, folder.parent, document=self.copy)
        batches, state = Manifest.read(folder).batches, self.transfer.look()
        rows = Changes(by_kind(Changes.read(batches["filtered"], folder).tables))
        self.transfer.check_rows(rows, state, locators_are_built=False)
        self._rows = rows
        return ", ".join(
            f"{len(table.rows):,} rows of {name}" for name, table in rows.tables.items()
        )

    def _flags(self) -> None:
        """Every other flag is unticked, so that each precursor keeps some."""
        rows = self._held().values["quantitative.csv"].rows
        rows = rows[rows.property_Quantitative == "True"]
        precursors = self.transfer.look().transitions.precursor.reindex(rows[LOCATOR])
        rows = rows[(precursors.groupby(precursors).cumcount() % 2 == 1).to_numpy()]
        flags = Values(rows.assign(property_Quantitative="False").reset_index(drop=True))
        self._import(Changes({"quantitative.csv": flags}))

    def _peaks(self, change: Callable[[pd.DataFrame], pd.DataFrame]) -> None:
        present = {
            name: table.take(np.isfinite(numbers(table.rows.MinStartTime)))
            for name, table in self._held().peaks.items()
        }
        self._import(Changes({name: Peaks(change(one.rows)) for name, one in present.items()}))

    def _annotations(self, word: str = "checked") -> None:
        table = _needed(self._rows).values["scores.csv"]
        rows = table.rows.assign(annotation_SkyDIA_UsableReason=f'{word}, "été"')
        self._import(Changes({"scores.csv": Values(rows)}))
        if "SkyDIA_UsableReason" not in self.transfer.look().annotations:
            raise NotTriedError("this SkylineCmd cannot define annotations")

    def _several_files(self) -> str:
        """Skyline's source says that it does not, so SkyDIA sends none."""
        results = self.transfer.look().results.index
        if not len(locators := results[results.str.contains(OF_ONE_FILE)]):
            raise NotTriedError("the document has no such replicate")
        table = pd.DataFrame({LOCATOR: locators[:1], "annotation_SkyDIA_Unused": ""})
        batch = Changes({"several_files.csv": Values(table)}).write(self.scratch)
        try:
            self.document.change(batch, self.scratch)
        except InputError:
            raise NotTriedError("they do not, as SkyDIA expects") from None
        return "so SkyDIA could send them"

    def _undo(self) -> None:
        """Labels that had boundaries of their own come back with one pair, so rows are compared."""
        first, rows = _needed(self._first), _needed(self._rows)
        undo(self.transfer)
        state = self.transfer.look()
        wrong = (
            rows.held(first).within(state.annotations).faults(lambda table: table.arrived(state))
        )
        _require(not len(wrong), f"{len(wrong):,} rows differ, such as {wrong.Element[:1].sum()}")

    def _library(self) -> None:
        spectrum = np.array([262.1397, 375.2238]), np.array([100.0, 50.0])
        entry = Entry("CHECK", [0.0] * 5, 1, 619.2327, *spectrum, 1.0, 0.001, ["Check"])
        write_blib([entry], library := self.copy.with_name(f"{self.copy.stem}_library.blib"))
        before = self.transfer.look()
        self.document.add_library(library)
        _require_same_peaks(before, export_state(self.document), [])

    def _decoys(self) -> str:
        try:
            decoys(_needed(self._exports)[_MENU_REPORTS[1]], self.scratch / "decoys")
        except InputError as error:
            raise NotTriedError(f"the document {error.cause}") from None
        (before,) = self.document.tables(_DECOYS)
        self.document.save(
            [f"--import-transition-list={self.scratch / 'decoys/skyline/decoys.csv'}"]
        )
        (after,) = self.document.tables(_DECOYS)
        new = after.decoy[~after.locator.isin(before.locator)]
        count = int((new == "True").sum())
        _require(0 < count == len(new), f"{count:,} of {len(new):,} new precursors are decoys")
        return f"{count:,} precursors"

    def _held(self) -> Changes:
        return _needed(self._rows).held(self.transfer.look())

    def _import(self, changes: Changes) -> None:
        """As `apply` does, which verifies the rows. Then no other peak may have moved."""
        if not changes.row_count:
            raise NotTriedError("the precursors that were analysed have nothing to change")
        before, manifest = self.transfer.look(), Manifest.read(self.transfer.folder)
        has_scores = "scores.csv" in changes.tables
        batch = manifest.batches["import"] if has_scores else Batch()
        import_changes(self.transfer, manifest, batch, changes, before)
        named = [one for table in changes.peaks.values() for one in table.locators(before)]
        _require_same_peaks(before, self.transfer.look(), named)


def built_locators(path: Path) -> Iterator[str]:
    with read_document(path) as document:
        for precursor in document.precursors((), transition_peaks=False):
            yield from filter(
                None, (one.cells["TransitionLocator"] for one in precursor.transitions)
            )
            levels = (document.runs[run].result_level for run in precursor.peaks)
            if precursor.path:
                yield from (f"PrecursorResult:{precursor.path}{one}" for one in levels if one)


def _narrowed(rows: pd.DataFrame) -> pd.DataFrame:
    """By more than the quarter of a peak that could pass for Skyline's rounding."""
    start_min, end_min = (pd.Series(numbers(rows[name])) for name in TIMES)
    return rows.assign(MinStartTime=time_cells(start_min + (end_min - start_min) / 3))


def _removed(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.assign(**dict.fromkeys(TIMES, "#N/A"))


def _require_same_peaks(before: State, after: State, but: list[str]) -> None:
    old = before.results.drop(index=but)
    new = after.results.reindex(old.index, fill_value="")
    changed = old.index[~(are_near(old, new) & same_cells(old[SCORES[0]], new[SCORES[0]]))]
    _require(
        not len(changed), f"{len(changed):,} other peaks changed, such as {''.join(changed[:1])}"
    )


def _counts(state: State) -> str:
    return f"{len(state.transitions):,} transitions, {len(state.results):,} precursor results"


def _require(holds: bool, cause: str) -> None:
    if not holds:
        raise InputError("Skyline", cause, "Send the list to SkyDIA's developers")


def _needed(value: _Value | None) -> _Value:
    if value is None:
        raise NotTriedError("an earlier step failed")
    return value
