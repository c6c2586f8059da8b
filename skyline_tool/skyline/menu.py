"""From a menu item and its document to the command line that it stands for."""

import re
import subprocess
from collections.abc import Callable, Iterable, Sequence
from itertools import count
from pathlib import Path
from typing import NamedTuple

from skyline_tool.errors import InputError
from skyline_tool.exports.batch import MANIFEST
from skyline_tool.exports.folder import RECORD, lost_by, mend
from skyline_tool.skyline import desktop
from skyline_tool.skyline.documents import original_stem

# Each command's result folder is NAME_<ending>, so that one tool does not replace another's work.
_ENDINGS = {
    **dict.fromkeys(("run", "curate", "score", "search-targets"), "skydia"),
    "normalize": "normalized",
    "search": "search",
    "library": "library",
    "decoys": "decoys",
}

_FASTA_ENDINGS = ".fasta", ".fa", ".faa"
_FASTA, _LIBRARIES = "*.fasta;*.fa;*.faa;*.gz", "*.blib;*.tsv;*.csv;*.parquet"


class Launch(NamedTuple):
    arguments: list[str]  # of skydia
    shows: Path | None  # the file to open afterwards


def choose(
    command: str, document: Path | None, given: Sequence[str], skydia: Callable[[list[str]], object]
) -> None:
    """Print a menu item's command line, run it, and open what it wrote."""
    launch = launch_of(document, command, given) if document else Launch([command], None)
    print("Command: skydia", subprocess.list2cmdline(launch.arguments), flush=True)
    skydia(launch.arguments)
    if launch.shows and launch.shows.is_file():
        desktop.show(launch.shows)


def launch_of(document: Path, command: str, given: Sequence[str]) -> Launch:
    """`given` is the rest of the item's arguments, and is passed on."""
    settings = document.with_suffix(".skydia.toml")
    if command == "settings":
        return Launch([command, str(settings)], settings)
    if command == "check":
        return Launch([command, str(document), *given], check_list(document))
    if command == "apply":
        return Launch([command, str(_latest_results(document, "--undo" in given)), *given], None)
    if command == "review":
        return Launch([command, str(_latest_reviewable(document)), *given], None)
    if command not in _ENDINGS:
        raise InputError("Options", f"{command!r} is not a menu item", "Install SkyDIA again")
    out = _result_folder(document, command, given)
    arguments = [command.partition("-")[0], *given, *_inputs(command, document), "--out", str(out)]
    if settings.is_file() and command != "decoys":
        arguments += ["--settings", str(settings)]
    return Launch(arguments, out / "report.html")


def _result_folder(document: Path, command: str, given: Sequence[str]) -> Path:
    """The usual one, or if that has a fuller analysis, the next of NAME_skydia_2, _3 and so on."""
    steps = given[given.index("--steps") + 1].split(",") if "--steps" in given else None
    name = f"{document.stem}_{_ENDINGS[command]}"
    folders = (document.with_name(name + f"_{n}" * (n > 1)) for n in count(1))
    return next(one for one in folders if not lost_by(command.partition("-")[0], one, steps))


def _folders(document: Path, stems: Iterable[str], endings: Iterable[str]) -> list[Path]:
    """The result folders beside the document."""
    name = re.compile(rf"({'|'.join(map(re.escape, stems))})_({'|'.join(endings)})(_\d+)?")
    found = [path for path in document.parent.iterdir() if name.fullmatch(path.name)]
    for folder in found:
        mend(folder)
    return found


def check_list(document: Path) -> Path:
    return document.with_name(f"{document.stem}_skydia_check.txt")


def _latest_results(document: Path, undo: bool) -> Path:
    """A copy that `apply` saved can be undone with the results of its original."""
    stems = {document.stem, original_stem(document.name)} if undo else {document.stem}
    folders = _folders(document, stems, _ENDINGS.values())
    if not (found := [f for f in folders if (_can_undo(f) if undo else (f / RECORD).is_file())]):
        remedy = "Choose one of SkyDIA's analyses first, or run: skydia apply RESULTS"
        raise InputError(document, "there are no results beside it", remedy)
    if undo:
        from skyline_tool.skyline.history import undo_rank

        return max(found, key=lambda folder: undo_rank(folder / "skyline"))
    return max(found, key=lambda folder: (folder / RECORD).stat().st_mtime)


def _latest_reviewable(document: Path) -> Path:
    """Normalize and Build library may have come later, and have no chromatograms."""
    folders = _folders(document, [document.stem], ("skydia", "search"))
    if not (found := [folder for folder in folders if (folder / RECORD).is_file()]):
        remedy = "Choose Run everything, Curate or a search first, or run: skydia review RESULTS"
        raise InputError(document, "there are no results with chromatograms beside it", remedy)
    return max(found, key=lambda folder: (folder / RECORD).stat().st_mtime)


def _can_undo(results: Path) -> bool:
    """A search may have left only a library, and the steps that were applied before it."""
    from skyline_tool.skyline.history import entries

    return (results / "skyline" / MANIFEST).is_file() or bool(entries(results / "skyline"))


def _inputs(command: str, document: Path) -> list[str]:
    if command not in ("library", "search", "search-targets"):
        return ["--document", str(document)]
    runs = list(map(str, _runs_of(document)))
    if command == "search-targets":
        return [*runs, "--document", str(document)]
    if command == "library":
        return [*runs, "--fasta", str(_ask("the FASTA file", _FASTA, document.parent)[0])]
    file = _ask("a library or a FASTA file", f"{_LIBRARIES};{_FASTA}", document.parent)[0]
    is_fasta = file.name.lower().removesuffix(".gz").endswith(_FASTA_ENDINGS)
    return [*runs, "--fasta" if is_fasta else "--library", str(file)]


def _runs_of(document: Path) -> list[Path]:
    from skyline_tool.skyline.runs import find_runs

    runs, missing = find_runs(document)
    if missing:
        print(f"{len(missing)} of the document's runs were not found, such as {missing[0]}.")
    if missing or not runs:
        patterns = "*.mzML;*.mzXML;*.gz;*.raw;*.wiff"
        runs = _ask("the DIA runs", patterns, document.parent, several=True)
    return runs


def _ask(what: str, patterns: str, folder: Path, several: bool = False) -> list[Path]:
    print(f"Choose {what} in the dialog, which may be behind Skyline's window.", flush=True)
    if files := desktop.ask_for_files(f"SkyDIA: choose {what}", patterns, folder, several):
        return files
    raise InputError("SkyDIA", f"the dialog for {what} was cancelled", "Nothing was done")
