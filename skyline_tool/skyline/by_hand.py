"""The menu steps that import results where no Skyline can be reached."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from skyline_tool.exports.batch import Batch


def import_steps(batch: Batch, folder: Path) -> Iterator[str]:
    """Flags and boundaries come first, since they need no annotation to be defined."""
    flags = [name for name in batch.transition_files if name.startswith("quantitative")]
    for name in flags:
        yield f"File > Import > Annotations: {folder / name}"
    for name in batch.boundary_files:
        yield f"File > Import > Peak Boundaries: {folder / name}"
    if batch.definitions:
        yield (
            "Settings > Document Settings > Annotations: tick those of these that are not ticked. "
            f"Installing SkyDIA.zip has listed them. {', '.join(batch.definitions)}"
        )
    for name in (*batch.transition_files, *batch.result_files, *batch.outdated_files):
        if name not in flags:
            yield f"File > Import > Annotations: {folder / name}"


def library_steps(library: Path) -> Iterator[str]:
    yield f"Copy {library} beside the document"
    yield "Settings > Peptide Settings > Library > Edit list > Add: choose the copy, and tick it"


def decoy_steps(decoys: Path) -> Iterator[str]:
    yield f"File > Import > Transition List (not Assay Library): {decoys}"
    yield "If asked: Add iRT values to a calculator, but Skip making a new one; Create the library"
    yield (
        "Edit > Manage Results: select every run and choose Re-import. PRM and SRM runs must be "
        "acquired again, with the decoys in the method"
    )


def numbered(steps: Iterable[str]) -> str:
    lines = [f"  {number}. {step}" for number, step in enumerate(steps, 1)]
    return "\n".join(["In Skyline, choose in this order:", *lines, "Then save the document"])
