"""The columns of an area report, whose replicates and labels may be pivoted into columns."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import pyarrow as pa

from skyline_tool.errors import InputError
from skyline_tool.formats.skyline.columns import find_columns

AREAS_REPORT_NAME = "SkyDIA_Areas_2"
AREAS_ADVICE = f"Export the report {AREAS_REPORT_NAME}, which SkyDIA installs, from Skyline"
TOTALS = "TotalAreaFragment", "TotalArea", "TotalAreaMs1"  # in order of preference
OF_PRECURSOR = (
    *("ProteinName", "PeptideModifiedSequence", "ModifiedSequence", "PeptideSequence"),
    *("MoleculeName", "MoleculeText", "MoleculeLocator", "PrecursorAdduct"),
    *("SpectrumFilter", "IsotopeLabelType", "IsDecoy"),
    *("PrecursorCharge", "PrecursorMz", "StandardType", "PrecursorLocator"),
)
OF_TRANSITION = "FragmentIon", "ProductCharge", "ProductMz", "Quantitative", "TransitionLocator"
OF_RUN = "ReplicateName", "FileName", "FilePath", "SampleName", "SampleType", "Condition"
# Each verdict that SkyDIA leaves in a document, and the annotation that is set with it
SCORE_OF = {"Suitable": "SuitabilityScore", "Detected": "QValue", "Usable": "UsableReason"}
_OURS = *SCORE_OF, *SCORE_OF.values()

_FURTHER = {
    "TotalAreaFragment": (),
    "TotalArea": ("合計面積", "总面积"),
    "TotalAreaMs1": (),
    "Area": ("面積", "面积"),
    "BestRetentionTime": ("PeptideRetentionTime", "MoleculeRetentionTime"),
    "RetentionTime": ("保持時間", "保留时间"),
    **{name: (f"SkyDIA_{name}", f"annotation_SkyDIA_{name}") for name in _OURS},
    "CountTruncated": (),
    "Truncated": (),
    "StandardType": (),
    "SampleType": ("試料タイプ", "样品类型"),
    "PrecursorLocator": ("プリカーサーロケーター", "母离子定位器"),
    # Known only so that they are not taken for the Area of a replicate named "Normalized"
    "other": ("NormalizedArea", "TotalIonCurrentArea", "TicArea"),
}
_OF_PEAK = (
    *(*TOTALS, "Area", "BestRetentionTime", "RetentionTime", "MinStartTime", "MaxEndTime"),
    *(*_OURS, "DetectionQValue", "CountTruncated", "Truncated", "PrecursorResultLocator"),
    "OptStep",
)
_NEEDED = (
    ("PeptideModifiedSequence", "ModifiedSequence", "PeptideSequence", "MoleculeName"),
    ("ReplicateName", "FileName", "FilePath"),
    ("TotalArea", *TOTALS, "Area"),
)
_LABEL = re.compile(r"(?:^| )(light|heavy|medium)$")
_PIVOT = "\x1f"  # between a column's name and what it is pivoted on


def match_area_columns(condition: str, path: Path, headers: Sequence[str]) -> dict[str, int]:
    """The position of each column that is read. The column `condition` goes by Condition."""
    further = _FURTHER | {"named": (condition, f"annotation_{condition}")}
    found = find_columns(headers, further)
    if not found.keys() & {*TOTALS, "Area"}:
        found |= _pivoted(headers, further)
    found = {
        key.replace("named", "Condition", key.startswith("named")): position
        for key, position in found.items()
        if _name(key) != "Condition"
    }
    names = set(map(_name, found))
    if any(_parts(key.partition(_PIVOT)[2])[0] for key in found):
        names.add("ReplicateName")
    if missing := [group[0] for group in _NEEDED if not names & set(group)]:
        cause = f"needed columns are missing: {', '.join(missing)}"
        raise InputError(path, cause, AREAS_ADVICE, "row 1")
    wanted = {*OF_PRECURSOR, *OF_RUN, *_OF_PEAK, *OF_TRANSITION}
    if names & set(TOTALS):  # Skyline's totals leave nothing to ask of the transitions
        wanted -= {*OF_TRANSITION, "Area", "Truncated"}
    if "BestRetentionTime" in names:
        wanted -= {"RetentionTime", "MinStartTime", "MaxEndTime"}
    return {key: position for key, position in found.items() if _name(key) in wanted}


def plain_names(columns: frozenset[str]) -> frozenset[str]:
    return frozenset(map(_name, columns))


def unpivoted(table: pa.Table) -> pa.Table:
    """The same rows again for each replicate and label that has columns of its own."""
    groups: dict[tuple[str, str], dict[str, pa.ChunkedArray]] = defaultdict(dict)
    for key in table.column_names:
        groups[_parts(key.partition(_PIVOT)[2])][_name(key)] = table[key]
    names, parts = sorted(plain_names(frozenset(table.column_names))), []
    for (replicate, label), own in list(groups.items()):
        if own.keys() & {*TOTALS, "Area"}:
            titles = {"ReplicateName": replicate, "IsotopeLabelType": label}
            columns = dict.fromkeys(names, pa.repeat("", len(table))) | groups["", ""]
            columns |= {name: pa.repeat(text, len(table)) for name, text in titles.items() if text}
            parts.append(pa.table(columns | groups[replicate, ""] | groups["", label] | own))
    return pa.concat_tables(parts)


def _pivoted(headers: Sequence[str], further: dict[str, tuple[str, ...]]) -> dict[str, int]:
    """Skyline heads these "A_1 Total Area". The longest known ending is the column's name."""
    found: dict[str, int] = {}
    known: dict[str, list[str]] = {}
    for position, header in enumerate(headers):
        cuts = [0, *(gap.end() for gap in re.finditer(r"[ _.]", header))]
        for cut in cuts:
            if (ending := header[cut:]) not in known:
                known[ending] = list(find_columns([ending], further))
            if known[ending]:
                for name in known[ending] if cut else ():
                    found.setdefault(f"{name}{_PIVOT}{header[: cut - 1]}", position)
                break
    # "Average Measured Retention Time" is not a replicate's column, since it has no area.
    with_area = {_parts(key.partition(_PIVOT)[2]) for key in found if _name(key) in _NEEDED[2]}
    titles = {part for run, label in with_area for part in ((run, label), (run, ""), ("", label))}
    return {key: n for key, n in found.items() if _parts(key.partition(_PIVOT)[2]) in titles}


def _parts(title: str) -> tuple[str, str]:
    """The replicate and the label in a pivoted column's title; either may be empty."""
    label = _LABEL.search(title)
    return (title[: label.start()], label[1]) if label else (title, "")


def _name(key: str) -> str:
    return key.partition(_PIVOT)[0]
