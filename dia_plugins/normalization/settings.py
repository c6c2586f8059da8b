"""What can be set in normalization."""

import re
from typing import Literal, Self, get_args

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

Variable = Literal[
    "abundance", "retention_time", "precursor_mz", "length", "charge_density", "mobile_protons"
]
Method = Literal[
    "auto",
    "published",
    "top-variable",
    "none",
    "median",
    "lowess-abundance",
    "lowess-time",
    "low-cv",
]
UnchangedSet = Literal["auto", "found", "rank-invariant", "all", "standards", "heavy"]
VARIABLES: tuple[Variable, ...] = get_args(Variable)


class NormalizationSettings(BaseModel):
    """How bias between runs and batches is removed. An empty pattern matches nothing.

    See docs/methods/normalization.md.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    method: Method = Field(
        default="auto",
        description="auto; published (the paper's) or top-variable (its first step); none, median, "
        "lowess-abundance, lowess-time, or low-cv (DIA-NN's scaling).",
    )
    unchanged: UnchangedSet = Field(
        default="auto",
        description="The precursors to fit on: found (from the data), rank-invariant, all, "
        "standards (the global ones, else any) or heavy. auto means found for the method auto, "
        "rank-invariant for the paper's two, and else all.",
    )
    unchanged_proteins: tuple[str, ...] = Field(
        default=(), description="Fit on these proteins, given by name or accession."
    )
    unchanged_pattern: str = Field(
        default="",
        description="Fit on the proteins and peptides that match this regular expression.",
    )
    base_run: str = Field(
        default="",
        description="Compare each run with this replicate or file, not with a common reference.",
    )
    variables: tuple[Variable, ...] = Field(
        default=VARIABLES, min_length=1, description="The bias variables that may be fitted."
    )
    max_knots: int = Field(
        default=35,
        ge=5,
        le=120,
        description="The most knots in a curve, up to 120. The method auto doubles it for time.",
    )
    rank_invariant_share: float = Field(
        default=0.5,
        gt=0,
        le=1,
        description="The share of the complete precursors that the rank-invariant set keeps.",
    )
    max_q_value: float = Field(
        default=0.01,
        gt=0,
        le=1,
        description="Peaks with a higher q-value in an area report stay out of the fit.",
    )
    condition: str = Field(
        default="Condition", description="The column or annotation that names the conditions."
    )
    batch: str = Field(
        default="auto",
        min_length=1,
        description="The column or annotation that names the batches; or report, none or auto.",
    )
    drift: bool = Field(
        default=True, description="Correct drift along the acquisition order, from QCs and samples."
    )
    qc_pattern: str = Field(
        default="(?i)(?<![a-z])qcs?(?![a-z])",
        description="Replicates whose names match this regular expression are pooled QCs.",
    )
    reference_pattern: str = Field(
        default="(?i)(?<![a-z])(ref|reference|bridge)(?![a-z])",
        description="Replicates whose names match this are the reference samples of the batches.",
    )
    blank_pattern: str = Field(
        default="(?i)(?<![a-z])blanks?(?![a-z])",
        description="Replicates whose names match this regular expression are blanks.",
    )
    spike_pattern: str = Field(
        default="", description="Proteins that match this are known to change; adds spike_in.csv."
    )
    compare: bool = Field(default=True, description="Also try the other methods, for methods.csv.")
    seed: int = Field(default=0, ge=0, description="Seed of the held-out folds and the samples.")

    @field_validator(
        "unchanged_pattern", "blank_pattern", "spike_pattern", "qc_pattern", "reference_pattern"
    )
    @classmethod
    def _is_pattern(cls, pattern: str) -> str:
        try:
            re.compile(pattern)
        except re.error as error:
            raise ValueError(f"It is not a regular expression: {error}") from None
        return pattern

    @model_validator(mode="after")
    def _one_unchanged_set(self) -> Self:
        by_name = self.unchanged_proteins or self.unchanged_pattern
        if by_name and self.unchanged in ("found", "rank-invariant", "all"):
            raise ValueError(f"unchanged is {self.unchanged}, but unchanged proteins are named too")
        if self.method == "low-cv" and (self.names_unchanged or self.unchanged != "auto"):
            raise ValueError("the method low-cv chooses its own unchanged precursors")
        return self

    @property
    def names_unchanged(self) -> bool:
        by_name = self.unchanged_proteins or self.unchanged_pattern
        return bool(by_name) or self.unchanged in ("standards", "heavy")

    @property
    def asks_for_scaling(self) -> bool:
        """Whether the user has said how to normalize, which overrules the doubts of the default."""
        chosen = self.method != "auto" or self.unchanged != "auto"
        return chosen or self.names_unchanged or bool(self.base_run)

    @property
    def asks_for_batches(self) -> bool:
        return self.batch not in ("auto", "none")

    @property
    def annotations(self) -> dict[str, str]:
        """The headers that the user has given to the replicates' Condition and Batch."""
        own = {} if self.condition == "Condition" else {"Condition": self.condition}
        is_column = self.asks_for_batches and self.batch != "report"
        return own | ({"Batch": self.batch} if is_column else {})
