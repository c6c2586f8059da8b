"""The menu steps that import results where no Skyline can be reached."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

from skyline_tool.writing.batch import Batch

_TYPES = {"number": "Number", "text": "Text", "true_false": "True/False"}
_TARGETS = {"transition": "Transitions", "precursor_result": "Precursor Results"}


def import_steps(batch: Batch, folder: Path) -> Iterator[str]:
    """Flags and boundaries come first, since they need no annotation to be defined."""
    flags = [name for name in batch.transition_files if name.startswith("quantitative")]
    for name in flags:
        yield f"File > Import > Annotations: {folder / name}"
    for name in batch.boundary_files:
        yield f"File > Import > Peak Boundaries: {folder / name}"
    groups = defaultdict(list)
    for name, kind in batch.definitions.items():
        groups[kind].append(name)
    for (target, kind_name), names in groups.items():
        yield (
            "Settings > Document Settings > Annotations > Add, with the type "
            f"{_TYPES[kind_name]}, applied to {_TARGETS[target]}, and ticked: {', '.join(names)}"
        )
    for name in (*batch.transition_files, *batch.result_files):
        if name not in flags:
            yield f"File > Import > Annotations: {folder / name}"


def library_steps(library: Path) -> Iterator[str]:
    yield f"Copy {library} beside the document"
    yield "Settings > Peptide Settings > Library > Edit list > Add: choose the copy, and tick it"


def decoy_steps(decoys: Path) -> Iterator[str]:
    yield f"File > Import > Transition List (or Assay Library, if it has iRT): {decoys}"
    yield "Edit > Manage Results: select every run and choose Re-import"


def numbered(steps: Iterable[str]) -> str:
    lines = [f"  {number}. {step}" for number, step in enumerate(steps, 1)]
    return "\n".join(["In Skyline, choose in this order:", *lines, "Then save the document"])
