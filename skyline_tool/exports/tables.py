"""Results as tables, under the names that the report uses."""

from typing import Any

import numpy as np
import pandas as pd

from dia_plugins.calibration.alignment import Alignment
from dia_plugins.data.arrays import Ints, Records
from dia_plugins.data.columns import (
    OF_PRECURSOR,
    OF_RUN,
    PEAKS,
    TELLING_APART,
    TRANSITIONS,
    Stage,
    values_of,
)
from dia_plugins.data.tables import (
    DECIDED,
    UNDECIDED,
    Decision,
    Findings,
    Flaw,
    Reason,
    Status,
    blank,
)
from dia_plugins.data.verdict import Verdict, is_usable, verdicts_of
from skyline_tool.formats.skyline.columns import DETECTION_COLUMNS

NO_CHROMATOGRAM = "no chromatogram"
OTHER_FRACTION = "in another fraction"
OTHER_PEAK = "a copy with another peak"
_REPICKED = Status.FOUND, Status.EXPECTED_TIME, Status.SET_IN_REVIEW
_FLAGS = [one.name for one in PEAKS if one.field and one.kind is bool]
STATUS_TEXT = {
    Status.FOUND: "found",
    Status.EXPECTED_TIME: "expected time",
    Status.SET_BY_HAND: "set by hand",
    Status.UNCHANGED: "unchanged",
    Status.NO_SIGNAL: "no signal",
    Status.OUTSIDE_TRACE: "expected outside the chromatogram",
    Status.NOT_CURATED: "not curated",
    Status.IN_DOUBT: "left in doubt",
    Status.LABELS_APART: "left: labels elute apart",
    Status.SET_IN_REVIEW: "set in review",
}
DECISION_TEXT = {
    Decision.NONE: "",
    Decision.ACCEPTED: "accepted",
    Decision.REJECTED: "rejected",
    Decision.CORRECTED: "corrected",
}
FLAW_TEXT = {
    Flaw.NOT_SEEN: "not seen",
    Flaw.WEAK: "weak signal",
    Flaw.SHOULDER: "shoulder",
    Flaw.TAILING: "tailing",
    Flaw.FRONTING: "fronting",
    Flaw.JAGGED: "jagged",
    Flaw.TRUNCATED: "truncated",
    Flaw.FEW_POINTS: "too few points",
    Flaw.SHAPES_DIFFER: "transitions differ in shape",
    Flaw.ION_RATIO: "ion ratio off",
    Flaw.LABELS_DISAGREE: "light and heavy disagree",
    Flaw.TIME_OFF: "time off",
}
REASON_TEXT = {
    Reason.KEPT: "",
    Reason.NOT_CURATED: "not curated",
    Reason.MS1: "MS1: left as it was",
    Reason.ALREADY_NOT_QUANTITATIVE: "already not quantitative",
    Reason.NO_CHROMATOGRAM: "no chromatogram: left as it was",
    Reason.LOW_ORDINAL: "low ordinal",
    Reason.NOT_IN_EVERY_LABEL: "not in every label",
    Reason.SHARED_BETWEEN_LABELS: "shared between labels",
    Reason.MASS_ERROR: "mass error",
    Reason.WEAK_SIGNAL: "weak signal",
    Reason.PEAK_SHAPE: "interference: peak shape",
    Reason.AREA_RATIO: "interference: area ratio",
    Reason.LIBRARY_MISMATCH: "unlike the library",
    Reason.REPORTER: "reporter ion: left as it was",
    Reason.MS2: "MS2, where MS1 is quantified: left as it was",
    Reason.SET_IN_REVIEW: "set in review",
}
VERDICT_TEXT = {
    Verdict.DETECTED: "detected",
    Verdict.DETECTED_WITH_FLAWS: "detected, though not suitable",
    Verdict.SUITABLE: "suitable",
    Verdict.MARKED_USABLE: "marked usable",
    Verdict.UNCHECKED: "not checked",
    Verdict.TOO_FEW_FOR_FDR: "too few targets or decoys for the FDR",
    Verdict.NOT_CURATED: "not curated",
    Verdict.NOT_SCORED: "moved in review, so not scored",
    Verdict.IN_DOUBT: "left in doubt",
    Verdict.IMPRECISE: "too imprecise",
    Verdict.SIGNAL_LOST: "the run lost its signal",
    Verdict.NO_QUANTITY: "nothing above the background",
    Verdict.TRUNCATED: "truncated",
    Verdict.INCOMPLETE: "a transition is missing",
    Verdict.NOT_DETECTED: "not detected",
    Verdict.NOT_SUITABLE: "not suitable",
    Verdict.NOT_SEEN: "not seen",
    Verdict.MARKED_UNUSABLE: "marked not usable",
    Verdict.NO_PEAK: "no peak",
}


