"""Curate a study: calibrate on a survey, curate each analyte, then judge suitability."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from dia_plugins.arrays import Records
from dia_plugins.curation.analyte import curate_analyte, survey_analyte
from dia_plugins.curation.calibration import Anchors, Calibration, calibrate
from dia_plugins.curation.results import PEAK, TRANSITION
from dia_plugins.curation.settings import CurationSettings
from dia_plugins.curation.suitability import Cutoff, judge_suitability
from dia_plugins.traces import MapAnalytes, Traces, map_in_turn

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
    settings: CurationSettings | None = None,
    map_analytes: MapAnalytes = map_in_turn,
) -> Curation:
    """Choose transitions and peaks for every analyte, and score the result.

    `is_decoy` and `peptide` (the same value for all charges of a peptide) have one value per
    analyte. They are first looked at when every peak and transition has been chosen.
    """
    settings = settings or CurationSettings()
    calibration = _survey(analytes, run_count, settings, map_analytes)
    job = partial(curate_analyte, calibration=calibration, settings=settings)
    peak_rows, transition_rows, skipped = [np.zeros(0, PEAK)], [np.zeros(0, TRANSITION)], {}
    for number, result in enumerate(map_analytes(job, analytes, "Curating")):
        result.peaks["analyte"] = result.transitions["analyte"] = number
        peak_rows.append(result.peaks)
        transition_rows.append(result.transitions)
        if result.skipped:
            skipped[number] = result.skipped
    peaks, cutoff = np.concatenate(peak_rows), None
    if "suitability" in settings.steps:
        decoys = np.zeros(len(analytes), bool) if is_decoy is None else np.asarray(is_decoy, bool)
        names = np.arange(len(analytes)) if peptide is None else np.asarray(peptide)
        peptides, owner = np.unique(names, return_inverse=True)[1], peaks["analyte"]
        cutoff = judge_suitability(peaks, decoys[owner], peptides[owner], settings)
    return Curation(settings, peaks, np.concatenate(transition_rows), skipped, calibration, cutoff)


def _survey(
    analytes: Sequence[Traces],
    run_count: int,
    settings: CurationSettings,
    map_analytes: MapAnalytes,
) -> Calibration:
    """Pick peaks in interleaved samples of the study until the usual run has enough anchors."""
    job = partial(survey_analyte, calibration=calibrate([], run_count, settings), settings=settings)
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
    return calibrate(anchors, run_count, settings)
