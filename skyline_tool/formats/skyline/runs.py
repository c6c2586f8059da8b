"""Which runs the rows of the reports speak of, and what the document says of each."""

from pathlib import PureWindowsPath

import numpy as np
import pandas as pd

from skyline_tool.formats.paths import RunPath
from skyline_tool.formats.skyline.numbering import natural_rank

_FILE = ["report", "FileName", "FilePath"]
# A replicate has one of each, so rows that differ in them are of different replicates.
_OF_REPLICATE = ["Condition", "BioReplicate", "SampleType", "AnalyteConcentration", "AcquiredTime"]

_TYPED = "Condition", "BioReplicate", "Fraction", "Batch", "BatchName"

BLANK, STANDARD, QC = "blank", "standard", "QC"
_LEVEL = r"(?<![a-z])(?:([lmh])(?:ow|o|id|ed|edium|igh|i|qc)|qc[ _-]?([lmh]))(?![a-z])"
_SAMPLE_TYPES = {
    BLANK: "blank|solvent|ブランク|溶媒|空白|溶剂",
    STANDARD: "^(?:standard|標準|标准)$",
    QC: "^(?:qc|quality.?control|质量控制)$",
}


def number_runs(text: pd.DataFrame) -> pd.DataFrame:
    """Sort the runs, fill in their names, and number each `replicate`, which may have several.

    The index keeps each row's place in the input.
    """
    paths = list(map(RunPath.parse, text.FilePath))
    table = text.assign(
        **{name: _spelled_alike(text[name]) for name in _TYPED if name in text},
        FileName=text.FileName.where(text.FileName != "", [path.name for path in paths]),
        SampleName=[path.sample or own for path, own in zip(paths, text.SampleName, strict=True)],
    )
    # Skyline also gives a sample name to a file that has just one, and would not take it back.
    shares_file = table.groupby(_FILE).SampleName.transform("nunique") > 1
    table["SampleName"] = table.SampleName.where(
        shares_file | np.array([bool(path.sample) for path in paths], bool), ""
    )
    is_named = table.ReplicateName != ""
    table["ReplicateName"] = table.ReplicateName.where(is_named, _made_names(table))
    order = ["report", "rank", "FileName", "FilePath", "SampleName"]
    table = table.assign(
        rank=natural_rank(table.ReplicateName), file_rank=natural_rank(table.FileName)
    )
    # Only a replicate that the report names can have several files.
    alone = table.groupby(order).ngroup().mask(is_named, -1)
    table["replicate"] = table.groupby([table.report, table["rank"], alone]).ngroup()
    return table.sort_values(["replicate", "file_rank", *order]).drop(columns=["rank", "file_rank"])


def _spelled_alike(names: "pd.Series[str]") -> "pd.Series[str]":
    """Names that differ only in spaces, case or a full stop take their commonest spelling."""
    names = names.str.split().str.join(" ").astype(names.dtype)
    names = names.mask(names.str.fullmatch("(?i)#?n/a"), "")
    meant = names.str.normalize("NFKC").str.casefold().str.rstrip(".")
    return names.groupby(meant).transform(lambda alike: alike.mode()[0])


def _made_names(runs: pd.DataFrame) -> list[str]:
    """The file's stem, and whatever tells apart the samples that share the file."""
    text = runs.filter(_OF_REPLICATE)
    file = [runs[key] for key in (*_FILE, "SampleName")]
    marks = text.where(text.groupby(file).transform("nunique") > 1, "") if len(text.T) else text
    return [
        "_".join(dict.fromkeys(filter(None, (PureWindowsPath(name).stem, *own))))
        for name, own in zip(runs.FileName, marks.to_numpy(object), strict=True)
    ]


def sample_types(runs: pd.DataFrame) -> "pd.Series[str]":
    """BLANK, STANDARD or QC, from any of Skyline's languages; else empty."""
    found = [runs.SampleType.str.contains(words, case=False) for words in _SAMPLE_TYPES.values()]
    return pd.Series(np.select(found, list(_SAMPLE_TYPES), ""), runs.index)


def levels_in(names: "pd.Series[str]") -> "pd.Series[str]":
    """Low, mid or high, where a control's name says so as in "QC low", "QC_L2" or "LQC"."""
    letter = names.str.lower().str.extract(_LEVEL).fillna("").sum(axis=1)
    return letter.map({"l": "low", "m": "mid", "h": "high", "": ""})


def numbers_in(column: "pd.Series[str]") -> "pd.Series[float]":
    return pd.to_numeric(column.str.replace(",", "."), errors="coerce")


def acquired_hours(runs: pd.DataFrame) -> "pd.Series[float]":
    """Since the first run; NaN where unknown.

    A localized report may put the day first. Of the two readings, the one that keeps the study
    together is taken.
    """
    text, readings = runs.AcquiredTime, []
    for day_first in (False, True):
        times = pd.to_datetime(text, format="mixed", dayfirst=day_first, errors="coerce", utc=True)
        readings.append((times - times.min()) / pd.Timedelta(hours=1))
    return min(readings, key=lambda hours: np.nan_to_num(hours.max()))
