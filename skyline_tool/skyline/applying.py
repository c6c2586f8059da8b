"""`skydia apply`: check the document, import, export again and compare."""

import filecmp
import shutil
from pathlib import Path

from skyline_tool.errors import InputError
from skyline_tool.exports.batch import MANIFEST, Batch, Manifest
from skyline_tool.exports.folder import RECORD, read_record
from skyline_tool.formats.decisions import FILE_NAME
from skyline_tool.ledger import Record
from skyline_tool.skyline import by_hand
from skyline_tool.skyline.changes import ChangeSet, check_files
from skyline_tool.skyline.documents import Document, SavedDocument, numbered_names
from skyline_tool.skyline.history import entries
from skyline_tool.skyline.reaching import Request, reach
from skyline_tool.skyline.text_rows import scratch_folder
from skyline_tool.skyline.transfer import Transfer
from skyline_tool.skyline.undoing import undo, undo_source

Verified = dict[str, int]  # the rows of each file


def apply_results(request: Request) -> Record:
    _check_options(request)
    folder = analysis_folder(request.results)
    record = read_record(folder) if folder and (folder / RECORD).is_file() else {}
    if record.get("command") == "decoys":
        steps = by_hand.numbered(by_hand.decoy_steps(request.results / "skyline/decoys.csv"))
        raise InputError(request.results, "decoys need the runs to be imported again", steps)
    is_library_alone = record.get("search", {}).get("runs_in_document") == 0
    with scratch_folder() as scratch:
        # A library may have replaced results that the document still shows.
        if request.undo and entries(request.results / "skyline"):
            document, verified = _undo(request, request.results / "skyline", scratch)
        elif record.get("command") == "library" or is_library_alone:
            document, verified = _add_library(request, scratch), Verified()
        elif request.undo:
            document, verified = _undo(request, _manifest_folder(request.results), scratch)
        else:
            document, verified = _apply(request, record, scratch)
    return {
        "document": str(document.path or ""),
        "is_copy": isinstance(document, SavedDocument),
        "undone": request.undo,
        "verified": verified,
        "skipped": dict(request.ledger.skipped),
        "notes": request.ledger.notes,
    }


def _apply(request: Request, record: Record, scratch: Path) -> tuple[Document, Verified]:
    folder = _manifest_folder(request.results)
    manifest = Manifest.read(folder)
    batch = _batch(request, manifest)
    check_files(batch, folder)
    document = reach(request, manifest.document, by_hand.import_steps(batch, folder), scratch)

    request.progress.say("Checking that the results belong to the document")
    transfer = Transfer(document, folder, request.progress)
    snapshot = transfer.look()
    transfer.check_runs(manifest, snapshot)
    changes = ChangeSet.read(snapshot, batch, folder)
    transfer.check_rows(changes, any(one.get("built_locators") for one in record.get("inputs", ())))
    if manifest.keep_manual_peaks:
        changes = transfer.sparing_manual_peaks(changes)
    if request.filtered:
        removed, peaks = map(sum, zip(*(part.removed_peaks() for part in changes), strict=True))
        request.progress.say(f"The filter will remove {removed:,} of the targets' {peaks:,} peaks")
        request.ledger.note(f"The filter removed {removed:,} of the targets' {peaks:,} peaks.")
    return document, transfer.apply(changes, manifest, batch.definitions).row_counts


def _undo(request: Request, folder: Path, scratch: Path) -> tuple[Document, Verified]:
    manifest = Manifest.read(source := undo_source(folder))
    steps = by_hand.import_steps(manifest.batches.get("undo", Batch()), source / "undo")
    document = reach(request, manifest.document, steps, scratch)
    request.progress.say("Checking what the document shows of the results")
    return document, undo(Transfer(document, folder, request.progress)).row_counts


def _add_library(request: Request, scratch: Path) -> Document:
    """Skyline keeps a library open, so it gets a copy that no later analysis will replace."""
    library = request.results / "skyline/library.blib"
    if request.undo or request.filtered:
        remedy = "To remove one, untick it under Settings > Peptide Settings > Library"
        raise InputError(request.results, "a library can only be added", remedy)
    if not library.is_file():
        raise InputError(
            request.results, "has no library", "Run skydia library with --fasta, or skydia search"
        )
    document = reach(request, None, by_hand.library_steps(library), scratch)
    if document.path is None:
        raise InputError("Skyline", "the library goes beside the document", "Save the document")
    copy, is_new = _copy_beside(library, document.path)
    try:
        document.add_library(copy)
    except InputError as error:
        if is_new:
            raise
        remedy = f"{copy.name} is from an earlier apply, so the document probably has it already"
        raise InputError(error.file, error.cause, remedy) from None
    request.ledger.note(f"Skyline added {copy} without an error. No report can verify a library.")
    return document


def _copy_beside(library: Path, document: Path) -> tuple[Path, bool]:
    """The copy, and whether it is new: the same library is never added under a second name."""
    names = numbered_names(document.with_suffix(".blib"), "skydia")
    try:
        copy = next(n for n in names if not n.exists() or filecmp.cmp(n, library, shallow=False))
        if is_new := not copy.exists():
            shutil.copyfile(library, copy)
    except OSError as error:
        cause = f"the library cannot be copied here ({error.strerror})"
        raise InputError(document.parent, cause, "Check your access") from None
    return copy, is_new


def _check_options(request: Request) -> None:
    if request.undo and request.filtered:
        raise InputError("Options", "--undo and --filtered are both given", "Undo serves both")
    if request.document and request.connection:
        cause = "--document changes a copy, and --connection the open document"
        raise InputError("Options", cause, "Give one of them")
    if not request.document and (request.out or request.skyline_cmd):
        cause = "--out and --skyline-cmd are for a copy of a saved document"
        raise InputError("Options", cause, "Name it with --document")
    if not request.results.is_dir():
        raise InputError(request.results, "there is no such folder", "Give a result folder")


def analysis_folder(results: Path) -> Path | None:
    """The result folder, which may be up to two levels above one report's files.

    Its record is away while its tables are being replaced, but its decisions stay.
    """
    folders = results, *results.parents[:2]
    return next((f for f in folders if (f / RECORD).is_file() or (f / FILE_NAME).is_file()), None)


def _manifest_folder(results: Path) -> Path:
    for folder in (results, results / "skyline"):
        if (folder / MANIFEST).is_file():
            return folder
    if parts := sorted(results.glob(f"skyline/[0-9]*/{MANIFEST}")):
        remedy = f"Give one of {', '.join(str(path.parent) for path in parts)}"
        raise InputError(results, "has results for several documents", remedy)
    raise InputError(results, f"has no skyline/{MANIFEST}", "Give the result folder of an analysis")


def _batch(request: Request, manifest: Manifest) -> Batch:
    batch = manifest.batches.get("filtered" if request.filtered else "import")
    if batch and batch.files:
        return batch
    if request.filtered:
        remedy = "Apply the results without the filter"
        raise InputError(request.results, "this analysis filters no peaks", remedy)
    remedy = "Analyse a report with locators, such as those that SkyDIA installs"
    raise InputError(request.results, "has nothing that Skyline can import", remedy)
