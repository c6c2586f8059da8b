"""The columns of a chromatogram report, under all the headers that Skyline gives them."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from skyline_tool.errors import InputError

REPORT_NAME = "SkyDIA_Chromatograms_5"
EXPORT_ADVICE = f"Export the report {REPORT_NAME}, which SkyDIA installs, from Skyline"

ANNOTATIONS = "Condition", "BioReplicate", "Batch", "Fraction"  # of replicates

# Invariant name, then Japanese, Chinese and other names. English ones only add spaces.
_HEADERS = {
    "ProteinName": (
        *("タンパク質名", "蛋白质名称", "Protein", "タンパク質", "蛋白质"),
        *(
            "MoleculeListName",
            "分子リスト名",
            "分子列表名称",
            "MoleculeList",
            "分子リスト",
            "分子列表",
        ),
        *("ProteinAccession", "ProteinPreferredName"),
    ),
    "ProteinGene": ("Gene", "Genes", "GeneName"),
    "PeptideModifiedSequence": (
        "ペプチド修飾シークエンス",
        "肽段修饰序列",
        "PeptideModifiedSequenceMonoisotopicMasses",
        "PeptideModifiedSequenceUnimodIds",
        "ペプチド修飾シークエンスのモノアイソトピック質量",
        "肽段修饰序列单一同位素质量",
        "ペプチド修飾シークエンスのUnimod Id",
        "肽段修饰序列 Unimod ID",
        "PeptideModifiedSequenceFullNames",
        "ペプチド修飾シークエンスのフルネーム",
        "肽段修饰序列全名",
    ),
    "ModifiedSequence": (
        *("修飾シークエンス", "修改的序列", "ModifiedSequenceMonoisotopicMasses"),
        *("ModifiedSequenceUnimodIds", "ModifiedSequenceFullNames"),
    ),
    "PeptideSequence": ("ペプチドシークエンス", "肽段序列", "Peptide", "ペプチド", "肽段"),
    "MoleculeName": ("分子名", "分子名称", "IonName", "Molecule", "分子", "PrecursorIonName"),
    # How Skyline shows a molecule, with or without a name
    "MoleculeText": (
        "Molecule",
        "分子",
        "Peptide",
        "ペプチド",
        "肽段",
        "MoleculeFormula",
        "IonFormula",
    ),
    "MoleculeLocator": (
        "分子ロケーター",
        "分子定位器",
        "PeptideLocator",
        "ペプチドロケーター",
        "肽段定位器",
    ),
    "Precursor": ("プリカーサー", "母离子"),
    "PrecursorAdduct": ("プリカーサー付加物", "母离子加合物"),
    "SpectrumFilter": ("スペクトルフィルタ", "谱图过滤器"),
    "IsotopeLabelType": ("同位体標識タイプ", "同位素标记类型"),
    "IsDecoy": ("同位体デコイ", "是诱饵", "PrecursorIsDecoy", "TransitionIsDecoy"),
    "PrecursorCharge": ("プリカーサー電荷", "母离子电荷"),
    "PrecursorMz": ("プリカーサーMz", "母离子质荷比"),
    "FragmentIon": ("断片イオン", "碎片离子"),
    "FragmentIonType": (),
    "FragmentIonOrdinal": (),
    "LossNeutralMass": (),
    "IsotopeDistIndex": (),
    "Transition": ("トランジション", "离子对", "ProductIonFormula", "ProductNeutralFormula"),
    "ProductCharge": ("プロダクト電荷", "子离子电荷"),
    "ProductMz": ("プロダクトMz", "子离子质荷比"),
    "LibraryIntensity": ("ライブラリ強度", "库强度"),
    "Quantitative": ("定量",),
    "TransitionLocator": ("トランジションロケーター", "离子对定位器"),
    "ReplicateName": ("繰り返し測定名", "重复测定名称", "Replicate", "繰り返し測定", "重复测定"),
    "FileName": ("ファイル名", "文件名称"),
    # Older Skylines have only ResultFile.
    "FilePath": ("ファイルパス", "文件路径", "ResultFile", "結果ファイル", "结果文件"),
    "SampleName": ("試料名", "样品名称"),
    "AcquiredTime": ("取得時間", "采集时间"),
    "PrecursorResultLocator": ("プリカーサー結果ロケーター", "母离子结果定位器"),
    "MinStartTime": ("最小開始時間", "启动时间最小值"),
    "MaxEndTime": ("最大終了時間", "结束时间最大值"),
    "UserSetTotal": ("ユーザーセットの合計", "用户设定总数"),
    "OptStep": ("最適ステップ", "最优步骤"),
    "DetectionQValue": ("検知Q値", "检测 Q 值", "annotation_QValue"),
    "DetectionZScore": ("検知Zスコア", "检测 Z 得分"),
    "StandardType": ("標準タイプ", "标准类型"),
    "SampleType": ("試料タイプ", "样品类型"),
    "RetentionTimeCalculatorScore": ("保持時間カルキュレータスコア", "保留时间计算器得分", "iRT"),
    "PredictedRetentionTime": ("予測保持時間", "预测保留时间"),
    "ExplicitRetentionTime": ("明示的保持時間", "明确保留时间"),
    "ExplicitRetentionTimeWindow": (),
    "AnalyteConcentration": ("アナライト濃度", "分析物浓度"),
    "SampleDilutionFactor": ("試料希釈倍数", "样品稀释因子"),
    "BatchName": ("バッチ名", "批次名称"),
    **{name: (f"annotation_{name}",) for name in ANNOTATIONS},
    # Settings of a document, for which Skyline's reports have no column
    "QuantificationMsLevel": (),
    "RelativeRetentionTime": (),
    "DocumentArea": (),  # as saved, beside times that are not rounded
    "InterpolatedTimes": ("補間された時間", "内插时间", "Times"),
    "InterpolatedIntensities": ("補間された強度", "内插强度", "Intensities"),
    "InterpolatedMassErrors": ("補間された質量誤差", "内插质量误差"),
    "RawTimes": ("生データ時間", "原始时间"),
    "RawIntensities": ("生データ強度", "原始强度"),
    "RawMassErrors": ("生データ質量誤差", "原始质量误差"),
}

ION_PARTS = "FragmentIonType", "FragmentIonOrdinal", "LossNeutralMass", "IsotopeDistIndex"
TRANSITION_COLUMNS = (
    *("ProteinName", "PeptideModifiedSequence", "ModifiedSequence", "PeptideSequence"),
    *("IsotopeLabelType", "IsDecoy", "PrecursorCharge", "PrecursorMz"),
    *("FragmentIon", "ProductCharge", "ProductMz", "Quantitative", "TransitionLocator"),
    *("LibraryIntensity", "RetentionTimeCalculatorScore"),
    *("MoleculeName", "MoleculeText", "MoleculeLocator", "PrecursorAdduct"),
    *("SpectrumFilter", "StandardType", "ExplicitRetentionTime", "ExplicitRetentionTimeWindow"),
    *("QuantificationMsLevel", "RelativeRetentionTime", "Precursor", "Transition", *ION_PARTS),
    "ProteinGene",
)
RUN_COLUMNS = (
    *("ReplicateName", "FileName", "FilePath", "SampleName"),
    *("SampleType", "AcquiredTime", *ANNOTATIONS),
    *("AnalyteConcentration", "SampleDilutionFactor", "BatchName"),
)
# Skyline's own scores, which undo restores
DETECTION_COLUMNS = "DetectionQValue", "DetectionZScore"
LIST_COLUMNS = "Times", "Intensities", "MassErrors"

_BOUNDARIES = "MinStartTime", "MaxEndTime"
NAMES = (
    "PeptideModifiedSequence",
    "ModifiedSequence",
    "PeptideSequence",
    "MoleculeName",
    "MoleculeText",
)
_NEEDED = (
    NAMES,
    ("PrecursorCharge", "PrecursorMz", "PrecursorAdduct", "Precursor"),
    ("FragmentIon", "FragmentIonType", "Transition"),
    ("FileName", "FilePath", "ReplicateName"),
)


def positions_of(headers: Sequence[str], names: Mapping[str, Sequence[str]]) -> dict[str, int]:
    """Of each name, or else of the first of its other headers that is there."""
    position = {_plain_header(header): n for n, header in reversed(list(enumerate(headers)))}
    found = {}
    for name, others in names.items():
        if known := [position[k] for k in map(_plain_header, (name, *others)) if k in position]:
            found[name] = known[0]
    return found


def find_columns(
    headers: Sequence[str], further: Mapping[str, Sequence[str]] | None = None
) -> dict[str, int]:
    """The position of each known column. `further` has more, each with its other headers."""
    found = positions_of(headers, {**_HEADERS, **(further or {})})
    # Peptide stands in for a sequence only where the report has no modified one.
    is_text = "MoleculeText" in found and found["MoleculeText"] == found.get("PeptideSequence")
    if is_text and found.keys() & {"PeptideModifiedSequence", "ModifiedSequence"}:
        del found["PeptideSequence"]
    unneeded = ("Transition", *ION_PARTS) if "FragmentIon" in found else ()
    return {name: n for name, n in found.items() if name not in unneeded}


def with_annotations(
    found: dict[str, int], headers: Sequence[str], chosen: Mapping[str, str]
) -> dict[str, int]:
    """`chosen` gives the user's own header for some of ANNOTATIONS."""
    own = find_columns(headers, {f"?{n}": (h, f"annotation_{h}") for n, h in chosen.items()})
    kept = {name: n for name, n in found.items() if name not in chosen}
    return kept | {name: own[f"?{name}"] for name in chosen if f"?{name}" in own}


