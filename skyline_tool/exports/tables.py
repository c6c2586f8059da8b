"""Results as tables, under the names that the report uses."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dia_plugins.arrays import Ints, Records
from dia_plugins.tables import Reason, Status
from dia_plugins.verdict import Verdict, is_usable
from skyline_tool.formats.delimited import write_table
from skyline_tool.formats.skyline.blocks import ReportFile
from skyline_tool.formats.skyline.columns import DETECTION_COLUMNS

if TYPE_CHECKING:  # these load Numba, which scoring a feature export does without
    from dia_plugins.curation import Curation
    from skyline_tool.dataset.reading import Study

NO_CHROMATOGRAM = "no chromatogram"
OTHER_FRACTION = "in another fraction"
STATUS_TEXT = {
    Status.FOUND: "found",
    Status.EXPECTED_TIME: "expected time",
    Status.SET_BY_HAND: "set by hand",
    Status.UNCHANGED: "unchanged",
    Status.NO_SIGNAL: "no signal",
    Status.OUTSIDE_TRACE: "expected outside the chromatogram",
    Status.NOT_CURATED: "not curated",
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
}
VERDICT_TEXT = {
    Verdict.DETECTED: "detected",
    Verdict.DETECTED_WITH_FLAWS: "detected, though not suitable",
    Verdict.SUITABLE: "suitable",
    Verdict.MARKED_USABLE: "marked usable",
    Verdict.UNCHECKED: "not checked",
    Verdict.TOO_FEW_FOR_FDR: "too few targets or decoys for the FDR",
    Verdict.NOT_CURATED: "not curated",
    Verdict.NO_QUANTITY: "nothing above the background",
    Verdict.TRUNCATED: "truncated",
    Verdict.INCOMPLETE: "a transition is missing",
    Verdict.NOT_DETECTED: "not detected",
    Verdict.NOT_SUITABLE: "not suitable",
    Verdict.NOT_SEEN: "not seen",
    Verdict.MARKED_UNUSABLE: "marked not usable",
    Verdict.NO_PEAK: "no peak",
}

OF_PRECURSOR = [
    "ProteinName",
    "PeptideModifiedSequence",
    "PrecursorCharge",
    "IsotopeLabelType",
    "IsDecoy",
]
OF_RUN = ["ReplicateName", "FileName", "SampleName", "report"]
_TELLING_APART = "PrecursorAdduct", "SpectrumFilter"  # written only where a document has them
# Column: the field that it comes from, and the decimals that it keeps
_MEASURED = {
    "RetentionTime": ("apex_min", 4),
    "MinStartTime": ("start_min", 6),
    "MaxEndTime": ("end_min", 6),
    "Area": ("area", 3),
    "Ms1Area": ("ms1_area", 3),
}
_SCORES = {
    "SuitabilityScore": ("score", 6),
    "SuitabilityQValue": ("q_value", 8),
    "PeptideSuitabilityQValue": ("peptide_q_value", 8),
    "ShapeScore": ("shape", 6),
    "LibraryScore": ("library", 6),
    "MassErrorScore": ("mass", 6),
    "ProfileScore": ("profile", 6),
    "InputSuitabilityScore": ("input_score", 6),
}
_TRANSITION_MEASURES = {
    "ShapeScore": ("shape", 4),
    "Disagreement": ("disagreement", 3),
    "MassErrorPPM": ("mass_error_ppm", 2),
}
_CONFIDENCE = {
    "Score": ("score", 6),
    "QValue": ("run_q", 8),
    "PEP": ("error_probability", 8),
    "StudyQValue": ("study_q", 8),
    "PeptideQValue": ("peptide_q", 8),
    "ProteinQValue": ("protein_q", 8),
    "RunPeptideQValue": ("run_peptide_q", 8),
    "RunProteinQValue": ("run_protein_q", 8),
}

# A table is written with those of its columns that the steps have made.
PEAK_COLUMNS = (
    *OF_PRECURSOR,
    *("ReplicateName", "FileName", "RetentionTime", "MinStartTime", "MaxEndTime", "Area"),
    *("Suitable", "SuitabilityScore", "Score", "QValue", "Detected", "Quantity", "PeakStatus"),
    *("NormalizedArea", "NormalizationFactor", "NormalizedQuantity"),
    *list(_CONFIDENCE)[2:],
    *("SeenElsewhere", "BorrowsSignal", "ProteinGroup"),
    *list(_SCORES)[1:],
    *("Ms1Area", "InputMinStartTime", "InputMaxEndTime", "SampleName"),
    *("Usable", "UsableReason"),
)
TRANSITION_COLUMNS = (
    *OF_PRECURSOR,
    *("FragmentIon", "ProductCharge", "ProductMz", "Quantitative", "Reason"),
    *_TRANSITION_MEASURES,
    "InputQuantitative",
)
ALIGNMENT_COLUMNS = (
    *("ReplicateName", "FileName", "SampleName"),
    *("CommonTime", "RunTime", "Spread", "Anchors"),
)


def write_results(
    table: pd.DataFrame,
    columns: Sequence[str],
    reports: Sequence[ReportFile],
    path: Path,
    *,
    append: bool = False,
) -> None:
    if "IsotopeLabelType" in columns:
        columns = [*columns, *(n for n in _TELLING_APART if n in table and (table[n] != "").any())]
    names = np.array([report.path.name for report in reports])
    write_table(table.filter(list(columns)).assign(Report=names[table.report]), path, append=append)


def confidence_columns(confidence: Records) -> pd.DataFrame:
    table = pd.DataFrame(confidence).rename(
        columns={
            "detected": "Detected",
            "seen_elsewhere": "SeenElsewhere",
            "borrows": "BorrowsSignal",
        }
    )
    return _named(table, _CONFIDENCE)


def verdict_columns(verdicts: Ints) -> dict[str, Any]:
    reasons = pd.Categorical.from_codes(verdicts, pd.Index([VERDICT_TEXT[v] for v in Verdict]))
    return {"verdict": verdicts, "Usable": is_usable(verdicts), "UsableReason": reasons}


def peak_table(
    study: Study, curation: Curation, confidence: Records | None, verdicts: Ints
) -> pd.DataFrame:
    """One row per precursor and run, with the input's peak and the numbers that link tables."""
    found = pd.DataFrame(curation.peaks).rename_axis("peak")
    found = _named(found.rename(columns={"suitable": "Suitable"}), _MEASURED | _SCORES)
    if not curation.cutoff:
        found = found.drop(columns=["Suitable", *_SCORES])
    if confidence is not None:
        found = found.join(confidence_columns(confidence)).rename_axis("peak")
    precursors = study.transitions.drop_duplicates("precursor")
    linked = [*OF_PRECURSOR, "precursor", "analyte", "label", "peptide", "is_molecule", "adducts"]
    linked += [*_TELLING_APART, "has_skyline_name"]
    given = {name: f"Input{name}" for name in ("MinStartTime", "MaxEndTime", *DETECTION_COLUMNS)}
    table = (
        study.measurements.rename(columns=given)
        .merge(precursors[linked], "left", "precursor")
        .join(study.runs, "run")
        .merge(found.reset_index(), "left", ["analyte", "run", "label"])
    )
    table["peak"] = table.peak.fillna(-1).astype(int)  # the row in the steps' own results
    for name in found.select_dtypes(bool):
        table[name] = table[name].eq(True)
    table = table.assign(**verdict_columns(np.append(verdicts, Verdict.NO_PEAK)[table.peak]))
    absent = table.status.isna()
    status = table.status.map({int(code): text for code, text in STATUS_TEXT.items()})
    elsewhere = (~absent).groupby([table.precursor, table.ReplicateName]).transform("any")
    table["PeakStatus"] = np.where(
        absent, np.where(elsewhere, OTHER_FRACTION, NO_CHROMATOGRAM), status
    )
    # Each copy of a peptide keeps its own boundaries where no new ones are written.
    table["repicked"] = table.status.isin((Status.FOUND, Status.EXPECTED_TIME))
    for name in ("MinStartTime", "MaxEndTime"):
        table[name] = table[name].clip(lower=0).where(table.repicked, table[f"Input{name}"])
    stayed = table.RetentionTime.between(table.InputMinStartTime, table.InputMaxEndTime)
    table["moved"] = table.repicked & ~stayed
    return table


