"""Look at a document, send it what it lacks, and look again."""

import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from skyline_tool.errors import InputError
from skyline_tool.execution.progress import Progress
from skyline_tool.exports.annotations import (
    DEFINITIONS,
    OF_ONE_FILE,
    SEVERAL_FILES,
    saved_definitions,
)
from skyline_tool.exports.batch import Manifest
from skyline_tool.formats.delimited import write_table
from skyline_tool.link.changes import OUTDATED, Changes
from skyline_tool.link.documents import Document
from skyline_tool.link.pending import keep_pending, with_pending
from skyline_tool.link.reaching import ANALYSE_THIS
from skyline_tool.link.state import SCORES, State, export_state
from skyline_tool.link.tables import LOCATOR

_HAS_TRIALS = "it cannot import them into a document with optimization steps"
_DEFINED_TWICE = (
    "An annotation that is defined twice stops every import of annotations. Open Settings > "
    "Document Settings, choose OK, which keeps one of each, and save the document"
)


@dataclass
class Transfer:
    document: Document
    folder: Path  # holds the manifest, and what has been applied
    progress: Progress
    _latest: State | None = None  # an export can take minutes

    @property
    def place(self) -> Path | str:
        return self.document.path or "The open document"

    def look(self) -> State:
        saved = self.document.path and saved_definitions(self.document.path)
        if saved and (twice := [name for name, count in saved.counts.items() if count > 1]):
            raise InputError(self.place, f"defines {twice[0]} twice", _DEFINED_TWICE)
        self._latest = self._latest or export_state(self.document)
        return with_pending(self._latest, self.folder)

    def definable(self, names: Collection[str], state: State) -> list[str]:
        """Those that are missing and can be added. One with the wrong target only looks missing."""
        saved = self.document.path and saved_definitions(self.document.path)
        taken = state.annotations | (saved.misplaced if saved else set())
        return [one for one in names if one not in taken] if self.document.can_define else []

    def check_runs(self, manifest: Manifest, state: State) -> None:
        if absent := [
            file or name for name, file in manifest.runs if not state.has_run(name, file)
        ]:
            cause = (
                f"lacks {len(absent):,} of the results' {len(manifest.runs):,} runs, such as "
                f"{absent[0]}, so they were made from another document"
            )
            raise InputError(self.place, cause, ANALYSE_THIS)

    def check_rows(self, changes: Changes, state: State, locators_are_built: bool) -> None:
        """Skyline would abort on an unknown locator, and skip an unknown peak without a word."""
        if len(unknown := changes.faults(lambda table: table.known(state))):
            cause = (
                f"lacks what {len(unknown):,} rows of the results name, such as "
                f"{unknown.Element[0]} in {unknown.File[0]}. They were made from another "
                "document, or this one has changed since"
            )
            if locators_are_built:
                cause += (
                    ". Or Skyline names it differently: these locators were built from the .sky "
                    "file, whereas an analysis from the Tools menu has Skyline's own"
                )
            raise InputError(self.place, cause, ANALYSE_THIS)

    def sparing_manual_peaks(self, changes: Changes, state: State) -> Changes:
        are_manual = {name: table.are_set("TRUE", state) for name, table in changes.peaks.items()}
        changes, count = changes.sparing(are_manual, state)
        self.document.ledger.skip("peaks that have been set by hand since the analysis", count)
        return changes

    def importable(self, changes: Changes, state: State) -> Changes:
        """Settled, and without the rows on which Skyline is known to abort a whole file."""
        tables = (changes := changes.settled(state)).tables.copy()
        why = _HAS_TRIALS if state.has_trials else SEVERAL_FILES
        for name, table in changes.values.items():
            if table.are_of_results:
                aborts = (
                    table.rows[LOCATOR].str.contains(OF_ONE_FILE).to_numpy(bool) | state.has_trials
                )
                self.document.ledger.skip(
                    f"rows of annotations not sent to Skyline: {why}", aborts.sum()
                )
                tables[name] = table.take(~aborts)
        return Changes(tables)

    def send(
        self, changes: Changes, sent: Changes, state: State, to_define: Collection[str] = ()
    ) -> None:
        """Import `sent`, the part of `changes` that the document lacks, and verify them all."""
        self.progress.say("Importing. Leave the document alone until this is done")
        files = self.document.scratch / "import"
        shutil.rmtree(files, ignore_errors=True)
        batch = replace(sent.write(files), definitions={n: DEFINITIONS[n] for n in to_define})
        with self.keeping():
            keep_pending(sent, state, self.folder)
        self._latest = None
        try:
            self.document.change(batch, files)
        except InputError as error:
            if "same key" not in error.cause:
                raise
            raise InputError(error.file, error.cause, _DEFINED_TWICE) from None
        self.progress.say("Exporting again to verify")
        self._latest = after = export_state(self.document, state.annotations | set(to_define))
        self._report(changes.faults(lambda table: table.arrived(after)))
        self._note_scores(sent, state)

    def _note_scores(self, sent: Changes, state: State) -> None:
        if OUTDATED in sent.tables:
            self.document.ledger.note(
                f"On {len(sent.tables[OUTDATED].rows):,} changed peaks, another analysis's "
                "annotations, such as normalized areas, were emptied, or put back by an undo."
            )
        rescored = (table.rescores(state, state.results[SCORES]) for table in sent.peaks.values())
        if not state.is_reopened and any(rows.any() for rows in rescored):
            self.document.ledger.note(
                "Skyline's own Detection Q Value changes only when the document has been saved and "
                "opened again, so it was not verified. Do that before you export or normalize."
            )

    @contextmanager
    def keeping(self) -> Iterator[None]:
        """A result folder that cannot be written is no reason to refuse its results."""
        try:
            yield
        except OSError as error:
            self.document.ledger.note(
                f"{self.folder} cannot be written ({error.strerror}), so undo has only the "
                "analysis's own files, until the next analysis into this folder."
            )

    def _report(self, missing: pd.DataFrame) -> None:
        path, listed = self.folder / "not_applied.csv", ""
        with suppress(OSError):
            path.unlink(missing_ok=True)
            if len(missing):
                write_table(missing, path)
                listed = f"; {path} lists them"
        if len(missing):
            cause = (
                f"Skyline reported no error, but {len(missing):,} rows did not arrive, such as "
                f"{missing.Element[0]} in {missing.File[0]}{listed}"
            )
            remedy = "The other rows are in. Switch off peak imputation and apply again, or undo"
            raise InputError(self.place, cause, remedy)
