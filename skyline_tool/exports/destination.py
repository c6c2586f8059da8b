"""The document that a report's results are for, and the batches that import them there."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from dia_plugins.data.arrays import Ints
from skyline_tool.exports import annotations
from skyline_tool.exports.batch import Batch, Manifest
from skyline_tool.exports.boundaries import BoundaryLayout


class ImportPlan(NamedTuple):
    boundaries: bool  # whether peaks were picked anew
    keep_manual_peaks: bool


@dataclass(frozen=True)
class Destination:
    """Each report has its own files: Skyline aborts on a locator from another document."""

    report: int
    folder: str  # in the result folder
    document: Path
    document_is_known: bool
    defined: frozenset[str]  # the annotations that the document has
    columns: frozenset[str]  # of the report
    runs: list[tuple[str, str]]  # replicate name, file name
    layout: BoundaryLayout
    repeated_locators: Ints  # as hashes
    plan: ImportPlan

    def write_batches(self, staged: Path, final: Path) -> None:
        """For the import files that are in the `staged` results, and will move to `final`."""
        folder, final = staged / self.folder, final / self.folder
        do, undo = _batch(folder), _batch(folder / "undo")
        do.kept_files = BoundaryLayout.files_in(folder, "boundaries_kept")
        do.outdated_files = _present(folder, "outdated_peaks.csv", "outdated_areas.csv")
        do.definitions = annotations.definitions_in(folder / name for name in do.files)
        batches = {"import": do}
        curated = self.document.with_stem(f"{self.document.stem}_curated")
        forward = final, self.document, curated
        do.without(self.defined).write(folder / "import.txt", *forward)
        if filtered := BoundaryLayout.files_in(folder, "boundaries_filtered"):
            batches["filtered"] = replace(do, boundary_files=filtered)
            batches["filtered"].without(self.defined).write(
                folder / "import_filtered.txt", *forward
            )
        if undo.files:
            restored = self.document.with_stem(f"{self.document.stem}_restored")
            undo.write(folder / "undo/import.txt", final / "undo", curated, restored)
            batches["undo"] = undo
        name = self.document.name if self.document_is_known else None
        Manifest(name, self.runs, self.plan.keep_manual_peaks, batches).write(folder)


def _batch(folder: Path) -> Batch:
    return Batch(
        transition_files=_present(folder, "quantitative.csv", "reasons.csv"),
        boundary_files=BoundaryLayout.files_in(folder, "boundaries"),
        result_files=_present(folder, "scores.csv", "normalized.csv"),
    )


def _present(folder: Path, *names: str) -> list[str]:
    return [name for name in names if (folder / name).exists()]
