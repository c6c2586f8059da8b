"""What can be set in building a library."""

from typing import Literal

from pydantic import Field

from dia_plugins.chemistry.digest_settings import DigestSettings
from dia_plugins.parafac.settings import DeconvolutionSettings


class LibrarySettings(DigestSettings, DeconvolutionSettings):
    """How a library is built from DIA runs.

    See docs/methods/library.md.
    """

    fdr: float = Field(
        default=0.01,
        gt=0,
        le=1,
        description="The false discovery rate of the library's precursors.",
    )
    peptide_fdr: float = Field(
        default=1, gt=0, le=1, description="The FDR of its peptides; 1 sets no further limit."
    )
    protein_fdr: float = Field(
        default=1,
        gt=0,
        le=1,
        description="The FDR of its protein groups. Below 1, shared peptides are dropped too.",
    )
    search_in: Literal["both", "components", "scans"] = Field(
        default="both", description="The spectra that are searched for candidate peptides."
    )
    search_tolerance_ppm: float | None = Field(
        default=None,
        ge=1,
        le=200,
        description="Mass tolerance of the peptide search. Default: measured.",
    )
    scramble: float = Field(
        default=0, ge=0, le=1, description="Share of residues moved in the scrambled control."
    )
