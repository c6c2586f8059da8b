"""Peak boundary files, written so that Skyline cannot misread them."""

from collections import Counter
from pathlib import Path, PureWindowsPath

import numpy as np
import pandas as pd

from skyline_tool.formats.delimited import write_table
from skyline_tool.formats.skyline.columns import REPORT_NAME
from skyline_tool.ledger import Ledger

# Once Skyline has loaded a q-value, an empty cell leaves it. NaN passes no cutoff and fails none.
NO_SCORE = "NaN"
SAME_TIME_MIN = 0.001  # far less than a scan


def addressable(rows: pd.DataFrame, ledger: Ledger) -> pd.DataFrame:
    """The rows whose run and molecule Skyline is sure to find. It takes the first that fits."""
    is_named = rows.get("has_skyline_name", pd.Series(True, rows.index)).astype(bool)
    ledger.skip(
        "peaks not sent to Skyline: their molecule has no name of its own", (~is_named).sum()
    )
    rows = rows[is_named]
    runs = rows.drop_duplicates("run")
    unsure = runs.loc[_ambiguous(runs)]
    if len(unsure):
        names = ", ".join(
            sorted(set(unsure.FileName.where(unsure.FileName != "", unsure.ReplicateName)))
        )
        ledger.note(
            f"Skyline could mistake these runs for one another, so their boundaries are only in "
            f"peaks.csv: {names}. The report {REPORT_NAME} has the full path of each file."
        )
    is_unsure = rows.run.isin(unsure.run)
    ledger.skip("peaks not sent to Skyline: their run is ambiguous", is_unsure.sum())
    return rows[~is_unsure]


def _ambiguous(runs: pd.DataFrame) -> list[bool]:
    """Without a path, Skyline ignores case, the extension and any further dotted suffixes."""
    if (runs.FileName == "").all():
        return runs.ReplicateName.duplicated(keep=False).tolist()
    stems = [PureWindowsPath(name).stem.casefold() for name in runs.FileName]
    keys = [
        (path or stem, sample)
        for path, stem, sample in zip(runs.FilePath, stems, runs.SampleName, strict=True)
    ]
    counts, clashing = Counter(keys), set()
    for (name, sample), path in zip(keys, runs.FilePath, strict=True):
        shorter = [] if path else [name[:at] for at, letter in enumerate(name) if letter == "."]
        for other in ((prefix, sample) for prefix in shorter if (prefix, sample) in counts):
            clashing |= {(name, sample), other}
    return [counts[key] > 1 or key in clashing for key in keys]


def write_boundaries(rows: pd.DataFrame, folder: Path, name: str) -> list[str]:
    """Write one row per peptide, charge and run; NaN times remove the peak. Returns file names.

    Where `sets_scores`, a row gives Skyline its QValue and Score, or takes away the ones it has.

    A file is either of peptides or of molecules. And Skyline aborts on a sample name that it does
    not expect, perhaps an empty one too, so runs with and without samples never share a file.
    """
    is_molecule = rows.get("is_molecule", pd.Series(False, rows.index))
    parts = {name: _boundary_table(rows[~is_molecule])}
    if is_molecule.any():
        parts[f"{name}_molecules"] = _molecule_table(rows[is_molecule])
    tables: dict[str, pd.DataFrame] = {}
    for stem, table in parts.items():
        has_sample = table.SampleName != ""
        own = [table[~has_sample].drop(columns="SampleName"), table[has_sample]]
        tables |= dict(zip((stem, f"{stem}_samples"), filter(len, own), strict=False))
    tables = tables or {name: parts[name].drop(columns="SampleName")}
    for stem, table in tables.items():
        # Tabs, since commas fail where they mark decimals
        write_table(table, folder / f"{stem}.tsv", "\t", verbatim=True)
    return [f"{stem}.tsv" for stem in tables]


def _molecule_table(rows: pd.DataFrame) -> pd.DataFrame:
    """A label can be part of the adduct, and a row changes only the adduct that it names."""
    rows = rows.assign(PrecursorCharge=rows.adducts.str.split("\t"))
    table = _boundary_table(rows.explode("PrecursorCharge", ignore_index=True))
    if (table.PrecursorCharge == "").all():
        del table["PrecursorCharge"]
    names = {"PeptideModifiedSequence": "MoleculeName", "PrecursorCharge": "PrecursorAdduct"}
    return table.rename(columns=names)


def _boundary_table(rows: pd.DataFrame) -> pd.DataFrame:
    by_replicate = len(rows) > 0 and (rows.FileName == "").all()
    file = (
        rows.ReplicateName
        if by_replicate
        else rows.FilePath.where(rows.FilePath != "", rows.FileName)
    )
    table = pd.DataFrame(
        {
            "ReplicateName" if by_replicate else "FileName": file,
            "PeptideModifiedSequence": rows.PeptideModifiedSequence,
            "PrecursorCharge": rows.PrecursorCharge,
            "PrecursorIsDecoy": rows.IsDecoy.astype(int),
            "MinStartTime": time_cells(rows.MinStartTime),
            "MaxEndTime": time_cells(rows.MaxEndTime),
        }
    )
    if len(rows) and rows.PrecursorCharge.isna().all():
        del table["PrecursorCharge"]
    if "sets_scores" in rows:
        table["DetectionQValue"] = score_cells(rows.QValue).where(rows.sets_scores, "")
        table["DetectionZScore"] = score_cells(rows.Score).where(rows.sets_scores, "")
    return table.assign(SampleName=rows.SampleName)


def time_cells(times_min: "pd.Series[float]") -> "pd.Series[str]":
    return _locale_proof(times_min, pd.Series(6, times_min.index)).where(times_min.notna(), "#N/A")


def score_cells(scores: "pd.Series[float]") -> "pd.Series[str]":
    """With the eight digits that keep Skyline's single precision."""
    size = scores.abs().clip(lower=1e-40).where(scores != 0).fillna(1).apply(np.log10) // 1
    return _locale_proof(scores, (7 - size).clip(lower=0)).where(scores.notna(), NO_SCORE)


def _locale_proof(values: "pd.Series[float]", decimals: "pd.Series[float]") -> "pd.Series[str]":
    """12.5 as 12500000E-6: Skyline tries the user's locale first, and in German 12.5 is 125."""
    digits = (values.fillna(0) * 10.0**decimals).round().astype("int64").astype(str)
    return digits + "E-" + decimals.astype("int64").astype(str)
