"""What can be set in building a library."""

import re
from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

Solver = Literal["hals", "tensorly-mu", "tensorly-hals"]

_SITE = re.compile(r"[ACDEFGHIKLMNPQRSTVWY]|[\^$\[\]][ACDEFGHIKLMNPQRSTVWY]?")


class DeconvolutionSettings(BaseModel):
    """Those that decide the components. A job resumes only while they stay the same."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    seed: int = Field(default=123, ge=0, description="Seed of the random numbers.")
    peak_fwhm_s: float | None = Field(
        default=None, gt=0, le=600, description="Peak width at half height. Default: measured."
    )
    mass_tolerance_ppm: float | None = Field(
        default=None, ge=1, le=200, description="Half the width of an m/z bin. Default: measured."
    )
    slice_s: float | None = Field(
        default=None,
        ge=5,
        le=600,
        description="Slice length without overlap. Default: 5 peak widths.",
    )
    align: bool = Field(default=True, description="Align the runs' times and m/z beforehand.")
    weighting: Literal["noise", "rms", "none"] = Field(
        default="noise", description="What each m/z bin is divided by."
    )
    solver: Solver = Field(
        default="hals", description="Our sparse solver, or one of TensorLy's from random starts."
    )
    backend: Literal["numpy", "pytorch"] = Field(
        default="numpy", description="The backend of TensorLy's solvers."
    )
    device: str = Field(
        default="cpu", pattern=r"^(cpu|cuda(:\d+)?)$", description="Where PyTorch computes."
    )
    max_iterations: int = Field(
        default=5000, ge=1, description="The most iterations of TensorLy's solvers at each rank."
    )
    min_rank: int = Field(default=10, ge=1, description="The first rank that is tried.")
    max_rank: int = Field(
        default=200, ge=1, le=1000, description="The highest rank that may be tried."
    )
    rank_by: Literal["distinct", "fraction"] = Field(
        default="distinct",
        description="Most unimodal components that the fit needs, or largest unimodal fraction.",
    )
    max_shift_fwhm: float = Field(
        default=0.5, ge=0, le=2, description="How far `hals` may move a component in one run."
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.min_rank > self.max_rank:
            raise ValueError("min_rank is above max_rank")
        if self.device != "cpu" and self.backend != "pytorch":
            raise ValueError('a CUDA device needs backend = "pytorch"')
        if self.backend == "pytorch" and self.solver == "hals":
            raise ValueError('the pytorch backend needs solver = "tensorly-mu" or "tensorly-hals"')
        return self


class LibrarySettings(DeconvolutionSettings):
    """With those of the search; see docs/library.md."""

    fdr: float = Field(
        default=0.01,
        gt=0,
        le=1,
        description="The false discovery rate of the library's precursors.",
    )
    search_tolerance_ppm: float | None = Field(
        default=None,
        ge=1,
        le=200,
        description="Tolerance of the search. Default: the bins', within 20 to 40.",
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
