"""Curation's results as tables, under the names that the report uses."""

from pathlib import Path

import numpy as np
import pandas as pd

from dia_plugins.curation import Curation, Reason, Status
from skyline_tool.reading.report import Study
from skyline_tool.writing.text import write_table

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

_PRECURSOR = [
    "ProteinName",
    "PeptideModifiedSequence",
    "PrecursorCharge",
    "IsotopeLabelType",
    "IsDecoy",
]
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


def peak_table(study: Study, curation: Curation) -> pd.DataFrame:
    """One row per precursor and run, with the input's peak and the numbers that link tables."""
    precursors = study.transitions.drop_duplicates("precursor")
    table = (
        study.measurements.rename(
            columns={name: f"Input{name}" for name in ("MinStartTime", "MaxEndTime")}
        )
        .merge(precursors[[*_PRECURSOR, "precursor", "analyte", "label"]], "left", "precursor")
        .join(study.runs, "run")
        .merge(pd.DataFrame(curation.peaks), "left", ["analyte", "run", "label"])
    )
    table = _named(table, _MEASURED | _SCORES)
    table["Suitable"] = table.suitable.eq(True)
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


def write_tables(
    folder: Path, study: Study, curation: Curation, peaks: pd.DataFrame, transitions: pd.DataFrame
) -> None:
    reports = np.array([report.path.name for report in study.reports])
    scored = ["Suitable", *_SCORES] if curation.cutoff else []
    measured, more = list(_MEASURED)[:4], list(_MEASURED)[4:]
    peak_columns = [
        *_PRECURSOR,
        "ReplicateName",
        "FileName",
        *measured,
        *scored,
        "PeakStatus",
        *more,
    ]
    peak_columns += ["InputMinStartTime", "InputMaxEndTime", "SampleName"]
    transition_columns = [*_PRECURSOR, "FragmentIon", "ProductCharge", "ProductMz", "Quantitative"]
    transition_columns += ["Reason", *_TRANSITION_MEASURES, "InputQuantitative"]
    for name, table, columns in (
        ("peaks", peaks, peak_columns),
        ("transitions", transitions, transition_columns),
        ("alignment", *_alignment_table(study, curation)),
    ):
        write_table(table[columns].assign(Report=reports[table.report]), folder / f"{name}.csv")


def _alignment_table(study: Study, curation: Curation) -> tuple[pd.DataFrame, list[str]]:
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
    table = study.runs.iloc[run].assign(**fitted)
    return table, ["ReplicateName", "FileName", "SampleName", *fitted]


def _named(table: pd.DataFrame, columns: dict[str, tuple[str, int]]) -> pd.DataFrame:
    rounded = {name: table[field].round(decimals) for name, (field, decimals) in columns.items()}
    return table.drop(columns=[field for field, _ in columns.values()]).assign(**rounded)
