"""Every column of the result tables, declared once.

From these follow the fields in which the steps report, the types and order of the written tables,
Skyline's annotations, and docs/reference/columns.md. A new column takes a line here, and a step
that fills its field. A table is written with those of its columns that the steps have made.
Released columns keep their name, type, place and meaning.
"""

from collections.abc import Iterable
from enum import Enum, auto
from typing import Any, NamedTuple

from dia_plugins.data.arrays import Records


class Stage(Enum):
    """What computes a column."""

    OTHER = auto()  # the input gives it, or it is put together when the table is written
    CURATION = auto()
    SUITABILITY = auto()
    SCORING = auto()
    QUANTITIES = auto()
    NORMALIZATION = auto()


class Column(NamedTuple):
    """Its kind is str, int, float or bool, and its meaning is a cell of the manual."""

    name: str
    kind: type
    meaning: str
    step: Stage = Stage.OTHER
    field: str = ""  # in which that step reports it
    decimals: int = 0  # that are written of a float field
    is_annotation: bool = False  # Skyline gets it too, as SkyDIA_<name>


Columns = tuple[Column, ...]


def names_of(columns: Iterable[Column]) -> list[str]:
    return [one.name for one in columns]


def fields_of(columns: Columns, *steps: Stage) -> dict[str, type]:
    """The fields in which these steps report, with their types."""
    return {one.field: one.kind for one in columns if one.step in steps and one.field}


def values_of(columns: Columns, step: Stage, rows: Records) -> dict[str, Any]:
    """The step's columns from its fields, rounded as they are written."""
    return {
        one.name: rows[one.field].round(one.decimals) if one.kind is float else rows[one.field]
        for one in columns
        if one.step is step and one.field
    }


def _annotated(column: Column) -> Column:
    return column._replace(is_annotation=True)


def _curation(name: str, field: str, decimals: int, meaning: str) -> Column:
    return Column(name, float, meaning, Stage.CURATION, field, decimals)


def _suitability(name: str, field: str, decimals: int, meaning: str) -> Column:
    return Column(name, float, meaning, Stage.SUITABILITY, field, decimals)


def _scoring(name: str, field: str, decimals: int, meaning: str) -> Column:
    return Column(name, float, meaning, Stage.SCORING, field, decimals)


_PROTEIN = Column("ProteinName", str, "The protein or list that it stands under")
_PEPTIDE = Column("PeptideModifiedSequence", str, "As given, or a molecule's name")
_CHARGE = Column("PrecursorCharge", int, "The precursor's charge")
_LABEL = Column("IsotopeLabelType", str, "Its label, such as `light`")
_DECOY = Column("IsDecoy", bool, "Whether it is a decoy")
_PRECURSOR_MZ = Column("PrecursorMz", float, "The precursor's m/z")
_FORM = Column(
    "Form", str, "Tells apart [precursors of one name](inputs.md#precursors-that-share-a-name)"
)
_GROUP = Column("ProteinGroup", str, "The group that it counts for; empty for a shared peptide")
_GENE = Column("Gene", str, "If the report, document, library or FASTA file names genes")
_REPLICATE = Column("ReplicateName", str, "The replicate")
_FILE = Column(
    "FileName",
    str,
    "Its file. A quantity from [several](../methods/design.md#fractions) names none",
)
_SAMPLE = Column("SampleName", str, "Named only in multi-sample files")
_REPORT = Column("Report", str, "The input that has it")
_DECISION = Column(
    "Decision", str, "From the review: `accepted`, `rejected`, `corrected`, or empty"
)
_RATIO = Column(
    "RatioToStandard",
    float,
    "The [ratio](../methods/quantities.md#ratios-to-a-standard) of this label to its standard",
)
_ION = Column("FragmentIon", str, "The ion, such as `y7`")
_ION_CHARGE = Column("ProductCharge", int, "Its charge")

_PRECURSOR = _PROTEIN, _PEPTIDE, _CHARGE, _LABEL
_TELLING_APART = (
    Column("PrecursorAdduct", str, "Where a document has adducts"),
    Column("SpectrumFilter", str, "Where a document has such filters"),
    _FORM,
)
OF_PRECURSOR, TELLING_APART = names_of((*_PRECURSOR, _DECOY)), names_of(_TELLING_APART)
OF_RUN = names_of((_REPLICATE, _FILE, _SAMPLE, _REPORT))

