"""`curate`, `score` and `run` on chromatograms: one read, the steps in turn, one set of results."""

from dataclasses import replace
from typing import Any

from dia_plugins.arrays import Records
from dia_plugins.curation import Curation, CurationSettings, curate
from dia_plugins.curation.study import leaving_alone, with_peaks
from dia_plugins.identities import Identities
from dia_plugins.mapping import MapAnalytes
from dia_plugins.normalization.settings import NormalizationSettings
from dia_plugins.scoring.features import FEATURE_NAMES, RETIRED_FEATURES
from dia_plugins.scoring.study import score
from dia_plugins.verdict import checks_of
from skyline_tool.advice.curation import ADD_DECOYS, REIMPORT_DECOYS
from skyline_tool.advice.decoys import false_decoys, warn_of_false_decoys
from skyline_tool.advice.scoring import on_matching, on_shifted_decoys
from skyline_tool.dataset.reading import Study, read_study
from skyline_tool.errors import InputError
from skyline_tool.execution.workers import analyte_workers, available_cores
from skyline_tool.formats.skyline.identities import identities_of, lighter_twins
from skyline_tool.ledger import Record
from skyline_tool.stages.findings import Findings, write_findings
from skyline_tool.stages.job import Job
from skyline_tool.stages.quantities import measure
from skyline_tool.stages.scoring import ScoringRequest, report_scoring, write_pi0

_TRACES_PER_WORKER = 30_000  # less work than this does not repay starting a process


def analyse(job: Job, options: dict[str, Any], request: ScoringRequest | None = None) -> Record:
    """Curate with these options; with a `request`, score and quantify too."""
    settings = job.settings("curation", CurationSettings, **options)
    normalization = None
    if job.command == "run":
        normalization = job.settings("normalization", NormalizationSettings)
    with job.announcing_compilation():
        threads = job.workers or available_cores()
        study = read_study(job.paths, job.folder.scratch, threads, job.ledger, job.progress)
        _check_study(study, settings)
        warn_of_false_decoys(study.transitions, job.ledger)
        write_findings(job, study, _find(job, study, settings, request), normalization)
    return job.publish([*study.reports, *study.boundary_files])


def _find(
    job: Job, study: Study, settings: CurationSettings, request: ScoringRequest | None
) -> Findings:
    identities, confidence, quantities = identities_of(study.transitions), None, None
    will_score = request is not None and _can_score(job, study, identities, request)
    with analyte_workers(_worker_count(job, study), job.scheduler, job.progress) as map_analytes:
        curation = curate(
            study.store,
            run_count=len(study.runs),
            is_decoy=identities.is_decoy,
            peptide=identities.peptide,
            lighter_twin=lighter_twins(study.transitions),
            settings=settings,
            map_analytes=map_analytes,
        )
        if request and will_score:
            curation, confidence = _score(job, study, identities, curation, request, map_analytes)
        if request:
            quantities = measure(job, study, identities, curation, confidence, map_analytes)
            curation = leaving_alone(curation, quantities.found.faults)
    checks = checks_of(curation.peaks, confidence, curation.cutoff is not None)
    if quantities:
        checks = replace(checks, has_quantity=quantities.found.precursors > 0)
    return Findings(curation, confidence, quantities, checks.verdicts())


def _check_study(study: Study, settings: CurationSettings) -> None:
    path = study.reports[0].path
    if not study.store.analytes["traces"].any():
        remedy = "Check that the document shows chromatograms and its .skyd file is beside it"
        raise InputError(path, "has no chromatograms", f"{remedy}, then export again")
    if "boundaries" not in settings.steps and study.measurements.MinStartTime.isna().all():
        raise InputError(
            path, "has no peak boundaries", "Add the step boundaries, which finds them"
        )


def _can_score(job: Job, study: Study, identities: Identities, request: ScoringRequest) -> bool:
    """`run` goes on without decoys, and its notes say what to do; `score` cannot."""
    request.check_entrapment_pattern(identities)
    measured = identities.is_decoy[study.store.analytes["traces"] > 0]
    if request.model or (measured.any() and not measured.all()):
        return True
    if job.command == "run":
        return False
    if measured.all():
        raise InputError(
            job.paths[0], "has no targets with chromatograms", "Export the whole document"
        )
    if identities.is_decoy.any():
        raise InputError(job.paths[0], "its decoys have no chromatograms", REIMPORT_DECOYS)
    remedy = false_decoys(study.transitions) or ADD_DECOYS
    raise InputError(job.paths[0], "has no decoys, so there can be no q-values", remedy)


def _worker_count(job: Job, study: Study) -> int:
    worthwhile = int(study.store.analytes["traces"].sum()) // _TRACES_PER_WORKER
    return job.workers or max(min(available_cores(), worthwhile), 1)


def _score(
    job: Job,
    study: Study,
    identities: Identities,
    curation: Curation,
    request: ScoringRequest,
    map_analytes: MapAnalytes,
) -> tuple[Curation, Records]:
    request.check_model((*FEATURE_NAMES, *RETIRED_FEATURES))
    if request.model and set(request.model.scaling.names) & set(RETIRED_FEATURES):
        job.ledger.note(
            "The model also weighs features of the assay itself, which can give the label away. "
            "They are left out; a newly trained model will find more."
        )
    scoring = score(
        study.store,
        curation.peaks,
        curation.transitions,
        curation.calibration,
        identities,
        request.settings,
        overrule=job.command == "score",
        model=request.model,
        map_analytes=map_analytes,
    )
    if request.settings.remove_borrowers and study.transitions.ProductMz.isna().all():
        job.ledger.note("There are no m/z values, so borrowed signal cannot be recognised.")
    judged = scoring.places, identities
    report_scoring(job, request, scoring.classification, scoring.assessment, judged)
    write_pi0(job, scoring.assessment.pi0, study.runs)
    for note in on_matching(scoring.reduced):
        job.ledger.note(note)
    for note in on_shifted_decoys(study.transitions, identities):
        job.ledger.note(note)
        job.record["scoring"]["warnings"].append(note)
    curation = with_peaks(curation, scoring.peaks, study.store, identities, map_analytes)
    return leaving_alone(curation, scoring.faults), scoring.assessment.confidence
