"""`skydia score`: choose peaks and give them q-values, after DIA-NN."""

from collections.abc import Sequence

from dia_plugins.curation.settings import CurationSettings
from skyline_tool.commands.steps.conclusion import conclude
from skyline_tool.commands.steps.curation import curate_study, open_study
from skyline_tool.commands.steps.features import score_features
from skyline_tool.commands.steps.job import Options, start_job
from skyline_tool.commands.steps.peak_scoring import lack_of_decoys, score_study
from skyline_tool.commands.steps.scoring import ScoringRequest
from skyline_tool.formats.paths import AnyPath
from skyline_tool.formats.skyline.features import is_feature_export
from skyline_tool.ledger import Record
from skyline_tool.store.checkpoints import afresh_if_work_is_missing


@afresh_if_work_is_missing
def score(
    reports: AnyPath | Sequence[AnyPath],
    out: AnyPath,
    *,
    settings: AnyPath | None = None,
    model: AnyPath | None = None,
    entrapment: str | None = None,
    seed: int | None = None,
    document: AnyPath | None = None,
    workers: int | None = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> Record:
    """Choose peaks and give them q-values, from chromatograms or an mProphet feature export.

    Args:
        reports: Skyline reports or documents of one study.
        out: The result folder.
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
    with start_job("score", reports, out, options, model) as job:
        request = ScoringRequest.of(job, model, entrapment)
        if is_feature_export(job.paths[0]):
            return score_features(job, request)
        curation = job.settings("curation", CurationSettings, steps=["boundaries"])
        with open_study(job) as study:
            if refusal := lack_of_decoys(job, study, request):
                raise refusal
            analysis = score_study(job, curate_study(study, curation), request, overrule=True)
            return conclude(job, analysis, quantify=True)