def transition_table(study: Study, curation: Curation) -> pd.DataFrame:
    table = study.transitions.rename(columns={"Quantitative": "InputQuantitative"}).merge(
        pd.DataFrame(curation.transitions), "left", ["analyte", "transition"]
    )
    table["decided"] = table.reason.isin(
        set(Reason) - {Reason.MS1, Reason.NO_CHROMATOGRAM, Reason.NOT_CURATED}
    )
    table["decided"] &= "transitions" in curation.settings.steps
    table["Quantitative"] = table.quantitative.where(table.decided, table.InputQuantitative)
    table["Reason"] = table.reason.map({int(code): text for code, text in REASON_TEXT.items()})
    return _named(table, _TRANSITION_MEASURES)


def alignment_table(study: Study, curation: Curation) -> pd.DataFrame:
    """The knots of each aligned run's map from the common time scale."""
    alignment = curation.calibration.alignment
    aligned = np.flatnonzero(np.isfinite(alignment.spread_min) & curation.settings.across_runs)
    run = aligned.repeat(len(alignment.knots_min))
    fitted = {
        "CommonTime": np.tile(alignment.knots_min, len(aligned)).round(4),
        "RunTime": alignment.run_knots_min[aligned].ravel().round(4),
        "Spread": alignment.spread_min[run].round(4),
        "Anchors": alignment.anchors[run],
    }
    return study.runs.iloc[run].assign(**fitted)


def _named(table: pd.DataFrame, columns: dict[str, tuple[str, int]]) -> pd.DataFrame:
    rounded = {name: table[field].round(decimals) for name, (field, decimals) in columns.items()}
    return table.drop(columns=[field for field, _ in columns.values()]).assign(**rounded)
