"""Score the chromatograms of a study."""

from dataclasses import replace

from dia_plugins.scoring.chromatograms import Scorer
from dia_plugins.scoring.features import CHROMATOGRAM_FEATURES, RETIRED_FEATURES
from skyline_tool.commands.advice import scoring as advice
from skyline_tool.commands.advice.decoys import ADD_DECOYS, REIMPORT_DECOYS, false_decoys
from skyline_tool.commands.steps.curation import Analysis
from skyline_tool.commands.steps.job import Job
from skyline_tool.commands.steps.scoring import ScoringRequest, report_scoring
from skyline_tool.errors import InputError
from skyline_tool.store.study import Study


def lack_of_decoys(job: Job, study: Study, request: ScoringRequest) -> InputError | None:
    """Why the study cannot be scored, if it cannot."""
    identities, path = study.partition.identities, job.paths[0]
    request.check_entrapment_pattern(identities)
    measured = identities.is_decoy[study.is_measured]
    if request.model or (measured.any() and not measured.all()):
        return None
    if measured.all():
        return InputError(path, "has no targets with chromatograms", "Export the whole document")
    if identities.is_decoy.any():
        return InputError(path, "its decoys have no chromatograms", REIMPORT_DECOYS)
    remedy = false_decoys(study.transitions) or ADD_DECOYS
    return InputError(path, "has no decoys, so there can be no q-values", remedy)


def score_study(job: Job, analysis: Analysis, request: ScoringRequest, overrule: bool) -> Analysis:
    """With `overrule`, even a peak that curation has found may move."""
    study, identities = analysis.study, analysis.study.partition.identities
    request.check_model((*CHROMATOGRAM_FEATURES, *RETIRED_FEATURES))
    if request.model and set(request.model.scaling.names) & set(RETIRED_FEATURES):
        job.ledger.note(
            "The model also weighs features of the assay itself, which can give the label away. "
            "They are left out; a newly trained model will find more."
        )
    given = analysis.findings, analysis.calibration, request.settings
    scorer = Scorer(*given, overrule, request.model, study.from_raw_runs)
    scoring = scorer.score(study.partition)
    if request.settings.remove_borrowers and study.transitions.ProductMz.isna().all():
        job.ledger.note("There are no m/z values, so borrowed signal cannot be recognised.")
    report_scoring(job, request, scoring.classifier, scoring.assessment, study.runs)
    for note in advice.on_matching(scoring.reduced):
        job.ledger.note(note)
    for note in advice.on_shifted_decoys(study.transitions, identities):
        job.ledger.warn(note)
        job.record["scoring"]["warnings"].append(note)
    return replace(analysis, findings=scoring.findings)
