"""`skydia score`: choose peaks and give them q-values, after DIA-NN."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dia_plugins.curation.settings import CurationSettings
from dia_plugins.data.columns import PEAKS, Stage, values_of
from dia_plugins.data.tables import PEAK_ID, Status, table_of
from dia_plugins.data.verdict import Checks, detection_checks
from dia_plugins.scoring.exported import assess_chosen
from dia_plugins.scoring.fdr import Assessment
from dia_plugins.scoring.training import train
from skyline_tool.commands.steps.conclusion import conclude
from skyline_tool.commands.steps.curation import curate_study, open_study
from skyline_tool.commands.steps.job import Job, Options, start_job
from skyline_tool.commands.steps.scoring import (
    ScoringRequest,
    lack_of_decoys,
    report_scoring,
    score_study,
)
from skyline_tool.commands.steps.unmarked_decoys import (
    ADD_DECOYS,
    false_decoys,
    warn_of_false_decoys,
)
from skyline_tool.errors import InputError
from skyline_tool.exports import tables
from skyline_tool.exports.destination import ImportPlan
from skyline_tool.exports.imports import ImportFiles
from skyline_tool.exports.shards import Shards
from skyline_tool.formats.paths import AnyPath
from skyline_tool.formats.skyline.features import is_feature_export, read_features
from skyline_tool.ledger import Record
from skyline_tool.store.checkpoints import afresh_if_work_is_missing
from skyline_tool.web.report.overview import overview_of
from skyline_tool.web.report.precursors import precursor_section
from skyline_tool.web.report.scores import score_section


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


def score_features(job: Job, request: ScoringRequest) -> Record:
    export = read_features(job.paths, job.ledger)
    job.reports = export.reports
    table, identities, settings = export.table, export.identities, request.settings
    if not request.model and len(np.unique(table.is_decoy)) < 2:
        remedy = f'Export it without "Targets only". If the document has no decoys: {ADD_DECOYS}'
        remedy = false_decoys(export.candidates) or remedy
        raise InputError(job.paths[0], "needs both targets and decoys", remedy)
    warn_of_false_decoys(export.candidates, job.ledger)
    request.check_model(table.names)
    request.check_entrapment_pattern(identities)
    with job.progress.task("Scoring", 1) as advance:
        classifier = train(table, settings, request.model)
        scores = classifier.scores(table)
        advance(1)
    peaks = export.candidates.iloc[scores.chosen].reset_index(drop=True)
    peak_ids = table_of(
        PEAK_ID, len(peaks), analyte=peaks.analyte, precursor=peaks.analyte, run=peaks.run
    )
    assessment = assess_chosen(scores, peak_ids, identities, settings)
    runs = job.named(peaks.drop_duplicates("run").set_index("run").sort_index())
    report_scoring(job, request, classifier, assessment, runs)
    peaks = _peak_table(peaks.join(runs.Report, "run"), assessment)
    overview = overview_of(peaks)
    job.sections += [precursor_section(overview), score_section(overview, job.record)]
    _write(job, peaks, runs)
    job.ledger.note(
        "A feature export has no chromatograms, locators or current peaks. So there are no "
        "quantities or annotations, and the batch files neither spare peaks set by hand nor undo."
    )
    targets = int((~peaks.IsDecoy).sum())
    job.record["counts"] |= {
        "runs": peaks.run.nunique(),
        "analytes": len(identities.is_decoy),
        "target_peaks": targets,
        "target_peaks_usable": int((peaks.Usable & ~peaks.IsDecoy).sum()),
        "decoy_peaks": len(peaks) - targets,
    }
    return job.publish(export.reports)


def _peak_table(chosen: pd.DataFrame, assessment: Assessment) -> pd.DataFrame:
    confidence = assessment.confidence
    checks = Checks() if np.isnan(confidence["run_q"]).all() else detection_checks(confidence)
    return chosen.assign(
        **values_of(PEAKS, Stage.SCORING, confidence),
        **tables.verdict_columns(np.broadcast_to(checks.verdicts(), len(chosen))),
        status=Status.FOUND,
        moved=False,
    )


def _write(job: Job, peaks: pd.DataFrame, runs: pd.DataFrame) -> None:
    shards = Shards()
    shards.add_table("peaks", peaks)
    # Without a charge, a boundary row changes every charge of a peptide: the best one speaks.
    if peaks.PrecursorCharge.isna().any():
        peaks = peaks.assign(PrecursorCharge=None)
    same_row = peaks.groupby(
        ["PeptideModifiedSequence", "IsDecoy", "PrecursorCharge"], dropna=False
    )
    peaks = peaks.assign(
        analyte=same_row.ngroup(),
        repicked=True,
        was_changed=False,
        set_by_hand=False,
        InputMinStartTime=np.nan,
        InputMaxEndTime=np.nan,
    ).sort_values("Score", ascending=False, kind="stable")
    plan = ImportPlan(boundaries=True, keep_manual_peaks=False)
    destinations = job.destinations(peaks, runs, plan, np.zeros(0, int))
    for destination in destinations:
        ImportFiles(destination, shards).add_peaks(peaks[peaks.report == destination.report])
    job.add(shards.save(job.folder.scratch / "features"))
    job.join_files(destinations)
