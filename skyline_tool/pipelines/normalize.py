"""`skydia normalize`: remove the bias between runs from reports with areas."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dia_plugins.arrays import Bools
from dia_plugins.normalization.settings import NormalizationSettings
from dia_plugins.normalization.study import Normalization
from dia_plugins.verdict import is_usable
from skyline_tool.advice.decoys import warn_of_false_decoys
from skyline_tool.errors import InputError
from skyline_tool.exports import normalized as writer
from skyline_tool.exports.peak_changes import ImportPlan
from skyline_tool.exports.tables import PEAK_COLUMNS, write_results
from skyline_tool.formats.paths import AnyPath
from skyline_tool.formats.skyline.areas import AreaReport, Areas, read_areas
from skyline_tool.formats.skyline.blocks import ReportFile
from skyline_tool.formats.skyline.identities import identities_of
from skyline_tool.ledger import Record
from skyline_tool.stages.job import Job, Options, start_job
from skyline_tool.stages.normalization import fit_normalization
from skyline_tool.stages.quantities import protein_groups, write_proteins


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
    seed: int | None = None,
    document: AnyPath | None = None,
    workers: int | None = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> Record:
    """Remove systematic bias between runs from any report with areas, in this process."""
    chosen = {
        "method": method,
        "unchanged": unchanged,
        "unchanged_proteins": unchanged_proteins,
        "unchanged_pattern": unchanged_pattern,
        "base_run": base_run,
        "condition": condition,
    }
    options = Options(settings, seed, document, workers, scheduler, progress)
    with start_job("normalize", reports, out, options) as job:
        if scheduler:
            job.ledger.note("Normalization runs on this computer, so the scheduler is not used.")
        return _normalize_reports(job, chosen)


def _normalize_reports(job: Job, options: dict[str, Any]) -> Record:
    settings = job.settings("normalization", NormalizationSettings, **options)
    sources, areas, listed = read_areas(
        job.paths, settings, job.folder.scratch, job.ledger, job.progress
    )
    reports = [source.file for source in sources]
    if settings.condition != "Condition" and not any("Condition" in r.columns for r in reports):
        cause, remedy = f"has no column {settings.condition!r}", "Add it to the report"
        raise InputError(job.paths[0], cause, remedy, "condition")
    warn_of_false_decoys(areas.precursors, job.ledger)
    groups = protein_groups(identities_of(areas.precursors), job.ledger)
    areas.precursors["ProteinGroup"] = groups.array[areas.precursors.analyte.to_numpy()]
    result = fit_normalization(job, settings, areas, reports)
    _write_quantities(job, areas, listed, result, reports)
    plan = ImportPlan(boundaries=False, keep_manual_peaks=True)
    for number, files in enumerate(job.import_files(reports, plan)):
        rows = partial(_annotations, sources[number], areas, result)
        files.add_normalized(areas.runs[areas.runs.report == number], rows)
        files.write_batches()
    decoys = int(listed[:, areas.precursors.IsDecoy].sum())
    job.record["counts"] |= {
        "runs": len(areas.runs),
        "analytes": len(result.unchanged),
        "target_peaks": int(listed.sum()) - decoys,
        "target_peaks_usable": int(is_usable(areas.verdict)[:, ~areas.precursors.IsDecoy].sum()),
        "decoy_peaks": decoys,
    }
    return job.publish(reports)


def _write_quantities(
    job: Job, areas: Areas, listed: Bools, result: Normalization, reports: Sequence[ReportFile]
) -> None:
    with job.progress.task("Writing", int(listed.sum())) as advance:
        for peaks in writer.peak_tables(areas, listed, result):
            path = job.folder.staged / "tables/peaks.csv"
            write_results(peaks, (*PEAK_COLUMNS, "PrecursorMz"), reports, path, append=True)
            advance(len(peaks))
    write_proteins(job, writer.protein_tables(areas, listed, result, job.ledger), reports)


def _annotations(source: AreaReport, areas: Areas, result: Normalization) -> Iterator[pd.DataFrame]:
    """Each peak with an area once, though every transition of it may have a row."""
    done, analyte = np.isnan(areas.area), areas.precursors.analyte.to_numpy()
    for rows in source.rows():
        rows = rows[~done[rows.run, rows.precursor]].drop_duplicates(["run", "precursor"])
        run, precursor = rows.run.to_numpy(), rows.precursor.to_numpy()
        done[run, precursor] = True
        log_bias = result.log_bias[run, analyte[precursor]]
        values = writer.normalized_columns(areas.area[run, precursor], log_bias)
        yield rows[["locator"]].set_axis(["PrecursorResultLocator"], axis=1).assign(**values)