def verdict_columns(verdicts: Ints) -> dict[str, Any]:
    reasons = pd.Categorical.from_codes(verdicts, pd.Index([VERDICT_TEXT[v] for v in Verdict]))
    return {"verdict": verdicts, "Usable": is_usable(verdicts), "UsableReason": reasons}


def peak_table(
    findings: Findings, measurements: pd.DataFrame, transitions: pd.DataFrame, runs: pd.DataFrame
) -> pd.DataFrame:
    """One row per precursor and run, with the input's peak and the numbers that link tables.

    `peak` is its row in the findings, or -1 where there is no chromatogram.
    """
    linked = [*OF_PRECURSOR, *TELLING_APART, "ProteinGroup", "precursor", "analyte", "label"]
    linked += ["PrecursorMz", "is_molecule", "adducts", "has_skyline_name"]
    precursors = transitions.drop_duplicates("precursor").filter(linked).set_index("precursor")
    given = {name: f"Input{name}" for name in ("MinStartTime", "MaxEndTime", *DETECTION_COLUMNS)}
    table = (
        measurements.rename(columns=given)
        .join(precursors, "precursor")
        .join(runs.filter([*OF_RUN, "FilePath", "report", "Normalized"]), "run")
    )
    table = _with_findings(table, findings)
    table["peak"] = table.peak.fillna(-1).astype(int)
    table = table.assign(**_decision_columns(findings.decided_peaks, table.peak.to_numpy()))
    if findings.has_suitability:
        table["PeakQualityReason"] = _flaw_texts(np.append(findings.peaks["flaws"], 0)[table.peak])
    for name in table.columns.intersection(_FLAGS):
        table[name] = table[name].eq(True)
    verdicts = np.append(verdicts_of(findings), Verdict.NO_PEAK)[table.peak]
    verdicts[table.is_apart] = Verdict.NOT_CURATED
    table = table.assign(**verdict_columns(verdicts), PeakStatus=_peak_status(table))
    # Each copy of a peptide keeps its own boundaries where no new ones are written.
    table["repicked"] = table.status.isin(_REPICKED) | table.was_changed
    for name in ("MinStartTime", "MaxEndTime"):
        table[name] = table[name].clip(lower=0).where(table.repicked, table[f"Input{name}"])
    stayed = table.RetentionTime.between(table.InputMinStartTime, table.InputMaxEndTime)
    return table.assign(moved=table.repicked & ~stayed & table.RetentionTime.notna())


def _decision_columns(decided: Records | None, rows: Ints) -> dict[str, Any]:
    """Of these rows, of which -1 stands for one that has no decision."""
    none = blank(DECIDED, 1)
    own = none.repeat(len(rows)) if decided is None else np.append(decided, none)[rows]
    texts = pd.Categorical.from_codes(own["decision"], pd.Index(DECISION_TEXT.values()))
    return {"Decision": texts, "was_changed": own["was_changed"]}


