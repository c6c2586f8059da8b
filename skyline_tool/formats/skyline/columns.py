"""The columns of a chromatogram report, under all the headers that Skyline gives them."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from skyline_tool.errors import InputError

REPORT_NAME = "SkyDIA_Chromatograms_3"
EXPORT_ADVICE = f"Export the report {REPORT_NAME}, which SkyDIA installs, from Skyline"

# Invariant name, then Japanese, Chinese and other names. English ones only add spaces.
_HEADERS = {
    "ProteinName": ("タンパク質名", "蛋白质名称", "Protein", "MoleculeListName", "MoleculeList"),
    "PeptideModifiedSequence": (
        "ペプチド修飾シークエンス",
        "肽段修饰序列",
        "PeptideModifiedSequenceMonoisotopicMasses",
        "PeptideModifiedSequenceUnimodIds",
        "ペプチド修飾シークエンスのモノアイソトピック質量",
        "肽段修饰序列单一同位素质量",
        "ペプチド修飾シークエンスのUnimod Id",
        "肽段修饰序列 Unimod ID",
    ),
    "ModifiedSequence": ("修飾シークエンス", "修改的序列"),
    "PeptideSequence": ("Peptide",),
    "MoleculeName": ("Molecule",),
    "MoleculeText": ("Molecule", "Peptide"),  # how Skyline shows one, with or without a name
    "MoleculeLocator": ("PeptideLocator",),
    "PrecursorAdduct": (),
    "SpectrumFilter": (),
    "IsotopeLabelType": ("同位体標識タイプ", "同位素标记类型"),
    "IsDecoy": ("同位体デコイ", "是诱饵", "PrecursorIsDecoy"),
    "PrecursorCharge": ("プリカーサー電荷", "母离子电荷"),
    "PrecursorMz": ("プリカーサーMz", "母离子质荷比"),
    "FragmentIon": ("断片イオン", "碎片离子"),
    "ProductCharge": ("プロダクト電荷", "子离子电荷"),
    "ProductMz": ("プロダクトMz", "子离子质荷比"),
    "LibraryIntensity": ("ライブラリ強度", "库强度"),
    "Quantitative": ("定量",),
    "TransitionLocator": ("トランジションロケーター", "离子对定位器"),
    "ReplicateName": ("繰り返し測定名", "重复测定名称", "Replicate"),
    "FileName": ("ファイル名", "文件名称"),
    "FilePath": ("ファイルパス", "文件路径", "ResultFile"),  # older Skylines have only the last
    "SampleName": ("試料名", "样品名称"),
    "PrecursorResultLocator": ("プリカーサー結果ロケーター", "母离子结果定位器"),
    "MinStartTime": ("最小開始時間", "启动时间最小值"),
    "MaxEndTime": ("最大終了時間", "结束时间最大值"),
    "UserSetTotal": (),
    "OptStep": (),
    "DetectionQValue": ("検知Q値", "检测 Q 值", "annotation_QValue"),
    "DetectionZScore": ("検知Zスコア", "检测 Z 得分"),
    "StandardType": (),
    "SampleType": ("試料タイプ", "样品类型"),
    "Condition": (),
    "BioReplicate": (),
    "RetentionTimeCalculatorScore": ("保持時間カルキュレータスコア", "保留时间计算器得分", "iRT"),
    "PredictedRetentionTime": ("予測保持時間", "预测保留时间"),
    "ExplicitRetentionTime": ("明示的保持時間", "明确保留时间"),
    "ExplicitRetentionTimeWindow": (),
    "AnalyteConcentration": ("アナライト濃度", "分析物浓度"),
    "SampleDilutionFactor": (),
    "BatchName": ("バッチ名", "批次名称"),
    # Settings of a document, for which Skyline's reports have no column
    "QuantificationMsLevel": (),
    "RelativeRetentionTime": (),
    "InterpolatedTimes": ("補間された時間", "内插时间", "Times"),
    "InterpolatedIntensities": ("補間された強度", "内插强度", "Intensities"),
    "InterpolatedMassErrors": ("補間された質量誤差", "内插质量误差"),
    "RawTimes": ("生データ時間", "原始时间"),
    "RawIntensities": ("生データ強度", "原始强度"),
    "RawMassErrors": ("生データ質量誤差", "原始质量误差"),
}

TRANSITION_COLUMNS = (
    *("ProteinName", "PeptideModifiedSequence", "ModifiedSequence", "PeptideSequence"),
    *("IsotopeLabelType", "IsDecoy", "PrecursorCharge", "PrecursorMz"),
    *("FragmentIon", "ProductCharge", "ProductMz", "Quantitative", "TransitionLocator"),
    *("LibraryIntensity", "RetentionTimeCalculatorScore"),
    *("MoleculeName", "MoleculeText", "MoleculeLocator", "PrecursorAdduct"),
    *("SpectrumFilter", "StandardType", "ExplicitRetentionTime", "ExplicitRetentionTimeWindow"),
    *("QuantificationMsLevel", "RelativeRetentionTime"),
)
RUN_COLUMNS = (
    *("ReplicateName", "FileName", "FilePath", "SampleName"),
    *("SampleType", "Condition", "BioReplicate"),
    *("AnalyteConcentration", "SampleDilutionFactor", "BatchName"),
)
# Skyline's own scores. They are read only so that undo can restore them.
DETECTION_COLUMNS = "DetectionQValue", "DetectionZScore"
LIST_COLUMNS = "Times", "Intensities", "MassErrors"

_BOUNDARIES = "MinStartTime", "MaxEndTime"
_NEEDED = (
    ("PeptideModifiedSequence", "ModifiedSequence", "PeptideSequence", "MoleculeName"),
    ("PrecursorCharge", "PrecursorMz", "PrecursorAdduct"),
    ("FragmentIon",),
    ("FileName", "FilePath", "ReplicateName"),
)


def find_columns(
    headers: Sequence[str], further: Mapping[str, Sequence[str]] | None = None
) -> dict[str, int]:
    """The position of each known column. `further` has more, each with its other headers."""
    position = {_plain(header): n for n, header in reversed(list(enumerate(headers)))}
    found = {}
    for name, others in {**_HEADERS, **(further or {})}.items():
        if known := [position[key] for key in map(_plain, (name, *others)) if key in position]:
            found[name] = known[0]
    # Peptide stands in for a sequence only where the report has no modified one.
    is_text = "MoleculeText" in found and found["MoleculeText"] == found.get("PeptideSequence")
    if is_text and found.keys() & {"PeptideModifiedSequence", "ModifiedSequence"}:
        del found["PeptideSequence"]
    return found


def count_known(headers: Sequence[str]) -> int:
    """How many names tell that a row is the header of one of Skyline's tables."""
    return len(_KNOWN.intersection(map(_plain, headers)))


