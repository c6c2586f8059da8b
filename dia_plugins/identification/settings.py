"""What can be set in building a library."""

import re
from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from dia_plugins.deconvolution.settings import DeconvolutionSettings

_SITE = re.compile(r"[ACDEFGHIKLMNPQRSTVWY]|[\^$\[\]][ACDEFGHIKLMNPQRSTVWY]?")


class LibrarySettings(DeconvolutionSettings):
    """With those of the search; see docs/library.md."""

    fdr: float = Field(
        default=0.01,
        gt=0,
        le=1,
        description="The false discovery rate of the library's precursors.",
    )
    peptide_fdr: float = Field(
        default=1, gt=0, le=1, description="The same for its peptides; 1 sets no further limit."
    )
    protein_fdr: float = Field(
        default=1, gt=0, le=1, description="The same for its protein groups."
    )
    search_in: Literal["both", "components", "scans"] = Field(
        default="both", description="The spectra that are searched for candidate peptides."
    )
    search_tolerance_ppm: float | None = Field(
        default=None,
        ge=1,
        le=200,
        description="Tolerance of the search. Default: measured.",
    )
    cleave_at: str = Field(
        default="KR", pattern="^[A-Z]+$", description="The enzyme cuts after these residues."
    )
    not_before: str = Field(
        default="P", pattern="^[A-Z]?$", description="The enzyme does not cut before this residue."
    )
    missed_cleavages: int = Field(
        default=1, ge=0, le=4, description="The most missed cleavages in a peptide."
    )
    clip_methionine: bool = Field(
        default=True, description="Also search each protein without its initiator methionine."
    )
    min_length: int = Field(default=7, ge=5, description="The fewest residues in a peptide.")
    max_length: int = Field(default=35, ge=5, le=60, description="The most residues in a peptide.")
    max_charge: int = Field(
        default=4, ge=2, le=6, description="The highest precursor charge that is searched."
    )
    fixed_modifications: dict[str, float] = Field(
        default={"C": 57.021464}, description="The mass that each site always gains."
    )
    variable_modifications: dict[str, tuple[float, ...]] = Field(
        default={"M": (15.994915,)}, description="The masses that each site may gain."
    )
    max_variable_modifications: int = Field(
        default=2, ge=1, le=4, description="The most variable modifications in a peptide."
    )
    scramble: float = Field(
        default=0, ge=0, le=1, description="Share of residues moved in the scrambled control."
    )

    @field_validator("fixed_modifications", "variable_modifications")
    @classmethod
    def _check_sites(cls, value: dict[str, object]) -> dict[str, object]:
        if wrong := [site for site in value if not _SITE.fullmatch(site)]:
            raise ValueError(
                f"{wrong[0]!r} is not a site: one residue, ^ or $ for the ends of a peptide, "
                "or [ or ] for those of a protein"
            )
        return value

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        if self.min_length > self.max_length:
            raise ValueError("min_length is above max_length")
        return self