_CURATION_PAGE = "../methods/curation.md"
PEAKS = (
    *(*_PRECURSOR, _DECOY, _REPLICATE, _FILE),
    _curation("RetentionTime", "apex_min", 4, "The apex"),
    _curation("MinStartTime", "start_min", 6, "The left boundary"),
    _curation("MaxEndTime", "end_min", 6, "The right boundary"),
    _curation(
        "Area",
        "area",
        3,
        "Of the kept fragments, as Skyline integrates them; of the MS1 traces if "
        f"[that level]({_CURATION_PAGE}#1-calibration) is quantified",
    ),
    _annotated(
        Column(
            "Suitable",
            bool,
            f"Whether the peak is [fit to quantify]({_CURATION_PAGE}#4-suitability)",
            Stage.SUITABILITY,
            "suitable",
        )
    ),
    _annotated(
        _suitability(
            "SuitabilityScore", "score", 6, f"From its [four parts]({_CURATION_PAGE}#3-transitions)"
        )
    ),
    _annotated(_scoring("Score", "score", 6, "The classifier's score")),
    _annotated(_scoring("QValue", "run_q", 8, "The precursor's q-value in that run")),
    _annotated(Column("Detected", bool, "`QValue` is at most `fdr`", Stage.SCORING, "detected")),
    _annotated(
        Column(
            "Quantity",
            float,
            "See [quantities](../methods/quantities.md)",
            Stage.QUANTITIES,
            "quantity",
            3,
        )
    ),
    _annotated(
        Column(
            "PeakStatus",
            str,
            f"[Placed by SkyDIA]({_CURATION_PAGE}#is-this-its-peak), with the input's boundaries "
            "if those serve: `found`, `expected time`. Yours: `set in review`. The input's: "
            "`set by hand`, `unchanged` (not asked for), `left in doubt`, "
            "`left: labels elute apart`, `no signal`, `expected outside the chromatogram`, "
            "`not curated`. None: `no chromatogram`, `in another fraction`, "
            "`a copy with another peak`",
        )
    ),
    _annotated(Column("NormalizedArea", float, "`Area` times the factor", Stage.NORMALIZATION)),
    _annotated(
        Column(
            "NormalizationFactor",
            float,
            "See [normalization](../methods/normalization.md)",
            Stage.NORMALIZATION,
        )
    ),
    Column("NormalizedQuantity", float, "`Quantity` times the factor", Stage.NORMALIZATION),
    _annotated(_scoring("PEP", "error_probability", 8, "The posterior error probability")),
    _annotated(_scoring("StudyQValue", "study_q", 8, "The precursor's q-value over the study")),
    _scoring("PeptideQValue", "peptide_q", 8, "That of its peptide, for that label"),
    _scoring("ProteinQValue", "protein_q", 8, "That of its protein group, for that label"),
    _scoring("RunPeptideQValue", "run_peptide_q", 8, "The peptide's q-value in that run"),
    _scoring("RunProteinQValue", "run_protein_q", 8, "The protein group's q-value in that run"),
    Column(
        "SeenElsewhere",
        bool,
        "Another run identifies the precursor",
        Stage.SCORING,
        "seen_elsewhere",
    ),
    Column(
        "BorrowsSignal",
        bool,
        "Its peak is another precursor's fragments",
        Stage.SCORING,
        "has_shared_fragments",
    ),
    _GROUP,
    _annotated(_suitability("SuitabilityQValue", "q_value", 8, "Among the peaks of that label")),
    _suitability("PeptideSuitabilityQValue", "peptide_q_value", 8, "Among its peptides"),
    _annotated(_suitability("ShapeScore", "shape", 6, "How alike its transitions are in shape")),
    _annotated(
        _suitability("LibraryScore", "library", 6, "How like the library's their areas are")
    ),
    _annotated(_suitability("MassErrorScore", "mass", 6, "How small their mass errors are")),
    _annotated(
        _suitability("ProfileScore", "profile", 6, "How like those in other runs their areas are")
    ),
    _suitability("InputSuitabilityScore", "input_score", 6, "`SuitabilityScore` before curation"),
    _curation("Ms1Area", "ms1_area", 3, "The area of all MS1 traces"),
    Column("InputMinStartTime", float, "The left boundary before curation"),
    Column("InputMaxEndTime", float, "The right boundary before curation"),
    _SAMPLE,
    _annotated(
        Column("Usable", bool, "The [verdict](../methods/scoring.md#the-verdict) on the peak")
    ),
    _annotated(Column("UsableReason", str, "Why it is or is not usable")),
    *(_PRECURSOR_MZ, *_TELLING_APART, _REPORT),
    _curation("InputArea", "input_area", 3, "With the input's boundaries and transitions"),
    _suitability(
        "SignalToNoise",
        "signal_to_noise",
        1,
        "The height of the kept transitions' sum above their baseline, over their noise",
    ),
    _annotated(_suitability("PeakQuality", "quality", 4, "From 0 to 1")),
    _annotated(
        Column(
            "PeakQualityReason", str, f"The [flaws]({_CURATION_PAGE}#5-peak-quality) that lower it"
        )
    ),
    _annotated(
        Column(
            "Normalized",
            bool,
            "False in [runs that stay raw](../methods/design.md#runs-that-stay-raw)",
            Stage.NORMALIZATION,
        )
    ),
    _annotated(_DECISION),
    Column(
        "QuantityError",
        float,
        "The [standard error](../methods/quantities.md#standard-error) of `Quantity`",
        Stage.QUANTITIES,
        "quantity_error",
        3,
    ),
    _RATIO,
)
TRANSITIONS = (
    *(*_PRECURSOR, _DECOY, _ION, _ION_CHARGE),
    Column("ProductMz", float, "Its m/z"),
    Column("Quantitative", bool, "Whether it counts for areas and quantities"),
    _annotated(
        Column(
            "Reason",
            str,
            "Empty if kept. Dropped: `interference: area ratio`, `interference: peak shape`, "
            "`mass error`, `weak signal`, `unlike the library`, `low ordinal`, "
            "`not in every label`, `shared between labels`, `already not quantitative`. Untouched: "
            "`MS1: left as it was`, `MS2, where MS1 is quantified: left as it was`, "
            "`reporter ion: left as it was`, `no chromatogram: left as it was`, `not curated`. "
            "Yours: `set in review`",
        )
    ),
    _curation(
        "ShapeScore", "shape", 4, "Its likeness in shape to the kept transitions, over the runs"
    ),
    _curation(
        "Disagreement", "disagreement", 3, "How far its area departs from theirs, over the runs"
    ),
    _curation("MassErrorPPM", "mass_error_ppm", 2, "Its mass error, over the runs"),
    Column("InputQuantitative", bool, "`Quantitative` before curation"),
    *(*_TELLING_APART, _REPORT, _PRECURSOR_MZ, _DECISION),
)
PERFORMANCE = (
    *(*_PRECURSOR, *_TELLING_APART),
    Column("Series", str, "The name of the curve, or of the repeats"),
    Column("Measure", str, "`curve error` or `CV`"),
    Column("Response", str, "The `area`, or the ratio to a label"),
    Column("Replicates", int, "How many of the series' replicates have the analyte"),
    Column("Before", float, "The measure before curation, in percent"),
    Column("After", float, "The same after it"),
    Column("Worse", bool, "Whether it clearly rose"),
)

