"""Curate a study: calibrate on a sample, curate each analyte, then judge suitability."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate

import numpy as np
from numpy.typing import ArrayLike

from dia_plugins.calibration.chromatograms import Calibration, calibrate, uncalibrated
from dia_plugins.curation import tuning
from dia_plugins.curation.analyte import curate_block, measure_block
from dia_plugins.curation.anchors import find_anchors, joined
from dia_plugins.curation.context import WHY_SKIPPED
from dia_plugins.curation.settings import CurationSettings
from dia_plugins.curation.suitability import (
    Cutoff,
    gated_scores,
    judge_suitability,
    with_suitability,
)
from dia_plugins.data.arrays import Bools, Records, concatenate
from dia_plugins.data.blocks import blocks_of, blocks_with, each_block
from dia_plugins.data.compiled import finite_median
from dia_plugins.data.mapping import Mapper, map_in_turn, refuse_many_faults
from dia_plugins.data.parts import Part, Partition, Stored
from dia_plugins.data.tables import PEAK, TRANSITION, Findings, Status, blank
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
    """
    if any(len(one.runs) and not 0 <= one.runs[0] <= one.runs[-1] < run_count for one in analytes):
        raise ValueError(f"with run_count={run_count}, runs are numbered 0 to {run_count - 1}")
    settings = settings or CurationSettings()
    calibration = calibrate_on_sample([analytes], run_count, settings, map_in_turn)
    twins = {number: analytes[twin : twin + 1] for number, twin in (lighter_twin or {}).items()}
    found, cutoff = _Curator(calibration, settings).curate(analytes, twins), None
    refuse_many_faults(found.skipped, len(analytes))
    if settings.judges_peaks:
        decoys = np.zeros(len(analytes), bool) if is_decoy is None else np.asarray(is_decoy, bool)
        names = np.arange(len(analytes)) if peptide is None else np.asarray(peptide)
        peptides = np.unique(names, return_inverse=True)[1]
        scores = gated_scores(found.peaks, settings)
        judged, cutoff = judge_suitability(scores, decoys, peptides, settings)
        found = with_suitability(found, judged)
    return Curation(settings, found.peaks, found.transitions, found.skipped, calibration, cutoff)


def calibrate_on_sample(
    parts: Sequence[Sequence[Traces]],
    run_count: int,
    settings: CurationSettings,
    map_parts: Mapper,
    is_spiked: Bools | None = None,
) -> Calibration:
    """Pick peaks in interleaved samples of the study until the usual run has enough anchors."""
    start = replace(uncalibrated(run_count), is_spiked=is_spiked).arrays
    job = partial(find_anchors, start, settings)
    *firsts, count = accumulate(map(len, parts), initial=0)
    stride, anchors = max(1, round(count / tuning.SAMPLE_SIZE)), joined([], run_count)
    for offset in range(min(stride, tuning.SAMPLE_ROUNDS)):
        starts = ((offset - first) % stride for first in firsts)
        samples = [part[at::stride] for part, at in zip(parts, starts, strict=True)]
        found = map_parts(job, list(filter(len, samples)), "Aligning runs")
        anchors = joined([anchors, *found], run_count)
        if run_count and np.median(np.isfinite(anchors.apex_min).sum(0)) >= tuning.ANCHORS_PER_RUN:
            break
    limits = settings.mass_tolerance_ppm, settings.mass_cutoff_ppm
    return replace(calibrate(anchors, settings.recalibrate_masses, *limits), is_spiked=is_spiked)


def curate_parts(
    study: Partition,
    lighter_twin: Mapping[int, int],
    settings: CurationSettings,
    is_spiked: Bools | None = None,
) -> tuple[Stored[Findings], Calibration]:
    """As `curate`, part by part, and so far without the judgement of suitability.

    `is_spiked` marks the runs that are known to hold the analytes: standards and QCs.
    """
    parts = [part.analytes for part in study.parts]
    job = partial(calibrate_on_sample, parts, study.run_count, settings, study.map_parts, is_spiked)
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
        return self.curate(part.analytes, twins)

    def curate(self, analytes: Sequence[Traces], twins: Mapping[int, Sequence[Traces]]) -> Findings:
        found = self._curate_all(analytes)
        if self.settings.picks_peaks and self.settings.across_runs:
            for number, twin in twins.items():
                own = found.of_analyte(number)
                shadow_min = self._elution_time(self._curate_all(twin).peaks)
                if abs(self._elution_time(own.peaks) - shadow_min) < self.calibration.fwhm_min:
                    again = self._curate_all(analytes[number : number + 1], shadow_min)
                    again.peaks["analyte"] = again.transitions["analyte"] = number
                    own.peaks[:], own.transitions[:] = again.peaks, again.transitions
        return found

    def _curate_all(self, analytes: Sequence[Traces], shadow_min: float = np.nan) -> Findings:
        given = self.calibration.arrays, self.settings.as_tuple(), shadow_min
        peaks, transitions = [blank(PEAK, 0)], [blank(TRANSITION, 0)]
        skipped, faults = dict[int, str](), dict[int, str]()
        for block in blocks_of(analytes):
            peaks.append(_blank_rows(PEAK, block.heads, "peaks"))
            transitions.append(_blank_rows(TRANSITION, block.heads, "transitions"))
            for whys in each_block(
                curate_block, [block], faults, *given, peaks[-1], transitions[-1]
            ):
                skipped |= {number: WHY_SKIPPED[why] for number, why in whys.tolist() if why}
        return Findings(concatenate(peaks), concatenate(transitions), skipped).leaving_alone(faults)

    def reassess(self, part: Part, curated: Stored[Findings], moved: Stored[Findings]) -> Findings:
        found, faults = moved.of(part), dict[int, str]()
        apex_min, peaks = found.peaks["apex_min"], found.peaks.copy()
        has_moved = np.isfinite(apex_min) & (apex_min != curated.of(part).peaks["apex_min"])
        blocks = blocks_with(part.analytes, peaks["analyte"][has_moved])
        given = self.calibration.arrays, self.settings.as_tuple()
        each_block(measure_block, blocks, faults, *given, peaks, found.transitions)
        for name in ("apex_min", "area", "ms1_area"):  # are as the step that moved them had them
            peaks[name] = found.peaks[name]
        return found._replace(peaks=peaks).leaving_alone(faults)

    def _elution_time(self, peaks: Records) -> float:
        """On the common time scale; NaN if the analyte was not seen."""
        seen = peaks[np.isin(peaks["status"], (Status.FOUND, Status.SET_BY_HAND))]
        apex_min = seen["apex_min"][:, None].copy()
        return finite_median(self.calibration.alignment.to_common(seen["run"], apex_min))


def _blank_rows(dtype: np.dtype[np.void], heads: Records, count: str) -> Records:
    rows = blank(dtype, heads[count].sum())
    rows["analyte"] = heads["number"].repeat(heads[count])
    return rows
