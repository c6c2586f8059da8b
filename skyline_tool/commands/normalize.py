"""`skydia normalize`: remove the bias between runs from reports with areas."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from functools import partial

import numpy as np
import pandas as pd

from dia_plugins.data.arrays import Bools, Floats
from dia_plugins.data.columns import OF_RUN
from dia_plugins.data.verdict import is_usable
from dia_plugins.normalization.settings import NormalizationSettings
from skyline_tool.commands.steps.design import check_design, fractions_of, with_roles
from skyline_tool.commands.steps.job import Job, Options, start_job
from skyline_tool.commands.steps.normalization import fit_normalization
from skyline_tool.commands.steps.roll_up import roll_up_study, with_protein_groups
from skyline_tool.commands.steps.unmarked_decoys import warn_of_false_decoys
from skyline_tool.exports import schemas, wide
from skyline_tool.exports.destination import Destination, ImportPlan
from skyline_tool.exports.imports import RESULT_LOCATOR, ImportFiles
from skyline_tool.exports.msstats import MSstatsPlan
from skyline_tool.exports.quantities import Rolled, normalized_columns, peak_table
from skyline_tool.exports.run_quality import measure_runs, quality_table, sample_stride
from skyline_tool.exports.shards import Shards, cut_between
from skyline_tool.formats.paths import AnyPath
from skyline_tool.formats.skyline.area_columns import AREAS_REPORT_NAME
from skyline_tool.formats.skyline.areas import AreaReport, Areas, read_areas
from skyline_tool.formats.skyline.identities import identities_of
from skyline_tool.formats.skyline.numbering import hashes_of, repeated
from skyline_tool.ledger import Record
from skyline_tool.progress import Advance
from skyline_tool.web.report.runs import run_section

_PEAKS_FOR_WORKERS = 500_000  # fewer do not repay starting them


def normalize(
    reports: AnyPath | Sequence[AnyPath],
    out: AnyPath,
    *,
    settings: AnyPath | None = None,
    method: str | None = None,
    unchanged: str | None = None,
    unchanged_proteins: Sequence[str] | None = None,
    unchanged_pattern: str | None = None,
    base_run: str | None = None,
    condition: str | None = None,
    batch: str | None = None,
    qc_pattern: str | None = None,
    reference_pattern: str | None = None,
    seed: int | None = None,
    document: AnyPath | None = None,
    workers: int | None = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> Record:
    """Remove systematic bias between runs from any report with areas.

    Args:
        reports: Skyline reports or documents of one study.
        out: The result folder.
        method, unchanged, unchanged_proteins, unchanged_pattern, base_run, condition, batch,
            qc_pattern, reference_pattern: In place of the settings of those names.
        document: The .sky file that the results are for, if it is not beside the report.
        settings: A TOML file; see docs/reference/settings.md.
        seed: Of every random choice.
        workers: How many processes; None for as many as pay off.
        scheduler: The address of a Dask scheduler, in place of local workers.
        progress: Whether to print progress.

    Returns:
        The contents of run.json.
    """
    chosen = {
        "method": method,
        "unchanged": unchanged,
        "unchanged_proteins": unchanged_proteins,
        "unchanged_pattern": unchanged_pattern,
        "base_run": base_run,
        "condition": condition,
        "batch": batch,
        "qc_pattern": qc_pattern,
        "reference_pattern": reference_pattern,
    }
    options = Options(settings, seed, document, workers, scheduler, progress)
    with start_job("normalize", reports, out, options) as job:
        normalization = job.settings("normalization", NormalizationSettings, **chosen)
        return normalize_reports(job, normalization)


def normalize_reports(job: Job, settings: NormalizationSettings) -> Record:
    sources, areas, listed = read_areas(
        job.paths, settings, job.folder.scratch, job.ledger, job.progress
    )
    job.reports, precursors = [source.file for source in sources], areas.precursors
    job.note_internal_standard()
    check_design(areas.runs, settings, job.reports)
    warn_of_false_decoys(precursors, job.ledger)
    areas = with_protein_groups(areas, identities_of(precursors), job.ledger)
    for name in schemas.telling_nothing(precursors):
        del areas.precursors[name]
    areas.runs["fraction"] = fractions_of(areas, job.ledger)
    is_large = listed.sum() >= _PEAKS_FOR_WORKERS
    if job.scheduler and not is_large:
        job.ledger.note("The study is small, so the scheduler is not used.")
    with job.working() if is_large else nullcontext():
        log_bias, areas.runs["Normalized"] = fit_normalization(
            job, settings, areas, job.workers.in_batches
        )
        rolled = roll_up_study(job, areas, listed, log_bias)
        _write_peaks(job, settings, areas, listed, log_bias, rolled)
        job.join_files(_write_annotations(job, sources, areas, log_bias))
    decoys = int(listed[:, precursors.IsDecoy].sum())
    job.record["counts"] |= {
        "runs": len(areas.runs),
        "analytes": int(precursors.analyte.max()) + 1,
        "target_peaks": int(listed.sum()) - decoys,
        "target_peaks_usable": int(is_usable(areas.verdict)[:, ~precursors.IsDecoy].sum()),
        "decoy_peaks": decoys,
    }
    return job.publish(job.reports)


def _write_peaks(
    job: Job,
    settings: NormalizationSettings,
    areas: Areas,
    listed: Bools,
    log_bias: Floats,
    rolled: Rolled,
) -> None:
    runs, measures = with_roles(job.named(areas.runs), settings), []
    stride = sample_stride(areas.precursors.analyte.max() + 1, len(runs))

    def tables(advance: Advance) -> Iterator[tuple[pd.DataFrame, MSstatsPlan]]:
        for own in cut_between(areas.precursors, "analyte", len(areas.runs)):
            peaks = rolled.with_ratios(peak_table(areas, own, listed, log_bias))
            measures.append(measure_runs(peaks, stride))
            first, last = own.analyte.iloc[[0, -1]]
            yield (
                peaks.assign(analyte=peaks.analyte - first),
                rolled.msstats.between(first, last + 1),
            )
            advance(len(own))

    with job.progress.task("Writing", len(areas.precursors)) as advance:
        job.add_each(partial(_peak_tables, runs), tables(advance))
    job.write_table("run_quality", quality := quality_table(measures, runs))
    job.sections.append(run_section(quality))


def _peak_tables(runs: pd.DataFrame, part: tuple[pd.DataFrame, MSstatsPlan]) -> Shards:
    peaks, shards = part[0].join(runs[[*OF_RUN, "Normalized"]], "run"), Shards()
    shards.add_table("peaks", peaks)
    wide.add_precursor_tables(shards, peaks, runs)
    part[1].add_sums(shards, peaks, runs)
    return shards


def _write_annotations(
    job: Job, sources: list[AreaReport], areas: Areas, log_bias: Floats
) -> list[Destination]:
    twice = repeated(
        hashes_of(rows[RESULT_LOCATOR], number)
        for number, source in enumerate(sources)
        for rows in _located_areas(source, areas, log_bias)
    )
    plan = ImportPlan(boundaries=False, keep_manual_peaks=True)
    destinations = job.destinations(areas.precursors, areas.runs, plan, twice)
    for source, destination in zip(sources, destinations, strict=True):
        if RESULT_LOCATOR not in destination.columns:
            job.ledger.warn(
                f"Without the column {RESULT_LOCATOR}, Skyline cannot import the normalized areas. "
                f"The report {AREAS_REPORT_NAME} has it."
            )
        job.add_each(partial(_annotations, destination), _located_areas(source, areas, log_bias))
    return destinations


def _annotations(destination: Destination, rows: pd.DataFrame) -> Shards:
    ImportFiles(destination, shards := Shards()).add_normalized(rows)
    return shards


def _located_areas(source: AreaReport, areas: Areas, log_bias: Floats) -> Iterator[pd.DataFrame]:
    """Each peak with an area once, though every transition of it may have a row."""
    done, analyte = np.isnan(areas.area), areas.precursors.analyte.to_numpy()
    for rows in source.rows() if RESULT_LOCATOR in source.file.columns else ():
        rows = rows[~done[rows.run, rows.precursor]].drop_duplicates(["run", "precursor"])
        run, precursor = rows.run.to_numpy(), rows.precursor.to_numpy()
        done[run, precursor] = True
        values = normalized_columns(areas.area[run, precursor], log_bias[run, analyte[precursor]])
        yield pd.DataFrame(
            {
                RESULT_LOCATOR: rows.locator,
                **values,
                "Normalized": areas.runs.Normalized.to_numpy()[run],
            }
        )
