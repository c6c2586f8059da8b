"""Curate a study: calibrate on a survey, curate each analyte, then judge suitability."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from dia_plugins.arrays import Floats, Records
from dia_plugins.chromatograms.calibration import Anchors, Calibration, calibrate, uncalibrated
from dia_plugins.compiled import finite_median
from dia_plugins.curation.analyte import curate_analyte, reassess_analyte, survey_analyte
from dia_plugins.curation.settings import CurationSettings
from dia_plugins.curation.suitability import Cutoff, avg_score, judge_suitability
from dia_plugins.identities import Identities
from dia_plugins.mapping import MapAnalytes, Paired, Picked, map_guarded, map_in_turn
from dia_plugins.tables import PEAK, SUBSCORES, TRANSITION, Reason, Status, blank, guides
from dia_plugins.traces import Traces

_ANCHORS_PER_RUN = 250
_SURVEY_SIZE = 400  # analytes in each round of the survey
_SURVEY_ROUNDS = 8


@dataclass(frozen=True)
class Curation:
    settings: CurationSettings
    peaks: Records
    transitions: Records
    skipped: dict[int, str]  # analytes that were left as they were, and why
    calibration: Calibration
    cutoff: Cutoff | None  # None without the suitability step


def curate(
    analytes: Sequence[Traces],
    *,
    run_count: int,
    is_decoy: ArrayLike | None = None,
    peptide: ArrayLike | None = None,
    lighter_twin: Mapping[int, int] | None = None,
    settings: CurationSettings | None = None,
    map_analytes: MapAnalytes = map_in_turn,
) -> Curation:
    """Choose transitions and peaks for every analyte, and score the result.

    `is_decoy` and `peptide` (the same value for all charges of a peptide) have one value per
    analyte. They are first looked at when every peak and transition has been chosen.
    `lighter_twin` maps the number of a deamidated analyte to that of its unmodified form, whose
    isotopes fall in its traces: if both land on one peak, the deamidated form tries another.
    """
    settings = settings or CurationSettings()
    calibration = _survey(analytes, run_count, settings, map_analytes)
    job = partial(curate_analyte, calibration=calibration, settings=settings)
    results = list(map_analytes(job, analytes, "Curating"))
    if "boundaries" in settings.steps and settings.across_runs:
        for number, twin in (lighter_twin or {}).items():
            shadow_min = _elution_time(results[twin].peaks, calibration)
            if (
                abs(_elution_time(results[number].peaks, calibration) - shadow_min)
                < calibration.fwhm_min
            ):
                results[number] = job(analytes[number], shadow_min=shadow_min)
    for number, result in enumerate(results):
        result.peaks["analyte"] = result.transitions["analyte"] = number
    peaks, cutoff = np.concatenate([np.zeros(0, PEAK), *(r.peaks for r in results)]), None
    transitions = np.concatenate([np.zeros(0, TRANSITION), *(r.transitions for r in results)])
    skipped = {number: result.skipped for number, result in enumerate(results) if result.skipped}
    if "suitability" in settings.steps:
        decoys = np.zeros(len(analytes), bool) if is_decoy is None else np.asarray(is_decoy, bool)
        names = np.arange(len(analytes)) if peptide is None else np.asarray(peptide)
        peptides, owner = np.unique(names, return_inverse=True)[1], peaks["analyte"]
        cutoff = judge_suitability(peaks, decoys[owner], peptides[owner], settings)
    return Curation(settings, peaks, transitions, skipped, calibration, cutoff)


def with_peaks(
    curation: Curation,
    peaks: Records,
    analytes: Sequence[Traces],
    identities: Identities,
    map_analytes: MapAnalytes = map_in_turn,
) -> Curation:
    """The curation with peaks that scoring has moved, and the suitability of those."""
    moved = np.unique(peaks["analyte"][abs(peaks["apex_min"] - curation.peaks["apex_min"]) > 0])
    if not curation.cutoff or not len(moved):
        return replace(curation, peaks=peaks)
    peaks, settings = peaks.copy(), curation.settings
    work = Paired(analytes, guides(peaks, curation.transitions, len(analytes)))
    job = partial(reassess_analyte, calibration=curation.calibration, settings=settings)
    failed: dict[int, str] = {}
    picked = Picked(work, moved.tolist())
    nothing: Floats = np.zeros((0, len(SUBSCORES)))
    parts = np.concatenate(
        list(map_guarded(map_analytes, job, picked, "Reassessing", nothing, failed))
    )
    faults, owner = {int(moved[n]): why for n, why in failed.items()}, peaks["analyte"]
    rows = np.isin(owner, np.setdiff1d(moved, list(faults)))
    for name, values in (*zip(SUBSCORES, parts.T, strict=True), ("score", avg_score(parts))):
        peaks[name][rows] = values
    cutoff = judge_suitability(
        peaks, identities.is_decoy[owner], identities.peptide[owner], settings
    )
    return leaving_alone(replace(curation, peaks=peaks, cutoff=cutoff), faults)


def leaving_alone(curation: Curation, faults: dict[int, str]) -> Curation:
    """Take back what was decided for the analytes on which a later step failed."""
    if not faults:
        return curation
    peaks, transitions = curation.peaks.copy(), curation.transitions.copy()
    rows, nothing = np.isin(peaks["analyte"], list(faults)), blank(PEAK, 1)
    nothing["status"] = Status.NOT_CURATED
    for name in set(PEAK.names or ()) - {"analyte", "run", "label"}:
        peaks[name][rows] = nothing[name]
    transitions["reason"][np.isin(transitions["analyte"], list(faults))] = Reason.NOT_CURATED
    return replace(
        curation, peaks=peaks, transitions=transitions, skipped=curation.skipped | faults
    )


def _elution_time(peaks: Records, calibration: Calibration) -> float:
    """On the common time scale; NaN if the analyte was not seen."""
    seen = peaks[np.isin(peaks["status"], (Status.FOUND, Status.SET_BY_HAND))]
    return finite_median(
        calibration.alignment.to_common(seen["run"], seen["apex_min"][:, None].copy())
    )


def _survey(
    analytes: Sequence[Traces],
    run_count: int,
    settings: CurationSettings,
    map_analytes: MapAnalytes,
) -> Calibration:
    """Pick peaks in interleaved samples of the study until the usual run has enough anchors."""
    job = partial(survey_analyte, calibration=uncalibrated(run_count), settings=settings)
    stride = max(1, round(len(analytes) / _SURVEY_SIZE))
    anchors: list[Anchors] = []
    per_run = np.zeros(run_count, int)
    for first in range(min(stride, _SURVEY_ROUNDS)):
        for found in map_analytes(job, analytes[first::stride], "Aligning runs"):
            if found is not None:
                anchors.append(found)
                per_run[found.runs] += 1
        if run_count and np.median(per_run) >= _ANCHORS_PER_RUN:
            break
    limits = settings.mass_tolerance_ppm, settings.mass_cutoff_ppm
    return calibrate(anchors, run_count, settings.recalibrate_masses, *limits)
