"""The end of every analysis of chromatograms: keep it for review, then make the results of it."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from dia_plugins.curation.decisions import Overlay
from dia_plugins.data.parts import Part, Stored
from dia_plugins.data.tables import Decision, Findings, Status
from dia_plugins.normalization.settings import NormalizationSettings
from dia_plugins.scoring.settings import ScoringSettings
from skyline_tool.commands.steps.curation import Analysis
from skyline_tool.commands.steps.findings import publish_findings
from skyline_tool.commands.steps.job import Job
from skyline_tool.formats.decisions import FILE_NAME, RunKey
from skyline_tool.ledger import Record, first_few
from skyline_tool.store.archive import save_study
from skyline_tool.store.assembling import MEASUREMENTS, TRANSITIONS
from skyline_tool.store.decided import Axes, History, TargetsByName, resolve, run_keys
from skyline_tool.version import __version__

_COUNTS = "decision counts"

_PEAK = ["analyte", "run", "label"]
_SCORED_TOGETHER = ["run", "IsotopeLabelType"]


def conclude(job: Job, analysis: Analysis, quantify: bool) -> Record:
    analysis, study = follow_input_q_values(job, analysis), analysis.study
    job.describe([*job.runs_read, *study.reports, *study.boundary_files])
    job.note_internal_standard()
    so_far = {
        "skydia_version": __version__,
        "command": job.command,
        "document": job.document and str(job.document.resolve()),
        "quantify": quantify,
        "record": job.record,
        "ledger": job.ledger.as_record(),
        "outputs": job.folder.staged_names(),
    }
    overlay = Overlay(analysis.calibration, analysis.settings, analysis.cutoff)
    save_study(job.folder.staged, study, analysis.findings, overlay, so_far)
    return make_results(job, analysis, overlay, quantify)


def make_results(job: Job, analysis: Analysis, overlay: Overlay, quantify: bool) -> Record:
    """All that follows the analyst's decisions, and is done again when those change."""
    analysis = decide_study(job, analysis, overlay)
    if quantify:
        from skyline_tool.commands.steps.quantities import (
            quantify_study,  # `curate` need not load it
        )

        settings = job.record["settings"].get("normalization")
        analysis = quantify_study(job, analysis, settings and NormalizationSettings(**settings))
    return publish_findings(job, analysis)


def decide_study(job: Job, analysis: Analysis, overlay: Overlay) -> Analysis:
    journal = job.decisions
    assert journal
    job.record["review"] = {"decisions_sha256": journal.sha256}
    if not journal.sha256:
        return analysis
    study, parts = analysis.study, analysis.study.partition
    histories = TargetsByName(study.transitions).histories(journal)
    by_part = [
        {
            n: own
            for n in range(len(part.analytes))
            if (own := histories.get(part.first_analyte + n))
        }
        for part in parts.parts
    ]
    fdr = job.record["settings"].get("scoring", {}).get("fdr", np.nan)
    step = _Decider(analysis.findings, overlay, run_keys(study.runs), fdr).decide
    findings = parts.compute("Deciding", step, by_part)
    counts = sum((part.checkpoints[_COUNTS] for part in parts.parts), Counter[str]())
    _account(job, counts, histories.get(None, History()))
    steps = (step for step in ("boundaries", "transitions") if counts[f"sent_{step}"])
    return replace(analysis, findings=findings, decided=frozenset(steps))


@dataclass(frozen=True)
class _Decider:
    findings: Stored[Findings]
    overlay: Overlay
    runs: list[RunKey]
    fdr: float

    def decide(self, part: Part, histories: dict[int, History]) -> Findings:
        before, rows = self.findings.of(part), TRANSITIONS.of(part)
        decisions, counts = {}, Counter[str]()
        for number, history in histories.items():
            traces = part.analytes[number]
            axes = Axes.of(traces, rows[rows.analyte == number], self.runs)
            decisions[number], lost = resolve(history, traces, axes)
            counts["lost"] += lost
        after, counts["overruled"] = self.overlay.apply(part.analytes, before, decisions)
        counts.update(self._count(before, after))
        part.checkpoints[_COUNTS] = counts
        return after

    def _count(self, before: Findings, after: Findings) -> dict[str, int]:
        peaks, ions = after.decided_peaks, after.decided_transitions
        assert peaks is not None and ions is not None
        rows = {
            "peaks": peaks["decision"] != Decision.NONE,
            "transitions": ions["decision"] != Decision.NONE,
            "sent_boundaries": peaks["was_changed"],
            "sent_transitions": ions["was_changed"],
            "unscored": peaks["is_unscored"] & np.isnan(peaks["marked"]),
            "marked_usable": peaks["marked"] == 1,
        }
        if before.confidence is not None and after.confidence is not None:
            old, new = before.confidence, after.confidence
            rows["target_peaks_detected"] = old["detected"] & ~new["detected"]
            rows["target_peaks_at_fdr"] = (old["run_q"] <= self.fdr) & np.isnan(new["run_q"])
        return {name: int(own.sum()) for name, own in rows.items()}


