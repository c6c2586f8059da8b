"""The annotations that SkyDIA fills, and which of them a saved document defines."""

from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from dia_plugins.data.columns import PEAKS, TRANSITIONS, Columns, Stage
from skyline_tool.formats.skyline.document.files import saved_settings

PREFIX = "SkyDIA_"
_HEADER = "annotation_"
_TYPES = {str: "text", float: "number", bool: "true_false"}


def _annotations(columns: Columns, *steps: Stage) -> dict[str, str]:
    """The columns that become annotations, with Skyline's types."""
    annotated = (one for one in columns if one.is_annotation and one.step in (steps or Stage))
    return {one.name: _TYPES[one.kind] for one in annotated}


OF_TRANSITIONS, OF_RESULTS = _annotations(TRANSITIONS), _annotations(PEAKS)
OF_NORMALIZATION = _annotations(PEAKS, Stage.NORMALIZATION)
# These rest on the signal, so they outlast a change of Quantitative flags.
OF_DETECTION = _annotations(PEAKS, Stage.SCORING)
# Name: target, type. tool-inf/annotations.sky brings them into the user's list.
DEFINITIONS = {
    **{PREFIX + name: ("transition", kind) for name, kind in OF_TRANSITIONS.items()},
    **{PREFIX + name: ("precursor_result", kind) for name, kind in OF_RESULTS.items()},
}
WORTH_TICKING = [
    PREFIX + name for name in ("Usable", "UsableReason", "Quantity", "NormalizedArea", "Normalized")
]

# Skyline writes the file into such a result's locator, drops it on import, and then aborts.
OF_ONE_FILE = r"\?file(?:name|path)="
SEVERAL_FILES = "it cannot import them where a replicate has several files"


def header_of(column: str) -> str:
    return f"{_HEADER}{PREFIX}{column}"


def definitions_in(files: Iterable[Path]) -> dict[str, tuple[str, str]]:
    """Of the annotations that these import files fill."""
    found: dict[str, tuple[str, str]] = {}
    for path in files:
        with path.open(encoding="utf-8") as file:
            names = [cell.removeprefix(_HEADER) for cell in file.readline().strip().split(",")]
        found |= {name: DEFINITIONS[name] for name in names if name in DEFINITIONS}
    return found


class SavedDefinitions(NamedTuple):
    """SkyDIA's annotations in a saved document."""

    counts: Counter[str]
    misplaced: set[str]  # those that apply to another kind of element


def saved_definitions(path: Path) -> SavedDefinitions | None:
    """Of a .sky or .sky.zip file. None if it cannot be read."""
    if (settings := saved_settings(path)) is None:
        return None
    found = SavedDefinitions(Counter(), set())
    for one in settings.iterfind("data_settings/annotation"):
        if (name := one.get("name", "")) in DEFINITIONS:
            found.counts[name] += 1
            if DEFINITIONS[name][0] not in one.get("targets", "").replace(",", " ").split():
                found.misplaced.add(name)
    return found
