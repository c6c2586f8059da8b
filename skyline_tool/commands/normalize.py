"""`skydia normalize`: remove the bias between runs from reports with areas."""

from collections.abc import Sequence

from dia_plugins.normalization.settings import NormalizationSettings
from skyline_tool.commands.steps.areas import normalize_reports
from skyline_tool.commands.steps.job import Options, start_job
from skyline_tool.formats.paths import AnyPath
from skyline_tool.ledger import Record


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