def _account(job: Job, counts: Counter[str], unknown: History) -> None:
    job.record["review"] |= {f"{kind}_decided": counts[kind] for kind in ("peaks", "transitions")}
    for name in ("target_peaks_detected", "target_peaks_at_fdr") * ("scoring" in job.record):
        job.record["scoring"][name] -= counts[name]
    names = list(dict.fromkeys(step.precursor.name for step in unknown.steps))
    unused = {
        "their precursor is not in the study": len(unknown.steps),
        "their run, label, transition or time has no chromatogram": counts["lost"],
        "the peak was set by hand in Skyline, or its labels elute apart": counts["overruled"],
    }
    for why, count in unused.items():
        job.ledger.skip(f"decisions: {why}", count)
    if causes := [f"{count:,} as {why}" for why, count in unused.items() if count]:
        which = f" Missing: {first_few(names, 3)}." if names else ""
        job.ledger.warn(
            f"Some decisions of your review are not used: {'; '.join(causes)}.{which} "
            f"They stay in {FILE_NAME}."
        )
    if count := counts["unscored"]:
        job.ledger.warn(
            f"Peaks that you moved in review have no q-value, and are not used: {count:,}. "
            "To use one, mark it as usable there."
        )
    if count := counts["marked_usable"]:
        job.ledger.note(f"Peaks that you marked as usable count whatever their q-value: {count:,}.")


def follow_input_q_values(job: Job, analysis: Analysis) -> Analysis:
    """Such as those of DIA-NN, EncyclopeDIA or mProphet."""
    parts = analysis.study.partition
    if (parts.identities.is_decoy & analysis.study.is_measured).any():
        return analysis
    scored = pd.concat(parts.collect(_scored_runs)).drop_duplicates()
    if scored.empty:
        return analysis
    job.record["input_fdr"] = fdr = job.settings("scoring", ScoringSettings).fdr
    job.ledger.note(
        f"The document's own q-values decide which peaks are detected, at {100 * fdr:g}% FDR. "
        "A peak that has moved is judged by its shape, if its precursor is detected in some run."
    )
    step = partial(_followed, analysis.findings, scored, fdr)
    return replace(analysis, findings=parts.compute("Following q-values", step))


def _given(part: Part) -> pd.DataFrame:
    """One row for each precursor and run."""
    columns = ["analyte", "label", "IsotopeLabelType", "StandardType"]
    precursors = TRANSITIONS.of(part).drop_duplicates("precursor").set_index("precursor")
    return MEASUREMENTS.of(part).join(precursors[columns], "precursor")


def _scored_runs(part: Part) -> pd.DataFrame:
    return _given(part).dropna(subset="DetectionQValue")[_SCORED_TOGETHER].drop_duplicates()


def _followed(stored: Stored[Findings], scored: pd.DataFrame, fdr: float, part: Part) -> Findings:
    findings = stored.of(part)
    given = _given(part).sort_values("DetectionQValue").drop_duplicates(_PEAK)
    peaks = pd.DataFrame({name: findings.peaks[name] for name in (*_PEAK, "apex_min")})
    rows = peaks.merge(given.merge(scored), "left", _PEAK)
    passes = rows.DetectionQValue <= fdr
    # Skyline scores no standard, and a peak that is set by hand loses its q-value.
    is_exempt = rows.DetectionQValue.isna() & ((rows.StandardType != "") | rows.set_by_hand)
    stays = rows.apex_min.between(rows.MinStartTime, rows.MaxEndTime)
    is_anywhere = passes.groupby([rows.analyte, rows.label]).transform("any")
    decides = rows.precursor.notna() & ~is_exempt.eq(True) & (stays | ~is_anywhere)
    followed = findings.peaks.copy()
    followed["input_detected"] = np.where(decides, passes, np.nan)
    is_cleared = (followed["input_detected"] == 1) & (followed["status"] == Status.IN_DOUBT)
    followed["status"][is_cleared] = Status.FOUND  # as where our own scoring bears a peak out
    return findings._replace(peaks=followed)
