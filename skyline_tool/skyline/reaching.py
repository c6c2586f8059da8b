"""Find the document that a request means, or say how to do without."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from skyline_tool.errors import InputError
from skyline_tool.ledger import Ledger
from skyline_tool.progress import Progress
from skyline_tool.skyline import by_hand
from skyline_tool.skyline.console import find_skyline_cmd
from skyline_tool.skyline.documents import (
    Document,
    LegacyDocument,
    SavedDocument,
    free_name,
    open_document,
    original_stem,
)
from skyline_tool.skyline.pipe import answering_pipes

ANALYSE_THIS = "Nothing was changed. Open the right document, or run the analysis on this one"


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


def reach(request: Request, name: str | None, steps: Iterable[str], scratch: Path) -> Document:
    """The document to change, which must be called `name` or be one of our copies of it."""
    if request.document:
        documents: list[Document] = [_saved(request, request.document, steps, scratch)]
    else:
        pipes = list(answering_pipes(request.connection).items())
        pipes = pipes[:1] if request.connection else pipes  # two pipes of one window
        documents = [open_document(*pair, scratch, request.ledger) for pair in pipes]
    if not documents:
        cause = (
            "nothing was changed, since no running Skyline answers. In Skyline choose Tools > "
            "SkyDIA > Apply results; or change a saved copy (--document), or use the menus"
        )
        raise InputError(request.results, cause, by_hand.numbered(steps))
    fitting = [one for one in documents if request.renamed or _is_called(one.path, name)]
    if not fitting:
        remedy = f"{ANALYSE_THIS}. If it has only been renamed, give --renamed"
        raise InputError(documents[0].path or "", f"the results were made from {name}", remedy)
    if len(fitting) > 1:
        cause = f"{len(fitting)} open windows could be meant"
        raise InputError("Skyline", cause, "Choose Tools > SkyDIA > Apply results in the right one")
    if isinstance(fitting[0], LegacyDocument):
        fitting[0].check_version()
    return fitting[0]


def check_is_saved(path: Path) -> None:
    if not path.is_file() or path.suffix.lower() != ".sky":
        raise InputError(path, "is not a saved .sky file", "Check the path; unpack a .sky.zip")


def _is_called(path: Path | None, name: str | None) -> bool:
    if path is None or name is None:
        return True
    return original_stem(path.name).casefold() == original_stem(name).casefold()


def _saved(request: Request, path: Path, steps: Iterable[str], scratch: Path) -> SavedDocument:
    check_is_saved(path)
    copy = request.out or free_name(path, "restored" if request.undo else "curated")
    if copy.exists() or copy.suffix.lower() != ".sky" or not copy.parent.is_dir():
        remedy = "Give a new name, ending in .sky, in a folder that exists"
        raise InputError(copy, "cannot be the copy", remedy)
    if not (program := request.skyline_cmd or find_skyline_cmd()):
        cause = (
            "no SkylineCmd.exe that starts was found. Give it with --skyline-cmd, or use the menus"
        )
        raise InputError(path, cause, by_hand.numbered(steps))
    return SavedDocument(path, scratch, request.ledger, program, copy)
