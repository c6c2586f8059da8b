"""`skydia run`: every step on chromatograms, in one pass."""

from collections.abc import Sequence

from dia_plugins.curation.settings import CurationSettings
from dia_plugins.normalization.settings import NormalizationSettings
from skyline_tool.commands.steps.conclusion import conclude
from skyline_tool.commands.steps.curation import curate_study, judge_study, open_study
from skyline_tool.commands.steps.design import check_design
from skyline_tool.commands.steps.job import Options, start_job
from skyline_tool.commands.steps.normalize_input import check_names
from skyline_tool.commands.steps.scoring import ScoringRequest, lack_of_decoys, score_study
from skyline_tool.formats.paths import AnyPath
from skyline_tool.ledger import Record
from skyline_tool.store.checkpoints import afresh_if_work_is_missing


@afresh_if_work_is_missing
def run(
    reports: AnyPath | Sequence[AnyPath],
    out: AnyPath,
    *,
    settings: AnyPath | None = None,
    preset: str | None = None,
    model: AnyPath | None = None,
    entrapment: str | None = None,
    seed: int | None = None,
    document: AnyPath | None = None,
    workers: int | None = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> Record:
    """Curate, score the curated peaks if there are decoys, quantify and normalize.

    Args:
        reports: Skyline reports or documents of one study.
        out: The result folder.
        preset: A published curation: qe-dia, prm or qtof-dia.
        model: The model.json of an earlier result, to apply in place of training.
        entrapment: A pattern for the names of absent proteins, on which the FDR is checked.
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
    with start_job("run", reports, out, options, model) as job:
        request = ScoringRequest.of(job, model, entrapment)
        curation = job.settings("curation", CurationSettings, preset=preset)
        normalization = job.settings("normalization", NormalizationSettings)
        with open_study(job, normalization.annotations) as study:
            check_design(study.runs, normalization, study.reports)
            check_names(study.transitions, normalization, job.paths[0])
            can_score = not lack_of_decoys(job, study, request)  # else the notes say what to do
            analysis = curate_study(study, curation)
            if can_score:
                analysis = score_study(job, analysis, request, overrule=False)
            return conclude(job, judge_study(analysis), quantify=True)
