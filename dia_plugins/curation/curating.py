"""Curate a study: calibrate on a sample, curate each analyte, then judge suitability."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from dia_plugins.calibration.chromatograms import Anchors, Calibration, calibrate, uncalibrated
from dia_plugins.curation import tuning
from dia_plugins.curation.analyte import curate_analyte, reassess_analyte, sample_analyte
from dia_plugins.curation.settings import CurationSettings
from dia_plugins.curation.suitability import (
    Cutoff,
    gated_scores,
    judge_suitability,
    with_suitability,
)
from dia_plugins.data.arrays import Bools, Ints, Records, concatenate
from dia_plugins.data.compiled import finite_median
from dia_plugins.data.mapping import MapAnalytes, guarded, map_in_turn, refuse_many_faults
from dia_plugins.data.parts import Part, Partition, Stored
from dia_plugins.data.tables import PEAK, TRANSITION, AnalyteResult, Findings, Status
from dia_plugins.data.traces import Traces


@dataclass(frozen=True)
class Curation:
    """The result of `curate`; docs/reference/python.md lists the fields of its tables."""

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
    """Choose transitions and peaks for every analyte, and score the result, all in memory.

    Args:
        analytes: The chromatograms of each, over all its runs.
        run_count: How many runs the study has.
        is_decoy: One flag per analyte. It is first read once every peak has been chosen.
        peptide: One value per analyte, the same for all charges of a peptide.
        lighter_twin: From the number of a deamidated analyte to that of its unmodified form, whose
            isotopes fall in its traces. If both land on one peak, the deamidated one tries another.
        settings: By default, those of `CurationSettings()`.
        map_analytes: Applies a function to every analyte; by default in turn.
    """
    settings = settings or CurationSettings()
    calibration = calibrate_on_sample(analytes, run_count, settings, map_analytes)
    twins = {number: analytes[twin : twin + 1] for number, twin in (lighter_twin or {}).items()}
    found, cutoff = _Curator(calibration, settings).curate(analytes, twins, map_analytes), None
    refuse_many_faults(found.skipped, len(analytes))
    if "suitability" in settings.steps:
        decoys = np.zeros(len(analytes), bool) if is_decoy is None else np.asarray(is_decoy, bool)
        names = np.arange(len(analytes)) if peptide is None else np.asarray(peptide)
        peptides = np.unique(names, return_inverse=True)[1]
        scores = gated_scores(found.peaks, settings)
        judged, cutoff = judge_suitability(scores, decoys, peptides, settings)
        found = with_suitability(found, judged)
    return Curation(settings, found.peaks, found.transitions, found.skipped, calibration, cutoff)


def calibrate_on_sample(
    analytes: Sequence[Traces],
    run_count: int,
    settings: CurationSettings,
    map_analytes: MapAnalytes,
    is_spiked: Bools | None = None,
) -> Calibration:
    """Pick peaks in interleaved samples of the study until the usual run has enough anchors."""
    start = replace(uncalibrated(run_count), is_spiked=is_spiked)
    job = partial(sample_analyte, calibration=start, settings=settings)
    stride = max(1, round(len(analytes) / tuning.SAMPLE_SIZE))
    anchors: list[Anchors] = []
    per_run = np.zeros(run_count, int)
    for first in range(min(stride, tuning.SAMPLE_ROUNDS)):
        for found in map_analytes(job, analytes[first::stride], "Aligning runs"):
            if found is not None:
                anchors.append(found)
                per_run[found.runs] += 1
        if run_count and np.median(per_run) >= tuning.ANCHORS_PER_RUN:
            break
    limits = settings.mass_tolerance_ppm, settings.mass_cutoff_ppm
    calibration = calibrate(anchors, run_count, settings.recalibrate_masses, *limits)
    return replace(calibration, is_spiked=is_spiked)


def curate_parts(
    study: Partition,
    lighter_twin: Mapping[int, int],
    settings: CurationSettings,
    is_spiked: Bools | None = None,
) -> tuple[Stored[Findings], Calibration]:
    """As `curate`, part by part, and so far without the judgement of suitability.

    `is_spiked` marks the runs that are known to hold the analytes: standards and QCs.
    """
    job = partial(
        calibrate_on_sample,
        study.analytes,
        study.run_count,
        settings,
        study.map_analytes,
        is_spiked,
    )
    calibration = study.once("calibration", job)
    twins = [
        {
            number: study.analytes[twin : twin + 1]
            for number in range(len(part.analytes))
            if (twin := lighter_twin.get(part.first_analyte + number)) is not None
        }
        for part in study.parts
    ]
    step = _Curator(calibration, settings).curate_part
    return study.compute("Curating", step, twins), calibration


def reassess_parts(
    study: Partition,
    curated: Stored[Findings],
    moved: Stored[Findings],
    calibration: Calibration,
    settings: CurationSettings,
) -> Stored[Findings]:
    """The findings of a step that has `moved` peaks, with the subscores of their new places."""
    step = partial(_Curator(calibration, settings).reassess, curated=curated, moved=moved)
    return study.compute("Reassessing", step)


def judge_parts(
    study: Partition, findings: Stored[Findings], settings: CurationSettings, is_scored: bool
) -> tuple[Stored[Findings], Cutoff]:
    """Rank the peaks of the whole study against its decoys, and mark the suitable ones."""
    scores = study.gather(partial(_gated_scores, findings, settings))
    whose = study.identities.is_decoy, study.identities.peptide
    judged, cutoff = judge_suitability(scores, *whose, settings, is_scored)
    by_part = study.split(judged, scores["analyte"])
    return study.compute("Judging", partial(_with_suitability, findings), by_part), cutoff


def _gated_scores(findings: Stored[Findings], settings: CurationSettings, part: Part) -> Records:
    scores = gated_scores(findings.of(part).peaks, settings)
    scores["analyte"] += part.first_analyte
    return scores


def _with_suitability(findings: Stored[Findings], part: Part, judged: Records) -> Findings:
    return with_suitability(findings.of(part), judged)


@dataclass(frozen=True)
class _Curator:
    calibration: Calibration
    settings: CurationSettings

    def curate_part(self, part: Part, twins: Mapping[int, Sequence[Traces]]) -> Findings:
        return self.curate(part.analytes, twins, map_in_turn)

    def curate(
        self,
        analytes: Sequence[Traces],
        twins: Mapping[int, Sequence[Traces]],
        map_analytes: MapAnalytes,
    ) -> Findings:
        job = partial(curate_analyte, calibration=self.calibration, settings=self.settings)
        results = list(map_analytes(job, analytes, "Curating"))
        if "boundaries" in self.settings.steps and self.settings.across_runs:
            for number, (twin,) in twins.items():
                shadow_min = self._elution_time(job(twin).peaks)
                apart_min = abs(self._elution_time(results[number].peaks) - shadow_min)
                if apart_min < self.calibration.fwhm_min:
                    results[number] = job(analytes[number], shadow_min=shadow_min)
        return _joined(results)

    def reassess(self, part: Part, curated: Stored[Findings], moved: Stored[Findings]) -> Findings:
        found, faults = moved.of(part), dict[int, str]()
        apex_min = found.peaks["apex_min"]
        has_moved = np.isfinite(apex_min) & (apex_min != curated.of(part).peaks["apex_min"])
        numbers: Ints = np.unique(found.peaks["analyte"][has_moved])
        found = found._replace(peaks=found.peaks.copy())
        guides = found.guides(len(part.analytes))
        for number in numbers.tolist():
            with guarded(number, faults):
                traces = part.analytes[number]
                reassess_analyte(traces, guides[number], self.calibration, self.settings)
        return found.leaving_alone(faults)

    def _elution_time(self, peaks: Records) -> float:
        """On the common time scale; NaN if the analyte was not seen."""
        seen = peaks[np.isin(peaks["status"], (Status.FOUND, Status.SET_BY_HAND))]
        apex_min = seen["apex_min"][:, None].copy()
        return finite_median(self.calibration.alignment.to_common(seen["run"], apex_min))


def _joined(results: Sequence[AnalyteResult]) -> Findings:
    def numbered(tables: list[Records], dtype: np.dtype[np.void]) -> Records:
        rows = concatenate([np.zeros(0, dtype), *tables])
        rows["analyte"] = np.arange(len(tables)).repeat(list(map(len, tables)))
        return rows

    return Findings(
        numbered([one.peaks for one in results], PEAK),
        numbered([one.transitions for one in results], TRANSITION),
        {number: one.skipped for number, one in enumerate(results) if one.skipped},
    )
