"""The columns of an area report, whose replicates and labels may be pivoted into columns."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path

import pyarrow as pa

from skyline_tool.errors import InputError
from skyline_tool.formats.skyline import pivots
from skyline_tool.formats.skyline.columns import (
    ION_PARTS,
    NAMES,
    RUN_COLUMNS,
    find_columns,
    with_annotations,
)
from skyline_tool.formats.skyline.pivots import Reading, Title
from skyline_tool.ledger import Ledger, first_few

AREAS_REPORT_NAME = "SkyDIA_Areas_4"
AREAS_ADVICE = f"Export the report {AREAS_REPORT_NAME}, which SkyDIA installs, from Skyline"
TOTALS = "TotalAreaFragment", "TotalArea", "TotalAreaMs1"  # in order of preference
_AREAS = "TotalArea", *TOTALS, "Area"
_OF_LABEL = (
    *("ModifiedSequence", "Precursor", "PrecursorAdduct", "IsotopeLabelType"),
    *("PrecursorCharge", "PrecursorMz", "PrecursorLocator"),
)
OF_PRECURSOR = (
    *("ProteinName", "PeptideModifiedSequence", "PeptideSequence", "StandardType", "IsDecoy"),
    *("MoleculeName", "MoleculeText", "MoleculeLocator", "ExplicitRetentionTime"),
    *("SpectrumFilter", "ProteinGene", *_OF_LABEL),
)
OF_TRANSITION = (
    *("FragmentIon", "Transition", *ION_PARTS),
    *("ProductCharge", "ProductMz", "Quantitative", "TransitionLocator"),
)
# Each verdict that SkyDIA leaves in a document, and the annotation that is set with it
SCORE_OF = {"Suitable": "SuitabilityScore", "Detected": "QValue", "Usable": "UsableReason"}
_OURS = *SCORE_OF, *SCORE_OF.values()

_FURTHER = {
    "TotalAreaFragment": ("総面積断片", "片段总面积"),
    "TotalArea": ("総面積", "合計面積", "总面积"),
    "TotalAreaMs1": ("総面積MS1", "MS1 总面积"),
    "Area": ("面積", "面积"),
    "BestRetentionTime": (
        *(
            "最良保持時間",
            "最佳保留时间",
            "PeptideRetentionTime",
            "ペプチド保持時間",
            "肽段保留时间",
        ),
        *("MoleculeRetentionTime", "分子保持時間", "分子保留时间"),
    ),
    "RetentionTime": ("保持時間", "保留时间"),
    **{name: (f"SkyDIA_{name}", f"annotation_SkyDIA_{name}") for name in _OURS},
    "CountTruncated": (),
    "Truncated": ("切断", "截短的"),
    "PrecursorLocator": ("プリカーサーロケーター", "母离子定位器"),
    # Forms of the sequence that do for areas, though Skyline's import may not take them back
    "OtherSequence": (
        "PeptideModifiedSequenceThreeLetterCodes",
        "PeptideModifiedSequenceAverageMasses",
        "ModifiedSequenceThreeLetterCodes",
        "ModifiedSequenceAverageMasses",
    ),
    pivots.SUMMARY: tuple(
        f"{statistic}{measure}"
        for statistic in ("Mean", "Cv", "Stdev", "StdDev", "Median", "Min", "Max", "Sum", "Count")
        for measure in ("Area", *TOTALS)
    ),
    pivots.DERIVED: (
        *("NormalizedArea", "PrecursorNormalizedArea", "AreaNormalized", "TotalAreaNormalized"),
        *("TotalIonCurrentArea", "TicArea", "ExplicitGlobalStandardArea", "MedianPeakArea"),
        *("SkyDIA_NormalizedArea", "AreaRatio", "TotalAreaRatio"),
    ),
}
_OF_PEAK = (
    *(*TOTALS, "Area", "BestRetentionTime", "RetentionTime", "MinStartTime", "MaxEndTime"),
    *(*_OURS, "DetectionQValue", "CountTruncated", "Truncated", "PrecursorResultLocator"),
    "OptStep",
)
_NAMING_RUNS = "ReplicateName", "FileName", "FilePath"
_PIVOT = "\x1f"  # between a column's name, its label and its replicate


def match_area_columns(
    annotations: Mapping[str, str], ledger: Ledger, path: Path, headers: Sequence[str]
) -> dict[str, int]:
    """The position of each column that is read. `annotations` are the user's own headers."""
    found = _find(headers, annotations)
    if not (found.keys() & _AREAS and found.keys() & _NAMING_RUNS):
        found = _with_pivoted(found, headers, annotations, path, ledger)
    names = set(map(_name, found))
    if any(_title(key).replicate for key in found):
        names.add("ReplicateName")
    if missing := [group[0] for group in (NAMES, _NAMING_RUNS, _AREAS) if not names & set(group)]:
        cause = f"needed columns are missing: {', '.join(missing)}"
        if not names & set(_AREAS) and names & {pivots.SUMMARY, pivots.DERIVED}:
            cause += " (a mean, a ratio or an area that is already normalized will not do)"
        raise InputError(path, cause, AREAS_ADVICE, "row 1")
    wanted = {*OF_PRECURSOR, *RUN_COLUMNS, *_OF_PEAK, *OF_TRANSITION}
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
        groups[_title(key)][_name(key)] = table[key]
    names, parts = sorted(plain_names(frozenset(table.column_names))), []
    for (label, replicate), own in list(groups.items()):
        if own.keys() & _AREAS:
            titles = {"ReplicateName": replicate, "IsotopeLabelType": label}
            columns = dict.fromkeys(names, pa.repeat("", len(table))) | groups["", ""]
            columns |= groups["", replicate] | groups[label, ""] | own
            columns |= {name: pa.repeat(text, len(table)) for name, text in titles.items() if text}
            parts.append(pa.table(columns))
    return pa.concat_tables(parts)


