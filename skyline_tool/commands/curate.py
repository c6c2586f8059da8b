"""`skydia curate`: choose transitions and peaks, after Avant-garde."""

from collections.abc import Sequence

from dia_plugins.curation.settings import CurationSettings
from skyline_tool.commands.steps.conclusion import conclude
from skyline_tool.commands.steps.curation import curate_study, judge_study, open_study
from skyline_tool.commands.steps.job import Options, start_job
from skyline_tool.formats.paths import AnyPath
from skyline_tool.ledger import Record
from skyline_tool.store.checkpoints import afresh_if_work_is_missing


@afresh_if_work_is_missing
def curate(
    reports: AnyPath | Sequence[AnyPath],
    out: AnyPath,
    *,
    settings: AnyPath | None = None,
    steps: Sequence[str] | None = None,
    preset: str | None = None,
    seed: int | None = None,
    document: AnyPath | None = None,
    workers: int | None = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> Record:
    """Choose transitions and peaks, and score their suitability.

    Args:
        reports: Skyline reports or documents of one study.
        out: The result folder.
        steps: Some of transitions, boundaries and suitability; by default all.
        preset: A published curation: qe-dia, prm or qtof-dia.
        document: The .sky file that the results are for, if it is not beside the report.
        settings: A TOML file; see docs/reference/settings.md.
        seed: Of every random choice.
        workers: How many processes; None for as many as pay off.
        scheduler: The address of a Dask scheduler, in place of local workers.
        progress: Whether to print progress.

    Returns:
        The contents of run.json.
    """
    options = Options(settings, seed, document, workers, scheduler, progress)
    with start_job("curate", reports, out, options) as job:
        curation = job.settings("curation", CurationSettings, steps=steps, preset=preset)
        with open_study(job) as study:
            return conclude(job, judge_study(curate_study(study, curation)), quantify=False)
