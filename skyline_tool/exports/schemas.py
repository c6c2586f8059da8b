"""The declared result tables; docs/reference/files.md says what each column means.

A table is written with those of its columns that the steps have made, in this order. Released
columns keep their name, type and meaning.
"""

import pandas as pd
import pyarrow as pa

from skyline_tool.formats.delimited import as_arrow

_TEXT, _NUMBER, _COUNT, _FLAG = pa.string(), pa.float64(), pa.int64(), pa.bool_()


def _of(kind: pa.DataType, *names: str) -> list[pa.Field]:
    return [pa.field(name, kind) for name in names]


_PRECURSOR = [
    *_of(_TEXT, "ProteinName", "PeptideModifiedSequence"),
    *_of(_COUNT, "PrecursorCharge"),
    *_of(_TEXT, "IsotopeLabelType"),
    *_of(_FLAG, "IsDecoy"),
]
OF_PRECURSOR = [field.name for field in _PRECURSOR]
OF_RUN = ["ReplicateName", "FileName", "SampleName", "Report"]
TELLING_APART = ["PrecursorAdduct", "SpectrumFilter", "Form"]  # only where a document has them

PEAKS = pa.schema(
    [
        *_PRECURSOR,
        *_of(_TEXT, "ReplicateName", "FileName"),
        *_of(_NUMBER, "RetentionTime", "MinStartTime", "MaxEndTime", "Area"),
        *_of(_FLAG, "Suitable"),
        *_of(_NUMBER, "SuitabilityScore", "Score", "QValue"),
        *_of(_FLAG, "Detected"),
        *_of(_NUMBER, "Quantity"),
        *_of(_TEXT, "PeakStatus"),
        *_of(_NUMBER, "NormalizedArea", "NormalizationFactor", "NormalizedQuantity", "PEP"),
        *_of(_NUMBER, "StudyQValue", "PeptideQValue", "ProteinQValue"),
        *_of(_NUMBER, "RunPeptideQValue", "RunProteinQValue"),
        *_of(_FLAG, "SeenElsewhere", "BorrowsSignal"),
        *_of(_TEXT, "ProteinGroup"),
        *_of(_NUMBER, "SuitabilityQValue", "PeptideSuitabilityQValue", "ShapeScore"),
        *_of(_NUMBER, "LibraryScore", "MassErrorScore", "ProfileScore", "InputSuitabilityScore"),
        *_of(_NUMBER, "Ms1Area", "InputMinStartTime", "InputMaxEndTime"),
        *_of(_TEXT, "SampleName"),
        *_of(_FLAG, "Usable"),
        *_of(_TEXT, "UsableReason"),
        *_of(_NUMBER, "PrecursorMz"),
        *_of(_TEXT, *TELLING_APART, "Report"),
        *_of(_NUMBER, "InputArea", "SignalToNoise", "PeakQuality"),
        *_of(_TEXT, "PeakQualityReason"),
        *_of(_FLAG, "Normalized"),
        *_of(_TEXT, "Decision"),
        *_of(_NUMBER, "QuantityError", "RatioToStandard"),
    ]
)
PERFORMANCE = pa.schema(
    [
        *_PRECURSOR[:-1],
        *_of(_TEXT, *TELLING_APART, "Series", "Measure", "Response"),
        *_of(_COUNT, "Replicates"),
        *_of(_NUMBER, "Before", "After"),
        *_of(_FLAG, "Worse"),
    ]
)
TRANSITIONS = pa.schema(
    [
        *_PRECURSOR,
        *_of(_TEXT, "FragmentIon"),
        *_of(_COUNT, "ProductCharge"),
        *_of(_NUMBER, "ProductMz"),
        *_of(_FLAG, "Quantitative"),
        *_of(_TEXT, "Reason"),
        *_of(_NUMBER, "ShapeScore", "Disagreement", "MassErrorPPM"),
        *_of(_FLAG, "InputQuantitative"),
        *_of(_TEXT, *TELLING_APART, "Report"),
        *_of(_NUMBER, "PrecursorMz"),
        *_of(_TEXT, "Decision"),
    ]
)
PROTEINS = pa.schema(
    [
        *_of(_TEXT, "ProteinGroup", "IsotopeLabelType", "ReplicateName", "FileName"),
        *_of(_NUMBER, "Quantity", "NormalizedQuantity", "Top3Quantity"),
        *_of(_COUNT, "Precursors"),
        *_of(_NUMBER, "ProteinQValue"),
        *_of(_TEXT, "SampleName", "Report"),
        *_of(_FLAG, "Normalized", "Linked"),
        *_of(_NUMBER, "RatioToStandard"),
        *_of(_TEXT, "Gene"),
    ]
)
PEPTIDE_ROWS = pa.schema(
    _of(_TEXT, "PeptideModifiedSequence", "IsotopeLabelType", "Form", "ProteinGroup", "Gene")
)
PEPTIDES = pa.schema(
    [
        *PEPTIDE_ROWS,
        *_of(_TEXT, *OF_RUN),
        *_of(_NUMBER, "Quantity", "NormalizedQuantity", "RatioToStandard"),
        *_of(_COUNT, "Precursors"),
        *_of(_FLAG, "Normalized", "Linked"),
    ]
)
MSSTATS = pa.schema(
    [
        *_of(_TEXT, "ProteinName", "PeptideSequence"),
        *_of(_COUNT, "PrecursorCharge"),
        *_of(_TEXT, "FragmentIon"),
        *_of(_COUNT, "ProductCharge"),
        *_of(_TEXT, "IsotopeLabelType", "Condition", "BioReplicate", "Run"),
        *_of(_NUMBER, "Intensity"),
        *_of(_COUNT, "Fraction"),
    ]
)
ALIGNMENT = pa.schema(
    [
        *_of(_TEXT, "ReplicateName", "FileName", "SampleName"),
        *_of(_NUMBER, "CommonTime", "RunTime", "Spread"),
        *_of(_COUNT, "Anchors"),
        *_of(_TEXT, "Report"),
    ]
)
RUN_QUALITY = pa.schema(
    [
        *_of(_TEXT, "ReplicateName", "FileName", "SampleName", "Outlier"),
        *_of(_COUNT, "Peaks", "UsablePeaks"),
        *_of(_NUMBER, "Log2Signal", "Log2StandardSignal", "Log2PeakWidth"),
        *_of(_NUMBER, "TimeShift", "MassOffsetPPM"),
        *_of(_TEXT, "Report"),
    ]
)
PI0 = pa.schema(
    [
        *_of(_TEXT, "IsotopeLabelType", "Level", "ReplicateName", "FileName"),
        *_of(_NUMBER, "Pi0"),
        *_of(_FLAG, "IsFloor"),
    ]
)
ENTRAPMENT = pa.schema(
    [
        *_of(_TEXT, "Level"),
        *_of(_NUMBER, "NominalFDR"),
        *_of(_COUNT, "Accepted", "Entrapped"),
        *_of(_NUMBER, "EntrapmentFDR"),
    ]
)
# The wide tables start with these, and go on with a number for each run.
PRECURSOR_ROWS = pa.schema([*_PRECURSOR[:-1], *_of(_TEXT, *TELLING_APART, "ProteinGroup")])
PROTEIN_ROWS = pa.schema(_of(_TEXT, "ProteinGroup", "IsotopeLabelType", "Gene"))
LEVELS = {"peptide": (PEPTIDES, PEPTIDE_ROWS), "protein": (PROTEINS, PROTEIN_ROWS)}


def conformed(table: pd.DataFrame, schema: pa.Schema) -> pa.Table:
    """The declared columns that the table has, in their order and with their types."""
    present = pa.schema([field for field in schema if field.name in table])
    return as_arrow(table[present.names]).cast(present)


def telling_nothing(precursors: pd.DataFrame) -> list[str]:
    """Those of TELLING_APART that are empty throughout."""
    return [name for name in TELLING_APART if (precursors[name] == "").all()]