def _find(headers: Sequence[str], annotations: Mapping[str, str]) -> dict[str, int]:
    found = with_annotations(find_columns(headers, _FURTHER), headers, annotations)
    if "OtherSequence" in found and not found.keys() & NAMES[:2]:
        found["ModifiedSequence"] = found["OtherSequence"]
    return found


def _with_pivoted(
    plain: dict[str, int],
    headers: Sequence[str],
    annotations: Mapping[str, str],
    path: Path,
    ledger: Ledger,
) -> dict[str, int]:
    find = cache(lambda *captions: _find(captions, annotations))
    each = [pivots.readings_of(one, lambda end: next(iter(find(end)), "")) for one in headers]
    readings = pivots.settled(each, _AREAS, bool(plain.keys() & OF_TRANSITION))
    known = {position: one for position, one in enumerate(readings) if one}
    if not (titles := _titles(list(known.values()), plain, path)):
        return plain | {one.kind: n for n, one in known.items() if one.kind == pivots.DERIVED}
    summaries = [headers[n] for n, one in known.items() if one.kind == pivots.SUMMARY]
    _note_reading(titles, summaries, path, ledger)
    # A column may also hold for all labels of a replicate, or for all replicates of a label.
    for label, replicate in list(titles.values()):
        titles.setdefault(label, Title(label, ""))
        titles.setdefault(replicate, Title("", replicate))
    found, positions = (
        {name: n for name, n in plain.items() if name not in _AREAS},
        defaultdict(list),
    )
    for position, one in known.items():
        positions[one.title].append(position)
    for text in filter(None, titles):
        for name, place in find(*(known[n].caption for n in positions[text])).items():
            found[_PIVOT.join((name, *titles[text]))] = positions[text][place]
    return dict(sorted(found.items(), key=lambda item: item[1]))


def _titles(readings: list[Reading], plain: dict[str, int], path: Path) -> dict[str, Title]:
    """Of the pivoted columns that have an area."""
    if not (areas := [one for one in readings if one.kind in _AREAS and one.title]):
        return {}
    _refuse_repeats(areas, path)
    labels = {one.title for one in readings if one.kind in _OF_LABEL and one.title}
    labels = {one for one in labels if any(area.title.startswith(one) for area in areas)}
    in_rows = ["label"] * ("IsotopeLabelType" in plain)
    in_rows += ["replicate"] * bool(plain.keys() & _NAMING_RUNS)
    return pivots.split_titles(areas, labels, in_rows)


def _refuse_repeats(areas: list[Reading], path: Path) -> None:
    (title, kind), count = Counter((one.title, one.kind) for one in areas).most_common(1)[0]
    if count > 1:
        cause = f"has {count} columns of {kind} for {title!r}"
        raise InputError(path, cause, "Export it without the pivot", "row 1")


def _note_reading(
    titles: dict[str, Title], summaries: list[str], path: Path, ledger: Ledger
) -> None:
    sides = (list(dict.fromkeys(filter(None, side))) for side in zip(*titles.values(), strict=True))
    named = zip(("labels", "replicates"), sides, strict=True)
    parts = [f"the {what} {first_few(names)}" for what, names in named if names]
    left = f" These are summaries, and no runs: {first_few(summaries)}." * bool(summaries)
    ledger.note(f"The columns of {path.name} were read as {'; and '.join(parts)}.{left}")


def _title(key: str) -> Title:
    return Title(*key.split(_PIVOT)[1:] or ("", ""))


def _name(key: str) -> str:
    return key.partition(_PIVOT)[0]
