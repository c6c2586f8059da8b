"""Peak boundary files, written so that Skyline cannot misread them."""

from collections import Counter
from pathlib import Path, PureWindowsPath

import pandas as pd

from skyline_tool.ledger import Ledger
from skyline_tool.reading.columns import REPORT_NAME
from skyline_tool.writing.text import write_table


def addressable(rows: pd.DataFrame, ledger: Ledger) -> pd.DataFrame:
    """The rows whose run Skyline is sure to find. It takes the first file that matches."""
    runs = rows.drop_duplicates("run")
    unsure = runs[_ambiguous(runs)]
    if len(unsure):
        names = ", ".join(
            sorted(set(unsure.FileName.where(unsure.FileName != "", unsure.ReplicateName)))
        )
        ledger.note(
            f"Skyline could mistake these runs for one another, so their boundaries are only in "
            f"peaks.csv: {names}. The report {REPORT_NAME} has the full path of each file."
        )
    return rows[~rows.run.isin(unsure.run)]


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
            "MinStartTime": _locale_proof(rows.MinStartTime),
            "MaxEndTime": _locale_proof(rows.MaxEndTime),
        }
    )
    if len(rows) and rows.PrecursorCharge.isna().all():
        del table["PrecursorCharge"]
    if "QValue" in rows and rows.QValue.notna().any():
        # Skyline keeps these as text, to be read as numbers when the document is next opened.
        scored = rows.QValue.notna() & rows.MinStartTime.notna()
        table["DetectionQValue"] = _locale_proof(rows.QValue, 9).where(scored, "")
        table["DetectionZScore"] = _locale_proof(rows.Score).where(scored, "")
    return table.assign(SampleName=rows.SampleName)


def _locale_proof(values: "pd.Series[float]", decimals: int = 6) -> "pd.Series[str]":
    """12.5 as 12500000E-6: Skyline tries the user's locale first, and in German 12.5 is 125."""
    digits = (values.fillna(0) * 10**decimals).round().astype("int64").astype(str)
    return (digits + f"E-{decimals}").where(values.notna(), "#N/A")