def count_known(headers: Sequence[str]) -> int:
    """How many names tell that a row is the header of one of Skyline's tables."""
    return len(_KNOWN.intersection(map(_plain_header, headers)))


def require_columns(path: Path, found: dict[str, int], needed: Sequence[Sequence[str]]) -> None:
    """One of each group is needed; the message names the first."""
    if missing := [names[0] for names in needed if not found.keys() & set(names)]:
        cause = f"needed columns are missing: {', '.join(missing)}"
        raise InputError(path, cause, EXPORT_ADVICE, "row 1")


def match_columns(
    path: Path, headers: Sequence[str], annotations: Mapping[str, str] | None = None
) -> dict[str, int]:
    """The position of each column we read. Lists go by LIST_COLUMNS, interpolated ones first."""
    found = with_annotations(find_columns(headers), headers, annotations or {})
    kind = max(("Interpolated", "Raw"), key=lambda kind: _count(found, kind))
    together = [kind + "Times", kind + "Intensities"]
    if found.keys() & set(_BOUNDARIES):
        together += _BOUNDARIES
    require_columns(path, found, [*_NEEDED, *([name] for name in together)])
    lists = {name: found[kind + name] for name in LIST_COLUMNS if kind + name in found}
    return {name: n for name, n in found.items() if not name.endswith(LIST_COLUMNS)} | lists


def _count(found: dict[str, int], kind: str) -> int:
    return sum(kind + name in found for name in LIST_COLUMNS[:2])


def _plain_header(header: str) -> str:
    return re.sub(r"[\s_.]", "", header).casefold()  # R writes Precursor.Mz


_KNOWN = {_plain_header(one) for name, others in _HEADERS.items() for one in (name, *others)}
