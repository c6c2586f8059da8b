"""Look at a document, send it what it lacks, and look again."""

import shutil
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow.compute as pc

from skyline_tool.errors import InputError
from skyline_tool.exports.annotations import (
    DEFINITIONS,
    OF_ONE_FILE,
    SEVERAL_FILES,
    WORTH_TICKING,
    saved_definitions,
)
from skyline_tool.exports.batch import Manifest
from skyline_tool.formats.delimited import write_table
from skyline_tool.progress import Progress
from skyline_tool.skyline import history
from skyline_tool.skyline.changes import OUTDATED, Changes, ChangeSet
from skyline_tool.skyline.documents import Document, SavedDocument
from skyline_tool.skyline.pending import keep_pending, with_pending
from skyline_tool.skyline.reaching import ANALYSE_THIS
from skyline_tool.skyline.snapshot import Snapshot, export_snapshot
from skyline_tool.skyline.tables import LOCATOR, are_of_results

_NOT_SENT = "rows of annotations not sent to Skyline: "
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
    part_count: int | None = None  # None: as many as the document's size asks for
    _latest: Snapshot | None = None  # an export can take minutes

    @property
    def place(self) -> Path | str:
        return self.document.path or "The open document"

    def look(self) -> Snapshot:
        saved = self.document.path and saved_definitions(self.document.path)
        if saved and (twice := [name for name, count in saved.counts.items() if count > 1]):
            raise InputError(self.place, f"defines {twice[0]} twice", _DEFINED_TWICE)
        if not self._latest:
            size = sum(path.stat().st_size for path in self.folder.glob("*.[ct]sv"))
            self._latest = export_snapshot(self.document, None, self.part_count, size)
        return with_pending(self._latest, self.folder)

    def check_runs(self, manifest: Manifest, snapshot: Snapshot) -> None:
        runs = snapshot.outline.runs
        if absent := [file or name for name, file in manifest.runs if not runs.has(name, file)]:
            cause = (
                f"lacks {len(absent):,} of the results' {len(manifest.runs):,} runs, such as "
                f"{absent[0]}, so they were made from another document"
            )
            raise InputError(self.place, cause, ANALYSE_THIS)

    def check_rows(self, changes: ChangeSet, locators_are_built: bool = False) -> None:
        """Skyline would abort on an unknown locator, and skip an unknown peak without a word."""
        parts = (part.take(lambda table: ~table.is_known()) for part in changes)
        if (unknown := ChangeSet.of(changes.snapshot, parts)).row_count:
            cause = (
                f"lacks what {unknown.row_count:,} rows of the results name, such as "
                f"{unknown.example()}. They were made from another document, or this one has "
                "changed since"
            )
            if locators_are_built:
                cause += (
                    ". Or Skyline names it differently: these locators were built from the .sky "
                    "file, whereas an analysis from the Tools menu has Skyline's own"
                )
            raise InputError(self.place, cause, ANALYSE_THIS)

    def sparing_manual_peaks(self, changes: ChangeSet) -> ChangeSet:
        rest = ChangeSet(changes.snapshot)
        for part in changes:
            part, count = part.sparing({n: one.is_set("TRUE") for n, one in part.peaks.items()})
            self.document.ledger.skip("peaks that have been set by hand since the analysis", count)
            rest.add(part)
        return rest

    def apply(
        self, changes: ChangeSet, manifest: Manifest, annotations: Collection[str]
    ) -> ChangeSet:
        """Keep what the document has for undo, then import. Returns the verified rows."""
        ledger, snapshot = self.document.ledger, changes.snapshot
        to_define, skipped = self._definable(annotations, snapshot), Counter(ledger.skipped)
        defined = snapshot.outline.annotations | {*to_define}
        possible = self._importable(snapshot, (part.within(defined) for part in changes))
        with self._keeping():
            history.record(self.folder, manifest, possible)
        try:
            sent = self._send(possible, to_define)
        except InputError as error:
            lacks_option = to_define and "annotation-name" in error.cause
            if not (lacks_option and isinstance(self.document, SavedDocument)):
                raise
            # An older SkylineCmd, which has saved nothing
            self.document.can_define, ledger.skipped = False, skipped
            return self.apply(changes, manifest, annotations)
        self._note_undefined({*annotations} - defined)
        if sent.peak_count:
            ledger.note(
                f"Skyline now holds {sent.peak_count:,} peaks as imported, even after an undo. "
                "Reintegrate replaces their q-values, but moves them only if you tick Overwrite "
                "manual integration."
            )
        if not sent.row_count:
            ledger.note("The document had all of this already.")
        return possible

    def take_back(self, snapshot: Snapshot, parts: Iterable[Changes]) -> ChangeSet:
        """Import what the document had before. Returns the verified rows."""
        possible = self._importable(snapshot, parts)
        self._send(possible, (), undoing=True)
        return possible

    def _definable(self, names: Collection[str], snapshot: Snapshot) -> list[str]:
        """Those that are missing and can be added. One with the wrong target only looks missing."""
        saved = self.document.path and saved_definitions(self.document.path)
        taken = snapshot.outline.annotations | (saved.misplaced if saved else set())
        return [one for one in names if one not in taken] if self.document.can_define else []

    def _importable(self, snapshot: Snapshot, parts: Iterable[Changes]) -> ChangeSet:
        """Without stale values, or the rows on which Skyline is known to abort a whole file."""
        possible, has_trials = ChangeSet(snapshot), snapshot.outline.has_trials
        why = _NOT_SENT + (_HAS_TRIALS if has_trials else SEVERAL_FILES)
        for part in map(Changes.without_stale_values, parts):
            for name, table in part.values.items():
                if are_of_results(table.headers):
                    is_of_file = pc.match_substring_regex(table.rows[LOCATOR], OF_ONE_FILE)
                    aborts = np.asarray(is_of_file, bool) | has_trials
                    self.document.ledger.skip(why, aborts.sum())
                    part = part.with_tables({name: table.take(~aborts)})
            possible.add(part)
        if not possible.row_counts.get(OUTDATED, 1):
            del possible.files[OUTDATED]
        return possible

    def _send(
        self, changes: ChangeSet, to_define: Collection[str], undoing: bool = False
    ) -> ChangeSet:
        """Import the rows that the document lacks, which are returned, and verify them all."""
        self.progress.say("Importing. Leave the document alone until this is done")
        snapshot, files = changes.snapshot, self.document.scratch / "import"
        parts = (part.map(lambda table: table.to_send(undoing)) for part in changes)
        sent = ChangeSet.of(snapshot, parts).without_empty_files()
        batch = replace(sent.write(files), definitions={n: DEFINITIONS[n] for n in to_define})
        with self._keeping():
            keep_pending(sent, self.folder)
        # A saved document gets its copy even so.
        if batch.files or to_define or isinstance(self.document, SavedDocument):
            self._latest = None
            try:
                self.document.change(batch, files)
            except InputError as error:
                if "same key" not in error.cause:
                    raise
                raise InputError(error.file, error.cause, _DEFINED_TWICE) from None
            shutil.rmtree(files, ignore_errors=True)
            self.progress.say("Exporting again to verify")
            defined = snapshot.outline.annotations | {*to_define}
            snapshot = self._latest = export_snapshot(self.document, defined, snapshot.part_count)
        self.verify(replace(changes, snapshot=snapshot))
        self._note_scores(sent)
        return sent

    def verify(self, changes: ChangeSet) -> None:
        """Every row must be in the snapshot. Those that are not are listed in a file."""
        parts = (part.take(lambda table: ~table.has_arrived()) for part in changes)
        missing = ChangeSet.of(changes.snapshot, parts)
        path, listed = self.folder / "not_applied.csv", ""
        with suppress(OSError):
            path.unlink(missing_ok=True)
            for rows in missing.listed():
                write_table(rows.to_pandas(), path, append=True)
            listed = f"; {path} lists them"
        if missing.row_count:
            cause = (
                f"Skyline reported no error, but {missing.row_count:,} rows did not arrive, such "
                f"as {missing.example()}{listed}"
            )
            remedy = "The other rows are in. Switch off peak imputation and apply again, or undo"
            raise InputError(self.place, cause, remedy)

    def _note_scores(self, sent: ChangeSet) -> None:
        if count := sent.row_counts.get(OUTDATED):
            self.document.ledger.note(
                f"On {count:,} changed peaks, another analysis's annotations, such as normalized "
                "areas, were emptied, or put back by an undo."
            )
        rescored = (t.rescores(t.state.scores).any() for part in sent for t in part.peaks.values())
        if not sent.snapshot.outline.is_reopened and any(rescored):
            self.document.ledger.note(
                "Skyline's own Detection Q Value changes only when the document has been saved and "
                "opened again, so it was not verified. Do that before you export or normalize."
            )

    def _note_undefined(self, names: set[str]) -> None:
        why = "annotations that the document does not define; the tables have them"
        self.document.ledger.skip(why, len(names))
        if advised := [name for name in WORTH_TICKING if name in names]:
            self.document.ledger.note(
                "SkyDIA cannot add annotations to this document. To see the results in its grids, "
                f"tick {', '.join(advised)} under Settings > Document Settings > Annotations, and "
                "apply again."
            )

    @contextmanager
    def _keeping(self) -> Iterator[None]:
        """A result folder that cannot be written is no reason to refuse its results."""
        try:
            yield
        except OSError as error:
            self.document.ledger.note(
                f"{self.folder} cannot be written ({error.strerror}), so undo has only the "
                "analysis's own files, until the next analysis into this folder."
            )
