"""`skydia library`: read the runs once, decompose their slices, export and identify the spectra."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from itertools import chain, groupby, islice
from pathlib import Path

import numpy as np
import pandas as pd

from dia_plugins.deconvolution.components import MIN_PEAKS, Component, without_duplicates
from dia_plugins.deconvolution.slices import Plan, Slice
from dia_plugins.deconvolution.survey import calibrate
from dia_plugins.identification.settings import LibrarySettings
from dia_plugins.mapping import MapAnalytes
from dia_plugins.scans import SURVEY
from skyline_tool.dataset import slices as resuming
from skyline_tool.dataset.spectra import StoredRun
from skyline_tool.errors import InputError
from skyline_tool.execution.workers import analyte_workers, available_cores
from skyline_tool.exports import components as tables
from skyline_tool.exports import spectra as exports
from skyline_tool.formats.delimited import write_table
from skyline_tool.formats.paths import AnyPath
from skyline_tool.formats.spectra.fasta import read_fasta
from skyline_tool.ledger import Record
from skyline_tool.review.library import library_sections
from skyline_tool.stages.deconvolution import read_run, work_on_slice
from skyline_tool.stages.job import Input, Job, Options, start_job

_BYTES_PER_WORKER = 10_000_000  # less input than this does not repay starting a process
_SAME_WINDOW_MZ = 0.05
_CELLS_PER_BATCH = 50_000  # components times runs, and at most 2,000 components


@dataclass(frozen=True)
class _Batches:
    """The merged components on disk. Memory holds one batch, however long the gradient."""

    paths: list[Path]

    def batches(self) -> Iterator[list[Component]]:
        return map(resuming.load_components, self.paths)

    def __iter__(self) -> Iterator[Component]:
        return chain.from_iterable(self.batches())


def library(
    runs: AnyPath | Sequence[AnyPath],
    out: AnyPath,
    *,
    fasta: AnyPath | None = None,
    scramble: float | None = None,
    settings: AnyPath | None = None,
    seed: int | None = None,
    workers: int | None = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> Record:
    """Deconvolve DIA runs into spectra, and with `fasta` identify them as a library."""
    options = Options(settings, seed, None, workers, scheduler, progress)
    with start_job("library", runs, out, options) as job:
        return _build(job, Path(fasta) if fasta else None, scramble)


def _build(job: Job, fasta: Path | None, scramble: float | None) -> Record:
    settings = job.settings("library", LibrarySettings, scramble=scramble)
    _check_settings(job, settings, fasta)
    proteins = read_fasta(fasta, job.ledger) if fasta else None
    with resuming.resumable(job.folder.path, job.paths, settings) as unfinished:
        with (
            job.announcing_compilation(),
            analyte_workers(_worker_count(job), job.scheduler, job.progress) as map_analytes,
        ):
            runs, plan = _read_runs(job, settings, unfinished, map_analytes)
            failures = _decompose(job, plan, unfinished, map_analytes)
        _write_slices(job, plan, unfinished, failures)
        components = _merge(job, plan, unfinished, failures)
        table = _export(job, plan, components)
        if fasta and proteins:
            from skyline_tool.stages.identification import add_library

            table = add_library(job, table, components, fasta, proteins, plan.calibration, settings)
        write_table(table, job.folder.staged / "tables/components.csv")
        job.review += library_sections(job.folder.staged)
        return job.publish(
            [Input(path, run.sha256) for path, run in zip(job.paths, runs, strict=True)]
        )


def _check_settings(job: Job, settings: LibrarySettings, fasta: Path | None) -> None:
    if settings.scramble and not fasta:
        raise InputError("Options", "needs proteins to scramble", "Give --fasta too", "scramble")
    if fasta and not find_spec("sagepy_connector"):
        cause = "cannot be searched, since Sage is not installed. It needs Python 3.11 to 3.13"
        raise InputError(fasta, cause, "Install SkyDIA on such a Python, or leave out --fasta")
    if not job.scheduler:
        job.check_device(settings.device)


def _worker_count(job: Job) -> int:
    size = sum(path.stat().st_size if path.is_file() else 10**9 for path in job.paths)
    return job.workers or max(min(available_cores(), size // _BYTES_PER_WORKER), 1)


def _read_runs(
    job: Job, settings: LibrarySettings, unfinished: resuming.Unfinished, map_analytes: MapAnalytes
) -> tuple[list[StoredRun], Plan]:
    runs, surveys = list[StoredRun](), []
    work = [(path.resolve(), run) for path, run in zip(job.paths, unfinished.runs, strict=True)]
    for path, (run, found) in zip(job.paths, map_analytes(read_run, work, "Reading"), strict=True):
        runs.append(run)
        surveys.append(found)
        _check_windows(path, run, job.paths[0], runs[0])
        _account_for(job, path, run)
    calibration = calibrate(surveys, settings)
    if len(runs) == 1:
        job.ledger.note("With one run, only time separates analytes. More runs give purer spectra.")
    elif settings.align:
        for path, spread in zip(job.paths, calibration.alignment.spread_min, strict=True):
            if np.isnan(spread):
                job.ledger.note(f"{path.name} shares too few peaks with the others to be aligned.")
    if not settings.peak_fwhm_s and np.isnan([one.fwhm_s for one in surveys]).all():
        job.ledger.note("The peak width could not be measured. Set peak_fwhm_s if it is not 12 s.")
    job.record["calibration"] = {
        "peak_fwhm_min": round(calibration.fwhm_s / 60, 5),
        "mass_tolerance_ppm": round(calibration.tolerance_ppm, 2),
    }
    job.record["counts"] |= {"runs": len(runs), "windows": len(runs[0].windows)}
    return runs, Plan(runs, runs[0].windows, calibration, settings)


def _check_windows(path: Path, run: StoredRun, first_path: Path, first: StoredRun) -> None:
    cause = f"has {len(run.windows)} isolation windows, and {first_path.name} {len(first.windows)}"
    if len(run.windows) == len(first.windows):
        differs = abs(np.subtract(run.windows, first.windows)).max(1) > _SAME_WINDOW_MZ
        if not differs.any():
            return
        own, other = ("{:g}-{:g}".format(*one.windows[differs.argmax()]) for one in (run, first))
        cause = f"has the isolation window {own} m/z where {first_path.name} has {other}"
    raise InputError(path, cause, "Build one library from each group of runs with the same windows")


def _account_for(job: Job, path: Path, run: StoredRun) -> None:
    for why, count in run.skipped.items():
        job.ledger.skip(why, count)
    if run.centroided:
        job.ledger.note(
            "Profile scans were centroided here. The vendor's peak picking in msconvert is better."
        )
    if not len(run.times_s(SURVEY)):
        job.ledger.note(f"{path.name} has no MS1 scans, so it shows no precursors.")


def _decompose(
    job: Job, plan: Plan, unfinished: resuming.Unfinished, map_analytes: MapAnalytes
) -> dict[Slice, str]:
    """Do the slices that are not on disk yet. Returns why those failed that did."""
    slices = plan.slices()
    left = [piece for piece in slices if not unfinished.path_of(piece).exists()]
    if len(left) < len(slices):
        job.ledger.note(f"Resumed with {len(slices) - len(left):,} of {len(slices):,} slices done.")
    outcomes = map_analytes(partial(work_on_slice, plan, unfinished), left, "Decomposing")
    failures = {piece: why for piece, why in zip(left, outcomes, strict=True) if why}
    if len(failures) == len(slices):
        raise RuntimeError(f"Every slice failed, the first with {failures[slices[0]]}")
    job.ledger.skip("slices: they failed, and tables/slices.csv says why", len(failures))
    job.record["counts"]["slices"] = len(slices)
    return failures


def _stretches(plan: Plan) -> Iterator[list[Slice]]:
    return (list(pieces) for _, pieces in groupby(plan.slices(), lambda piece: piece.first))


def _write_slices(
    job: Job, plan: Plan, unfinished: resuming.Unfinished, failures: Mapping[Slice, str]
) -> None:
    rows, sums, folder = [], np.zeros((2, 2)), job.folder.staged / "tables"
    for pieces in _stretches(plan):
        current = np.zeros((2, 2, len(plan.runs), pieces[0].stop - pieces[0].first))
        for piece in pieces:
            result = None if piece in failures else resuming.load_slice(unfinished.path_of(piece))
            rows.append(tables.slice_row(plan, piece, result, failures.get(piece, "")))
            if result:
                current += result.current
                job.ledger.skip(
                    f"components: under {MIN_PEAKS} fragments", result.without_fragments
                )
        sums += current.sum((2, 3))
        table = tables.current_table(plan, pieces[0], current, job.paths)
        write_table(table, folder / "ion_current.csv", append=True)
    write_table(pd.DataFrame(rows), folder / "slices.csv")
    job.record["ion_current_explained"] = {
        level: round(explained / total, 4) if total else None
        for level, (total, explained) in zip(("ms1", "ms2"), sums.tolist(), strict=True)
    }
    if full := sum(row["Rank"] == plan.settings.max_rank for row in rows):
        job.ledger.note(f"{full:,} slices reached max_rank. Raise it, or lower slice_s.")


def _merge(
    job: Job, plan: Plan, unfinished: resuming.Unfinished, failures: Mapping[Slice, str]
) -> _Batches:
    surplus, paths = 0, list[Path]()

    def load(pieces: Sequence[Slice]) -> list[Component]:
        nonlocal surplus
        files = [unfinished.path_of(piece) for piece in pieces if piece not in failures]
        found = list(_Batches(files))
        surplus += len(found)
        return found

    fwhm_s, tolerance_ppm = plan.calibration.fwhm_s, plan.calibration.tolerance_ppm
    merged = without_duplicates(map(load, _stretches(plan)), fwhm_s, tolerance_ppm)
    size = _CELLS_PER_BATCH // max(len(plan.runs), 25) + 1
    while (batch := list(islice(merged, size))) or not paths:
        paths.append(job.folder.scratch / f"components{len(paths)}.npz")
        resuming.save_components(batch, paths[-1])
        surplus -= len(batch)
    job.ledger.skip("components: duplicates of another", surplus)
    return _Batches(paths)


def _export(job: Job, plan: Plan, components: _Batches) -> pd.DataFrame:
    table, folder = tables.component_table(components), job.folder.staged / "spectra"
    folder.mkdir()
    exports.write_mzml(components, len(table), folder / "components.mzML")
    exports.write_mgf(components, folder / "components.mgf")
    exports.write_parquet(components, folder / "components.parquet")
    for part in tables.abundance_tables(components.batches(), job.paths, plan.calibration):
        write_table(part, job.folder.staged / "tables/abundances.csv", append=True)
    job.record["counts"] |= {
        "components": len(table),
        "components_unimodal": int(table.Unimodal.sum()),
        "components_with_precursor": int(table.PrecursorCharge.count()),
    }
    return table
