"""Lay what the analyst has decided in review over an analysis, and account for it."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from dia_plugins.curation.decisions import Overlay
from dia_plugins.data.parts import Part, Stored
from dia_plugins.data.tables import Decision, Findings
from skyline_tool.commands.steps.curation import Analysis
from skyline_tool.commands.steps.job import Job
from skyline_tool.formats.decisions import FILE_NAME, RunKey
from skyline_tool.ledger import first_few
from skyline_tool.store.assembling import TRANSITIONS
from skyline_tool.store.decided import Axes, History, Targets, resolve, run_keys

_COUNTS = "decision counts"


def decide_study(job: Job, analysis: Analysis, overlay: Overlay) -> Analysis:
    journal = job.decisions
    assert journal
    job.record["review"] = {"decisions_sha256": journal.sha256}
    if not journal.sha256:
        return analysis
    study, parts = analysis.study, analysis.study.partition
    histories = Targets(study.transitions).histories(journal)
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