_ROLLED_UP = (
    Column(
        "Quantity",
        float,
        "[MaxLFQ](../methods/quantities.md#peptides-and-proteins) of the usable precursors",
    ),
    Column("NormalizedQuantity", float, "The same after normalization"),
)
_PRECURSORS = Column("Precursors", int, "How many count in that replicate")
_NORMALIZED = Column("Normalized", bool, "Whether all runs of the replicate were")
_LINKED = Column("Linked", bool, "Whether shared precursors link it to most other replicates")
PROTEINS = (
    *(_GROUP, _LABEL, _REPLICATE, _FILE, *_ROLLED_UP),
    Column("Top3Quantity", float, "The sum of the three largest precursors"),
    _PRECURSORS,
    Column("ProteinQValue", float, "The group's q-value over the study"),
    *(_SAMPLE, _REPORT, _NORMALIZED, _LINKED, _RATIO, _GENE),
)
# The wide tables start with these, and go on with a number for each run.
PRECURSOR_ROWS = *_PRECURSOR, *_TELLING_APART, _GROUP
PEPTIDE_ROWS = _PEPTIDE, _LABEL, _FORM, _GROUP, _GENE
PROTEIN_ROWS = _GROUP, _LABEL, _GENE
PEPTIDES = (
    *(*PEPTIDE_ROWS, _REPLICATE, _FILE, _SAMPLE, _REPORT),
    *(*_ROLLED_UP, _RATIO, _PRECURSORS, _NORMALIZED, _LINKED),
)
WIDE_ROWS = {"peptide": PEPTIDE_ROWS, "protein": PROTEIN_ROWS}

