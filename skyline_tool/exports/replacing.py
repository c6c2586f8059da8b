"""What the results of each command hold, so that a lesser analysis never replaces a fuller one."""

from collections.abc import Iterable
from pathlib import Path

from skyline_tool.exports.folder import RECORD, read_record

_CURATION = "transitions", "boundaries", "suitability"
_PROTEINS, _NORMALIZED = "protein quantities", "normalized quantities"
_HOLDS: dict[str, tuple[str, ...]] = {
    "curate": _CURATION,
    "score": (*_CURATION, _PROTEINS),
    "normalize": (_PROTEINS, _NORMALIZED),
    **dict.fromkeys(("run", "search"), (*_CURATION, _PROTEINS, _NORMALIZED)),
    "library": ("library",),
}
_SCORING = "score", "run", "search"
_QUANTITIES = "proteins", "peptides", "msstats"
_TABLES = {
    "curate": ("peaks", "transitions"),
    "normalize": ("peaks", *_QUANTITIES),
    **dict.fromkeys(_SCORING, ("peaks", "transitions", *_QUANTITIES)),
    "library": ("components",),
}


def main_files(command: str) -> list[str]:
    """Those of its results whose names a user's own files are most likely to have."""
    scored = ["model.json", "skyline/library.blib"] if command in _SCORING else []
    return ["report.html", *scored, *(f"tables/{name}.csv" for name in _TABLES.get(command, ()))]


def lost_by(command: str, folder: Path, steps: Iterable[str] | None = None) -> list[str]:
    """What the folder's results hold and this command's would not, if it takes only these steps."""
    record = read_record(folder) if (folder / RECORD).is_file() else {}
    held = _HOLDS.get(record.get("command", ""), ())
    if record.get("command") == "curate":
        held = record["settings"]["curation"]["steps"]
    return [one for one in held if one not in (steps or _HOLDS.get(command, ()))]
