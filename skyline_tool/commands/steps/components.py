"""Decompose the slices of DIA runs, merge their components, and write them."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path

import pandas as pd
import tensorly

from dia_plugins.parafac.components import Component, merge
from dia_plugins.parafac.slices import IonCurrent, Plan, Slice, SliceResult
from dia_plugins.parafac.tuning import MIN_PEAKS
from skyline_tool.commands.steps.deconvolution import work_on_slice
from skyline_tool.commands.steps.job import Job
from skyline_tool.exports import components as tables
from skyline_tool.exports import spectra
from skyline_tool.formats.delimited import write_table
from skyline_tool.store.arrow_files import load, save
from skyline_tool.store.unfinished_library import StoredComponents, slice_path
from skyline_tool.store.workers import Workers

_CELLS_PER_BATCH = 50_000  # components times runs
_MAX_BATCH = 2000


@dataclass(frozen=True)
class Decomposed:
    """The slices' results on disk."""

    plan: Plan
    folder: Path
    failures: dict[Slice, str]

    def results(self, pieces: Sequence[Slice]) -> dict[Slice, SliceResult]:
        return {
            one: load(slice_path(self.folder, one)) for one in pieces if one not in self.failures
        }


def decompose_slices(job: Job, plan: Plan, folder: Path, workers: Workers) -> Decomposed:
    """Do the slices that are not in the folder yet."""
    slices = plan.slices()
    left = [piece for piece in slices if not slice_path(folder, piece).exists()]
    if len(left) < len(slices):
        job.ledger.note(f"Resumed with {len(slices) - len(left):,} of {len(slices):,} slices done.")
    outcomes = workers.in_batches(partial(work_on_slice, plan, folder), left, "Decomposing")
    failures = {piece: why for piece, why in zip(left, outcomes, strict=True) if why}
    if len(failures) == len(slices):
        raise RuntimeError(f"Every slice failed, the first with {failures[slices[0]]}")
    job.ledger.skip("slices: they failed, and tables/slices.csv says why", len(failures))
    if failures:
        job.ledger.warn("Some slices failed, so spectra are missing. tables/slices.csv says why.")
    job.record["counts"]["slices"] = len(slices)
    return Decomposed(plan, folder, failures)


def write_slices(job: Job, slices: Decomposed) -> None:
    """How well each slice was fitted, and how much of the ion current is explained."""
    plan, folder = slices.plan, job.folder.staged / "tables"
    rows, sums = [], dict.fromkeys(IonCurrent._fields, 0.0)
    for pieces in plan.stretches():
        results = slices.results(pieces)
        rows += [
            tables.slice_row(plan, one, results.get(one) or slices.failures[one]) for one in pieces
        ]
        current = plan.summed_current(pieces[0], [one.current for one in results.values()])
        sums = {name: total + getattr(current, name).sum() for name, total in sums.items()}
        table = tables.current_table(plan, pieces[0], current, job.paths)
        write_table(table, folder / "ion_current.csv", append=True)
        dropped = sum(one.without_fragments for one in results.values())
        job.ledger.skip(f"components: under {MIN_PEAKS} fragments", dropped)
    write_table(pd.DataFrame(rows), folder / "slices.csv")
    job.record["ion_current_explained"] = {
        "ms1": _share(sums["ms1_explained"], sums["ms1_total"]),
        "ms2": _share(sums["ms2_explained"], sums["ms2_total"]),
    }
    if full := sum(row["Rank"] == plan.settings.max_rank for row in rows):
        job.ledger.warn(f"{full:,} slices reached max_rank. Raise it, or lower slice_s.")


def merge_slices(job: Job, slices: Decomposed) -> StoredComponents:
    """Store the components without their duplicates, in order of time."""
    plan, counts, paths = slices.plan, Counter[str](), list[Path]()

    def stretches() -> Iterator[list[Component]]:
        for pieces in plan.stretches():
            found = [one for result in slices.results(pieces).values() for one in result.components]
            counts["found"] += len(found)
            yield found

    merged = merge(stretches(), plan.calibration.fwhm_s, plan.calibration.tolerance_ppm)
    size = min(_CELLS_PER_BATCH // len(plan.runs) + 1, _MAX_BATCH)
    with tensorly.backend_context("numpy"):
        while (batch := list(islice(merged, size))) or not paths:
            paths.append(job.folder.scratch / f"components{len(paths)}")
            save(batch, paths[-1])
            counts["kept"] += len(batch)
    job.ledger.skip("components: duplicates of another", counts["found"] - counts["kept"])
    return StoredComponents(paths)


def export_components(job: Job, plan: Plan, components: StoredComponents) -> pd.DataFrame:
    """Write their spectra and abundances. Returns their table, to which a search may add."""
    table, folder = tables.component_table(components), job.folder.staged / "spectra"
    folder.mkdir()
    spectra.write_mzml(components, len(table), folder / "components.mzML", job.paths)
    spectra.write_mgf(components, folder / "components.mgf")
    spectra.write_mgf_by_precursor(components, folder / "by_precursor.mgf")
    spectra.write_parquet(components, folder / "components.parquet")
    for part in tables.abundance_tables(components.batches(), job.paths, plan.calibration):
        write_table(part, job.folder.staged / "tables/abundances.csv", append=True)
    job.record["counts"] |= {
        "components": len(table),
        "components_unimodal": int(table.Unimodal.sum()),
        "components_with_precursor": int(table.PrecursorCharge.count()),
        "components_with_precursor_in_ms1": int((table.PrecursorSource == "MS1").sum()),
    }
    return table


def _share(part: float, total: float) -> float | None:
    return round(float(part / total), 4) if total else None
