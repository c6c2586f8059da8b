"""`skydia apply`: check the document, import, export again and compare."""

import json
import shutil
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from skyline_tool.api import Record
from skyline_tool.errors import InputError
from skyline_tool.ledger import Ledger
from skyline_tool.link import by_hand, history
from skyline_tool.link.changes import Changes
from skyline_tool.link.documents import (
    OpenDocument,
    SavedDocument,
    find_skyline_cmd,
    free_name,
    original_stem,
)
from skyline_tool.link.pipe import answering_pipes
from skyline_tool.link.state import State, export_state
from skyline_tool.progress import Progress
from skyline_tool.writing.batch import MANIFEST, Manifest
from skyline_tool.writing.folder import RECORD
from skyline_tool.writing.text import write_table

Document = OpenDocument | SavedDocument

_ANALYSE_THIS = "Nothing was changed. Open the right document, or run the analysis on this one"


@dataclass
class Request:
    results: Path
    document: Path | None
    out: Path | None
    connection: str | None
    skyline_cmd: Path | None
    filtered: bool
    undo: bool
    renamed: bool
    progress: Progress
    ledger: Ledger = field(default_factory=Ledger)


def apply_results(request: Request) -> Record:
    _check_options(request)
    record = _analysis_record(request.results)
    verified: dict[str, int] = {}
    with tempfile.TemporaryDirectory(prefix="skydia-", ignore_cleanup_errors=True) as scratch:
        if record.get("command") == "decoys":
            steps = by_hand.numbered(by_hand.decoy_steps(request.results / "skyline/decoys.csv"))
            raise InputError(request.results, "decoys need the runs to be imported again", steps)
        if record.get("command") == "library":
            document = _add_library(request, Path(scratch))
        else:
            document, verified = _import_tables(request, record, Path(scratch))
    return {
        "document": str(document.path or ""),
        "is_copy": isinstance(document, SavedDocument),
        "undone": request.undo,
        "verified": verified,
        "skipped": dict(request.ledger.skipped),
        "notes": request.ledger.notes,
    }


def _import_tables(
    request: Request, record: Record, scratch: Path
) -> tuple[Document, dict[str, int]]:
    folder = _manifest_folder(request.results)
    source = history.last_applied(folder) if request.undo else folder
    manifest = Manifest.read(source)
    files = source / "undo" if request.undo else source
    changes = Changes.read(manifest.batches[_batch_name(request, manifest)], files)
    document = _reach(
        request, manifest.document, by_hand.import_steps(changes.batch, files), scratch
    )

    request.progress.say("Checking that the results belong to the document")
    before = export_state(document, scratch)
    has_built_locators = any(one.get("built_locators") for one in record.get("inputs", ()))
    _check_contents(document, before, manifest, changes, has_built_locators)
    if manifest.keep_manual_peaks:
        spared = changes.spare_manual_peaks(before, scratch)
        request.ledger.skip("peaks that have been set by hand since the analysis", spared)
    if request.filtered:
        removed, peaks = changes.removed_peaks(before)
        request.progress.say(f"The filter will remove {removed:,} of the targets' {peaks:,} peaks")
        request.ledger.note(f"The filter removed {removed:,} of the targets' {peaks:,} peaks.")
    del before

    request.progress.say("Importing. Leave the document alone until this is done")
    if not request.undo:
        history.keep_undo(folder, request.ledger)
    document.change(changes.calls())

    request.progress.say("Exporting again to verify")
    _verify(document, changes, folder, scratch)
    if request.undo:
        history.mark_undone(source)
    if any("DetectionQValue" in table for table in changes.tables.values()):
        request.ledger.note(
            "Skyline's own Detection Q Value shows once the document has been saved and opened "
            "again, so it was not verified, and undo does not remove it."
        )
    return document, {name: len(table) for name, table in changes.tables.items()}


def _add_library(request: Request, scratch: Path) -> Document:
    """Skyline keeps a library open, so it gets a copy that no later analysis will replace."""
    library = request.results / "skyline/library.blib"
    if request.undo or request.filtered:
        remedy = "To remove one, untick it under Settings > Peptide Settings > Library"
        raise InputError(request.results, "a library can only be added", remedy)
    if not library.is_file():
        raise InputError(request.results, "has no library", "Run skydia library with --fasta")
    document = _reach(request, None, by_hand.library_steps(library), scratch)
    if document.path is None:
        raise InputError("Skyline", "the library goes beside the document", "Save the document")
    copy = free_name(document.path.with_suffix(".blib"), "skydia")
    try:
        shutil.copyfile(library, copy)
    except OSError as error:
        raise InputError(
            copy, f"cannot be written ({error.strerror})", "Check your access"
        ) from None
    document.change([[f"--add-library-path={copy}", f"--add-library-name={copy.stem}"]])
    request.ledger.note(f"Skyline added {copy} without an error. No report can verify a library.")
    return document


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


def _analysis_record(results: Path) -> Record:
    """Of the result folder, which may be up to two levels above one report's files."""
    for folder in (results, *results.parents[:2]):
        if (path := folder / RECORD).is_file():
            try:
                return dict(json.loads(path.read_text("utf-8")))
            except (OSError, ValueError, TypeError):
                raise InputError(path, "is damaged", "Run the analysis again") from None
    return {}