def _with_findings(table: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    """Copies are analysed once. One that keeps another peak than that gets none of its numbers."""
    keys, found = ["analyte", "run", "label"], _found(findings)
    both = table.merge(found, "left", keys)
    is_apart = (both.InputMinStartTime > both.MaxEndTime) | (
        both.InputMaxEndTime < both.MinStartTime
    )
    is_apart &= ~both.status.isin(_REPICKED)
    if is_apart.any():
        both = table.assign(is_apart=is_apart.to_numpy()).merge(
            found.assign(is_apart=False), "left", [*keys, "is_apart"]
        )
    return both.assign(is_apart=is_apart)


def _found(findings: Findings) -> pd.DataFrame:
    peaks = findings.peaks
    columns = {name: peaks[name] for name in ("analyte", "run", "label", "status")}
    columns |= {"peak": np.arange(len(peaks)), **values_of(PEAKS, Stage.CURATION, peaks)}
    if findings.has_suitability:
        columns |= values_of(PEAKS, Stage.SUITABILITY, peaks)
    if findings.confidence is not None:
        columns |= values_of(PEAKS, Stage.SCORING, findings.confidence)
    if findings.quantities is not None:
        columns |= values_of(PEAKS, Stage.QUANTITIES, findings.quantities)
    return pd.DataFrame(columns)


def flaw_text(flaws: int) -> str:
    return "; ".join(FLAW_TEXT[flaw] for flaw in Flaw(flaws))


def _flaw_texts(flaws: Ints) -> "pd.Categorical[str]":
    kinds, codes = np.unique(flaws, return_inverse=True)
    texts = list(map(flaw_text, kinds.tolist()))
    return pd.Categorical.from_codes(codes, pd.Index(texts, dtype=str))


def _peak_status(table: pd.DataFrame) -> "pd.Categorical[str]":
    texts = [
        *(STATUS_TEXT[status] for status in Status),
        NO_CHROMATOGRAM,
        OTHER_FRACTION,
        OTHER_PEAK,
    ]
    codes = table.status.fillna(texts.index(NO_CHROMATOGRAM)).astype(int)
    if (absent := table.status.isna()).any():
        elsewhere = (~absent).groupby([table.precursor, table.ReplicateName]).transform("any")
        codes[absent & elsewhere] = texts.index(OTHER_FRACTION)
    codes[table.is_apart] = texts.index(OTHER_PEAK)
    return pd.Categorical.from_codes(codes, pd.Index(texts))


def transition_table(
    findings: Findings, transitions: pd.DataFrame, is_chosen: bool
) -> pd.DataFrame:
    """`is_chosen` says whether choosing transitions was among the steps."""
    found = findings.transitions
    columns = {name: found[name] for name in ("analyte", "transition", "quantitative", "reason")}
    columns |= _decision_columns(findings.decided_transitions, np.arange(len(found)))
    table = transitions.rename(columns={"Quantitative": "InputQuantitative"}).merge(
        pd.DataFrame(columns | values_of(TRANSITIONS, Stage.CURATION, found)),
        "left",
        ["analyte", "transition"],
    )
    table["decided"] = table.reason.isin(set(Reason).difference(UNDECIDED)) & is_chosen
    table["decided"] |= table.was_changed.eq(True)
    table["Quantitative"] = table.quantitative.where(table.decided, table.InputQuantitative)
    table["Reason"] = table.reason.map({int(code): text for code, text in REASON_TEXT.items()})
    return table


def alignment_table(alignment: Alignment, runs: pd.DataFrame, is_used: bool) -> pd.DataFrame:
    """The knots of each aligned run's map from the common time scale."""
    aligned = np.flatnonzero(np.isfinite(alignment.spread_min) & is_used)
    run = aligned.repeat(len(alignment.knots_min))
    fitted = {
        "CommonTime": np.tile(alignment.knots_min, len(aligned)).round(4),
        "RunTime": alignment.run_knots_min[aligned].ravel().round(4),
        "Spread": alignment.spread_min[run].round(4),
        "Anchors": alignment.anchors[run],
    }
    return runs.iloc[run].assign(**fitted)
