"""What can be set in deconvolution, and in building a library."""

from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from dia_plugins.chemistry.digest_settings import DigestSettings

Solver = Literal["hals", "tensorly-mu", "tensorly-hals"]


class DeconvolutionSettings(BaseModel):
    """Those that decide the components. A job resumes only while they stay the same."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    seed: int = Field(default=123, ge=0, description="Seed of the random numbers.")
    peak_fwhm_s: float | None = Field(
        default=None,
        gt=0,
        le=600,
        description="Peak width at half height, in seconds. Default: measured.",
    )
    mass_tolerance_ppm: float | None = Field(
        default=None, ge=1, le=200, description="Half the width of an m/z bin. Default: measured."
    )
    slice_s: float | None = Field(
        default=None,
        ge=5,
        le=600,
        description="Slice length in seconds, without overlap. Default: 5 peak widths.",
    )
    demultiplex: bool = Field(
        default=True, description="Cut staggered windows into their narrower sub-windows."
    )
    min_pairs: int | None = Field(
        default=None,
        ge=1,
        description="How often an m/z bin must be seen in two successive scans. Default: measured.",
    )
    align: bool = Field(default=True, description="Align the runs' times and m/z beforehand.")
    weighting: Literal["noise", "rms", "none"] = Field(
        default="noise", description="What each m/z bin is divided by."
    )
    solver: Solver = Field(
        default="hals",
        description="SkyDIA's sparse solver, or one of TensorLy's from random starts.",
    )
    backend: Literal["numpy", "pytorch"] = Field(
        default="numpy", description="The backend of TensorLy's solvers."
    )
    device: str = Field(
        default="cpu",
        pattern=r"^(cpu|cuda(:\d+)?)$",
        description="Where PyTorch computes: cpu, cuda or cuda:N.",
    )
    max_iterations: int = Field(
        default=5000, ge=1, description="The most iterations of TensorLy's solvers at each rank."
    )
    min_rank: int = Field(
        default=10, ge=1, description="The first number of components that is tried in a slice."
    )
    max_rank: int = Field(default=200, ge=1, le=1000, description="The most components in a slice.")
    rank_by: Literal["distinct", "fraction"] = Field(
        default="distinct",
        description="Choose the rank by the most distinct single peaks, or their largest fraction.",
    )
    max_shift_fwhm: float = Field(
        default=0.5,
        ge=0,
        le=2,
        description="How many peak widths hals may move a component in one run.",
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
        default="both", description="What may suggest a peptide. Each is then judged on the scans."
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
