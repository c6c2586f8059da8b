"""What can be set in a search."""

from pydantic import Field

from dia_plugins.chemistry.digest_settings import DigestSettings


class SearchSettings(DigestSettings):
    """How raw runs are searched. The tables for curation, scoring and normalization apply too.

    See docs/methods/search.md.
    """

    seed: int = Field(default=112358, ge=0, description="Seed of the decoys and the predictors.")
    demultiplex: bool = Field(
        default=True, description="Cut staggered windows into their narrower sub-windows."
    )
    mass_tolerance_ppm: float | None = Field(
        default=None,
        ge=1,
        le=200,
        description="For MS1 and MS2, around the corrected m/z. Default: measured in each run.",
    )
    peak_fwhm_s: float | None = Field(
        default=None,
        gt=0,
        le=600,
        description="Peak width at half height, in seconds. Default: measured in each run.",
    )
    fragments: int = Field(
        default=8,
        ge=3,
        le=24,
        description="How many of a precursor's tallest fragments become transitions.",
    )
    keep_all: bool = Field(
        default=False,
        description="List every precursor of a library, also those with no sign in any run.",
    )
