"""What can be set in curation, and the presets of the Avant-garde paper."""

from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

Step = Literal["transitions", "boundaries", "suitability"]
Preset = Literal["auto", "qe-dia", "prm", "qtof-dia"]

_PUBLISHED: dict[str, Any] = {
    "across_runs": False,
    "max_rounds": 1,
    "agreement_weight": 0.0,
    "min_transitions": 4,
    "min_input_transitions": 5,
    "curate_small_analytes": False,
    "drop_ordinals_up_to": 3,
    "drop_shared": "same-mz",
    "reconsider_unquantitative": True,
    "mass_tolerance_ppm": 10.0,
    "recalibrate_masses": False,
    "min_points": 8,
}
PRESETS: dict[str, dict[str, Any]] = {
    "auto": {},
    "qe-dia": _PUBLISHED,
    "prm": _PUBLISHED | {"curate_small_analytes": True, "boundaries_from": "heavy"},
    "qtof-dia": _PUBLISHED | {"library_limit": 0.9, "nonzero_baseline": True, "min_score": 0.61},
}


class CurationSettings(BaseModel):
    """A preset gives the starting values and any other field overrides it; see docs/settings.md."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    preset: Preset = "auto"
    steps: tuple[Step, ...] = Field(
        default=("transitions", "boundaries", "suitability"), min_length=1
    )
    seed: int = Field(default=112358, ge=0)
    max_rounds: int = Field(default=4, ge=1)

    # Which transitions may be chosen
    min_transitions: int = Field(default=3, ge=2)
    min_input_transitions: int = Field(default=1, ge=1)
    curate_small_analytes: bool = True
    drop_ordinals_up_to: int = Field(default=0, ge=0)
    drop_shared: Literal["same-trace", "same-mz", "never"] = "same-trace"
    reconsider_unquantitative: bool = False

    # Transition choice
    search: Literal["auto", "exhaustive", "genetic"] = "auto"
    agreement_weight: float = Field(default=1.0, ge=0)
    intensity_weight: float = Field(default=0.005, ge=0, le=0.5)
    mass_weight: float = Field(default=0.05, ge=0, le=0.5)
    library_limit: float = Field(default=0.7, gt=0, lt=1)
    library_top: int = Field(default=6, ge=1)
    min_library_top: int = Field(default=2, ge=0)

    # Boundaries
    across_runs: bool = True
    input_peak_weight: float = Field(default=2.0, ge=1)
    boundaries_from: Literal["all", "heavy"] = "all"
    keep_manual_peaks: bool = True
    min_points: int = Field(default=5, ge=2)
    consecutive_points: int = Field(default=3, ge=1)
    nonzero_baseline: bool = False

    # Mass errors
    mass_tolerance_ppm: float | None = Field(default=None, gt=0)
    mass_cutoff_ppm: float | None = Field(default=None, gt=0)
    recalibrate_masses: bool = True

    # Suitability
    signal_floor: float = Field(default=0.03, ge=0, lt=1)
    min_shape: float = Field(default=0.85, ge=0, le=1)
    min_library: float = Field(default=0.7, ge=0, le=1)
    min_mass: float = Field(default=0.7, ge=0, le=1)
    min_profile: float = Field(default=0.9, ge=0, le=1)
    min_score: float = Field(default=0.1, ge=0, le=1)
    fdr: float = Field(default=0.01, gt=0, le=1)

    @model_validator(mode="before")
    @classmethod
    def _start_from_preset(cls, given: Any) -> Any:
        if isinstance(given, dict):
            return PRESETS.get(str(given.get("preset")), {}) | given
        return given

    @model_validator(mode="after")
    def _check_mass_limits(self) -> Self:
        tolerance, cutoff = self.mass_tolerance_ppm, self.mass_cutoff_ppm
        if cutoff is not None and (tolerance is None or cutoff <= tolerance):
            raise ValueError("mass_cutoff_ppm needs a smaller mass_tolerance_ppm beside it")
        return self
