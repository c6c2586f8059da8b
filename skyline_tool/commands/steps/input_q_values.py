"""Follow the q-values of the document, where the study has no decoys to give it its own."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from dia_plugins.data.parts import Part, Stored
from dia_plugins.data.tables import Findings, Status
from dia_plugins.scoring.settings import ScoringSettings
from skyline_tool.commands.steps.curation import Analysis
from skyline_tool.commands.steps.job import Job
from skyline_tool.store.assembling import MEASUREMENTS, TRANSITIONS

_PEAK = ["analyte", "run", "label"]
_SCORED_TOGETHER = ["run", "IsotopeLabelType"]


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
