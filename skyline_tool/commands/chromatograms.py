"""`curate`, `score` and `run` on chromatograms: one read, the steps in turn, one set of results."""

from collections import Counter
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dia_plugins.compiled import on_compile
from dia_plugins.curation import Curation, CurationSettings, curate
from dia_plugins.curation.study import with_peaks
from dia_plugins.identities import Identities
from dia_plugins.mapping import MapAnalytes
from dia_plugins.scoring.study import FEATURE_NAMES, Scoring, score
from skyline_tool.advice import ADD_DECOYS, REIMPORT_DECOYS, advise
from skyline_tool.api import Record
from skyline_tool.commands.job import Job
from skyline_tool.commands.quantities import add_quantities
from skyline_tool.commands.scoring import ScoringRequest, report_scoring
from skyline_tool.errors import InputError
from skyline_tool.reading.identities import identities_of, lighter_twins
from skyline_tool.reading.report import Study, read_study
from skyline_tool.review.chromatograms import draw_chromatograms
from skyline_tool.review.precursors import precursor_section
from skyline_tool.review.scores import calibration_section, score_section
from skyline_tool.workers import analyte_workers, available_cores
from skyline_tool.writing import tables
from skyline_tool.writing.imports import ImportPlan

_COMPILING = "Compiling the inner loops for this computer, which takes a minute and happens once."
_TRACES_PER_WORKER = 30_000  # less work than this does not repay starting a process


def analyse(job: Job, options: dict[str, Any], request: ScoringRequest | None = None) -> Record:
    """Curate with these options; with a `request`, score and quantify too."""
    settings = job.settings("curation", CurationSettings, **options)
    with on_compile(lambda: job.progress.say(_COMPILING)):
        threads = job.workers or available_cores()
        study = read_study(job.paths, job.folder.scratch, threads, job.ledger, job.progress)
        _check_study(study, settings)
        identities = identities_of(study.transitions)
        will_score = request is not None and _can_score(job, study, identities, request)
        with analyte_workers(
            _worker_count(job, study), job.scheduler, job.progress
        ) as map_analytes:
            curation = _curate(job, study, identities, settings, map_analytes)
            scoring = None
            if request and will_score:
                scoring = _score(job, study, identities, curation, request, map_analytes)
                curation = with_peaks(
                    curation, scoring.peaks, study.store, identities, map_analytes
                )
            advise(study, curation, job.ledger)
            confidence = scoring.confidence if scoring else None
            peaks = tables.peak_table(study, curation, confidence)
            if request:
                peaks = add_quantities(
                    job, study, identities, curation, confidence, peaks, map_analytes
                )
    transitions = tables.transition_table(study, curation)
    folder = job.folder.staged / "tables"
    tables.write_results(peaks, tables.PEAK_COLUMNS, study.reports, folder / "peaks.csv")
    tables.write_results(
        transitions, tables.TRANSITION_COLUMNS, study.reports, folder / "transitions.csv"
    )
    alignment = tables.alignment_table(study, curation)
    tables.write_results(
        alignment, tables.ALIGNMENT_COLUMNS, study.reports, folder / "alignment.csv"
    )
    plan = ImportPlan("boundaries" in settings.steps, settings.keep_manual_peaks)
    job.write_imports(
        study.reports, plan, peaks, transitions if "transitions" in settings.steps else None
    )
    _record_curation(job, study, curation, peaks, transitions)
    offsets_ppm = pd.Series(curation.calibration.mass.offset_ppm, study.runs.ReplicateName)
    job.review += [
        precursor_section(
            peaks, transitions, partial(draw_chromatograms, study.store, transitions)
        ),
        score_section(peaks, job.record),
        calibration_section(alignment, offsets_ppm),
    ]
    return job.publish(study.reports)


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
    raise InputError(job.paths[0], "has no decoys, so there can be no q-values", ADD_DECOYS)


def _worker_count(job: Job, study: Study) -> int:
    worthwhile = int(study.store.analytes["traces"].sum()) // _TRACES_PER_WORKER
    return job.workers or max(min(available_cores(), worthwhile), 1)


def _curate(
    job: Job,
    study: Study,
    identities: Identities,
    settings: CurationSettings,
    map_analytes: MapAnalytes,
) -> Curation:
    curation = curate(
        study.store,
        run_count=len(study.runs),
        is_decoy=identities.is_decoy,
        peptide=identities.peptide,
        lighter_twin=lighter_twins(study.transitions),
        settings=settings,
        map_analytes=map_analytes,
    )
    for why, count in Counter(curation.skipped.values()).items():
        job.ledger.skip(f"analytes left as they were: {why}", count)
    return curation


def _score(
    job: Job,
    study: Study,
    identities: Identities,
    curation: Curation,
    request: ScoringRequest,
    map_analytes: MapAnalytes,
) -> Scoring:
    request.check_model(FEATURE_NAMES)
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
    owner = scoring.peaks["analyte"], scoring.peaks["label"]
    report_scoring(job, request, scoring.classification, scoring.confidence, *owner, identities)
    return scoring


def _record_curation(
    job: Job, study: Study, curation: Curation, peaks: pd.DataFrame, transitions: pd.DataFrame
) -> None:
    targets = peaks[~peaks.IsDecoy]
    offered = transitions[~transitions.IsDecoy]
    dropped = offered[offered.InputQuantitative & ~offered.Quantitative]
    counts = {
        "runs": len(study.runs),
        "analytes": len(study.store),
        "target_transitions": len(offered),
        "target_transitions_dropped": dict(sorted(Counter(dropped.Reason.tolist()).items())),
        "target_peaks": len(targets),
        "target_peaks_moved": int(targets.moved.sum()),
        "target_peaks_by_status": dict(sorted(Counter(targets.PeakStatus.tolist()).items())),
        "decoy_peaks": len(peaks) - len(targets),
    }
    calibration = curation.calibration
    learned = {
        "peak_fwhm_min": calibration.fwhm_min,
        "mass_tolerance_ppm": calibration.mass.tolerance_ppm if study.has_mass_errors else np.nan,
    }
    if cutoff := curation.cutoff:
        counts["target_peaks_suitable"] = int(targets.Suitable.sum())
        counts["decoy_peaks_suitable"] = int(peaks.Suitable.sum() - targets.Suitable.sum())
        learned |= {"score_cutoff": cutoff.score, "estimated_fdr": cutoff.estimated_fdr}
    job.record["counts"] |= counts
    job.record["calibration"] = {
        key: None if np.isnan(x) else round(x, 6) for key, x in learned.items()
    }
