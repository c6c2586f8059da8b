"""`score` on Skyline's mProphet feature export."""

import numpy as np

from dia_plugins.confidence.balance import balance, properties_of_peptides
from dia_plugins.confidence.comparisons import compare_labels
from dia_plugins.identities import Identities
from dia_plugins.scoring.classify import Classification, classify
from dia_plugins.scoring.confidence import Assessment, Judge, Places
from dia_plugins.scoring.evidence import Evidence
from dia_plugins.scoring.settings import ScoringSettings
from dia_plugins.tables import Status
from dia_plugins.verdict import detection_checks
from skyline_tool.advice.curation import ADD_DECOYS
from skyline_tool.advice.decoys import false_decoys, warn_of_false_decoys
from skyline_tool.errors import InputError
from skyline_tool.exports import tables
from skyline_tool.exports.peak_changes import ImportPlan
from skyline_tool.formats.skyline.features import read_features
from skyline_tool.ledger import Record
from skyline_tool.review.precursors import precursor_section
from skyline_tool.review.scores import score_section
from skyline_tool.stages.job import Job
from skyline_tool.stages.scoring import ScoringRequest, report_scoring, write_pi0


def score_features(job: Job, request: ScoringRequest) -> Record:
    export = read_features(job.paths, job.ledger)
    table, identities, settings = export.table, export.identities, request.settings
    if not request.model and len(np.unique(table.is_decoy)) < 2:
        remedy = f'Export it without "Targets only". If the document has no decoys: {ADD_DECOYS}'
        remedy = false_decoys(export.candidates) or remedy
        raise InputError(job.paths[0], "needs both targets and decoys", remedy)
    warn_of_false_decoys(export.candidates, job.ledger)
    request.check_model(table.names)
    request.check_entrapment_pattern(identities)
    with job.progress.task("Scoring", 1) as advance:
        result = classify(table, settings, request.model)
        advance(1)
    peaks = export.candidates.iloc[result.chosen].reset_index(drop=True)
    places = Places(peaks.analyte.to_numpy(), peaks.analyte.to_numpy(), peaks.run.to_numpy())
    assessment = _assess(result, places, identities, settings)
    report_scoring(job, request, result, assessment, (places, identities))
    write_pi0(job, assessment.pi0, peaks.drop_duplicates("run").set_index("run"))
    verdicts = detection_checks(assessment.confidence).verdicts()
    peaks = peaks.join(tables.confidence_columns(assessment.confidence))
    peaks = peaks.assign(**tables.verdict_columns(np.broadcast_to(verdicts, len(peaks))))
    tables.write_results(
        peaks, tables.PEAK_COLUMNS, export.reports, job.folder.staged / "tables/peaks.csv"
    )

    peaks = peaks.assign(status=Status.FOUND, moved=False)
    job.review += [precursor_section(peaks), score_section(peaks, job.record)]

    # Without a charge, a boundary row changes every charge of a peptide: the best one speaks.
    same_row = ["PeptideModifiedSequence", "IsDecoy", "PrecursorCharge"]
    if peaks.PrecursorCharge.isna().any():
        peaks["PrecursorCharge"] = None
    peaks = peaks.assign(analyte=peaks.groupby(same_row, dropna=False).ngroup()).sort_values(
        "Score", ascending=False, kind="stable"
    )
    peaks = peaks.assign(
        repicked=True,
        set_by_hand=False,
        InputMinStartTime=np.nan,
        InputMaxEndTime=np.nan,
    )
    job.write_imports(
        export.reports, ImportPlan(boundaries=True, keep_manual_peaks=False), peaks, None
    )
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


def _assess(
    result: Classification, places: Places, identities: Identities, settings: ScoringSettings
) -> Assessment:
    """The export has one row of features for all labels, and none of Skyline's choices."""
    is_decoy, properties = identities.is_decoy, properties_of_peptides(identities)
    comparisons = compare_labels([""] * len(is_decoy), is_decoy, np.ones(len(is_decoy), bool))
    balances = [balance(properties, comparison) for comparison in comparisons]
    scores = result.scores[result.chosen]
    evidence = Evidence(scores, scores + result.agreement[result.chosen], scores, scores)
    return Judge(places, balances, identities, settings, count_absent=False).assess(
        evidence, evidence
    )