def _manifest_folder(results: Path) -> Path:
    for folder in (results, results / "skyline"):
        if (folder / MANIFEST).is_file():
            return folder
    if parts := sorted(results.glob(f"skyline/[0-9]*/{MANIFEST}")):
        remedy = f"Give one of {', '.join(str(path.parent) for path in parts)}"
        raise InputError(results, "has results for several documents", remedy)
    raise InputError(results, f"has no skyline/{MANIFEST}", "Give the result folder of an analysis")


def _batch_name(request: Request, manifest: Manifest) -> str:
    name = "undo" if request.undo else "filtered" if request.filtered else "import"
    if name in manifest.batches and manifest.batches[name].files:
        return name
    cause, remedy = {
        "undo": ("its input did not say how the document was", "Use Edit > Undo in Skyline"),
        "filtered": ("this analysis filters no peaks", "Apply the results without the filter"),
        "import": (
            "has nothing that Skyline can import",
            "Analyse a report with locators, such as those that SkyDIA installs",
        ),
    }[name]
    raise InputError(request.results, cause, remedy)


def _reach(request: Request, name: str | None, steps: Iterable[str], scratch: Path) -> Document:
    """The document to change, which must be called `name` or be one of our copies of it."""
    if request.document:
        documents: list[Document] = [_saved(request, request.document, steps, scratch)]
    else:
        documents = [OpenDocument(*pair) for pair in answering_pipes(request.connection).items()]
    if not documents:
        cause = (
            "nothing was changed, since no running Skyline answers (that takes Skyline-daily "
            '26.1.1.083 or newer). Use "Apply results to a saved copy" (--document), or the menus'
        )
        raise InputError(request.results, cause, by_hand.numbered(steps))
    fitting = [one for one in documents if request.renamed or _is_called(one.path, name)]
    if not fitting:
        remedy = f"{_ANALYSE_THIS}. If it has only been renamed, give --renamed"
        raise InputError(documents[0].path or "", f"the results were made from {name}", remedy)
    if len(fitting) > 1:
        cause = f"{len(fitting)} open windows could be meant"
        raise InputError("Skyline", cause, "Choose Tools > SkyDIA > Apply results in the right one")
    return fitting[0]


def _is_called(path: Path | None, name: str | None) -> bool:
    if path is None or name is None:
        return True
    return original_stem(path.name).casefold() == original_stem(name).casefold()


def _saved(request: Request, path: Path, steps: Iterable[str], scratch: Path) -> SavedDocument:
    if not path.is_file() or path.suffix.lower() != ".sky":
        raise InputError(path, "is not a saved .sky file", "Check the path; unpack a .sky.zip")
    copy = request.out or free_name(path, "restored" if request.undo else "curated")
    if copy.exists() or copy.suffix.lower() != ".sky" or not copy.parent.is_dir():
        remedy = "Give a new name, ending in .sky, in a folder that exists"
        raise InputError(copy, "cannot be the copy", remedy)
    if not (program := request.skyline_cmd or find_skyline_cmd()):
        cause = "SkylineCmd.exe was not found. Give it with --skyline-cmd, or use the menus"
        raise InputError(path, cause, by_hand.numbered(steps))
    return SavedDocument(program, path, copy, scratch)


def _check_contents(
    document: Document, state: State, manifest: Manifest, changes: Changes, are_built: bool
) -> None:
    place = document.path or "The open document"
    if absent := [file or name for name, file in manifest.runs if not state.has_run(name, file)]:
        cause = (
            f"lacks {len(absent):,} of the results' {len(manifest.runs):,} runs, such as "
            f"{absent[0]}, so they were made from another document"
        )
        raise InputError(place, cause, _ANALYSE_THIS)
    if len(unknown := changes.unknown_rows(state)):
        cause = (
            f"lacks what {len(unknown):,} rows of the results name, such as "
            f"{unknown.Element[0]} in {unknown.File[0]}. They were made from another document, "
            "or this one has changed since"
        )
        if are_built:
            cause += (
                ". Or Skyline names it differently: these locators were built from the .sky "
                "file, whereas an analysis from the Tools menu has Skyline's own"
            )
        raise InputError(place, cause, _ANALYSE_THIS)


def _verify(document: Document, changes: Changes, folder: Path, scratch: Path) -> None:
    files = changes.batch.transition_files, changes.batch.result_files
    missing = changes.missing_rows(
        export_state(document, scratch, *map(changes.annotations, files))
    )
    path = folder / "not_applied.csv"
    try:
        path.unlink(missing_ok=True)
        if len(missing):
            write_table(missing, path)
        listed = f"; {path} lists them"
    except OSError:
        listed = ""
    if len(missing):
        cause = (
            f"Skyline reported no error, but {len(missing):,} rows did not arrive, such as "
            f"{missing.Element[0]} in {missing.File[0]}{listed}"
        )
        remedy = "The other rows are in. Switch off peak imputation and apply again, or undo"
        raise InputError(document.path or "The open document", cause, remedy)