def require_columns(path: Path, found: dict[str, int], needed: Sequence[Sequence[str]]) -> None:
    """One of each group is needed; the message names the first."""
    if missing := [names[0] for names in needed if not found.keys() & set(names)]:
        cause = f"needed columns are missing: {', '.join(missing)}"
        raise InputError(path, cause, EXPORT_ADVICE, "row 1")


def match_columns(path: Path, headers: Sequence[str]) -> dict[str, int]:
    """The position of each column we read. Lists go by LIST_COLUMNS, interpolated ones first."""
    found = find_columns(headers)
    kind = max(("Interpolated", "Raw"), key=lambda kind: _count(found, kind))
    together = [kind + "Times", kind + "Intensities"]
    if found.keys() & set(_BOUNDARIES):
        together += _BOUNDARIES
    require_columns(path, found, [*_NEEDED, *([name] for name in together)])
    lists = {name: found[kind + name] for name in LIST_COLUMNS if kind + name in found}
    return {name: n for name, n in found.items() if not name.endswith(LIST_COLUMNS)} | lists


def _count(found: dict[str, int], kind: str) -> int:
    return sum(kind + name in found for name in LIST_COLUMNS[:2])


def _plain(header: str) -> str:
    return re.sub(r"[\s_.]", "", header).casefold()  # R writes Precursor.Mz


_KNOWN = {_plain(one) for name, others in _HEADERS.items() for one in (name, *others)}