MSSTATS = (
    Column("ProteinName", str, "The protein group"),
    Column("PeptideSequence", str, "The peptide or molecule"),
    *(_CHARGE, _ION, _ION_CHARGE),
    Column("IsotopeLabelType", str, "`L` or `H`"),
    Column("Condition", str, "From the replicate's annotation"),
    Column("BioReplicate", str, "The same"),
    Column("Run", str, "The run"),
    Column("Intensity", float, "Empty where the peak is not usable"),
    Column("Fraction", int, "The run's fraction"),
)
ALIGNMENT = (
    *(_REPLICATE, _FILE, _SAMPLE),
    Column("CommonTime", float, "A point of the time scale that all runs share"),
    Column("RunTime", float, "The run's own time there"),
    Column("Spread", float, "The error of the run's map"),
    Column("Anchors", int, "How many peaks the map rests on"),
    _REPORT,
)
RUN_QUALITY = (
    *(_REPLICATE, _FILE, _SAMPLE),
    Column("Outlier", str, "In what it [stands apart](files.md#runs-that-stand-apart), if it does"),
    Column("Peaks", int, "How many targets it has"),
    Column("UsablePeaks", int, "How many of those are usable"),
    Column("Log2Signal", float, "The area of all labels, against the other runs"),
    Column("Log2StandardSignal", float, "The same for the heavy ones"),
    Column("Log2PeakWidth", float, "The same for the distance between the boundaries"),
    Column("TimeShift", float, "The apex, against the other runs"),
    Column("MassOffsetPPM", float, "Its mass error"),
    _REPORT,
)
PI0 = (
    _LABEL,
    Column("Level", str, "Of the q-values"),
    Column("ReplicateName", str, "Empty for the whole study"),
    _FILE,
    Column(
        "Pi0",
        float,
        "The [share of the targets](../methods/scoring.md#q-values) that is taken as absent",
    ),
    Column("IsFloor", bool, "Whether the estimate was lower"),
)
ENTRAPMENT = (
    Column("Level", str, "`run` or `study`"),
    Column("NominalFDR", float, "The largest q-value that is accepted"),
    Column("Accepted", int, "The targets that pass"),
    Column("Entrapped", int, "Those of them that only foreign proteins hold"),
    Column("EntrapmentFDR", float, "The error rate that follows from those"),
)
IDENTIFICATIONS = (
    Column("ProteinName", str, "The proteins that hold it"),
    *(_PEPTIDE, _CHARGE, _DECOY),
    Column("Component", int, "That which holds its spectrum; 0 if only the scans show it"),
    _PRECURSOR_MZ,
    Column("Score", float, "The classifier's score of its best peak"),
    Column("QValue", float, "The precursor's q-value over all runs"),
    Column("RetentionTime", float, "The apex of that peak, on the runs' common scale"),
    Column("InLibrary", bool, "Whether it has passed"),
    Column("PeptideQValue", float, "The q-value of its peptide"),
    _GROUP,
    Column("ProteinQValue", float, "The q-value of that group"),
)

# By the name of the file in `tables`
TABLES: dict[str, Columns] = {
    "peaks": PEAKS,
    "transitions": TRANSITIONS,
    "proteins": PROTEINS,
    "peptides": PEPTIDES,
    "msstats": MSSTATS,
    "performance": PERFORMANCE,
    "run_quality": RUN_QUALITY,
    "alignment": ALIGNMENT,
    "pi0": PI0,
    "entrapment": ENTRAPMENT,
    "identifications": IDENTIFICATIONS,
}
