"""What can be set in curation, and the presets of the Avant-garde paper."""

import sys
from collections import namedtuple
from typing import Any, Literal, Self, cast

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
    "drop_only_if_better": False,
    "score_above_baseline": False,
    "min_signal_to_noise": 0.0,
}
PRESETS: dict[str, dict[str, Any]] = {
    "auto": {},
    "qe-dia": _PUBLISHED,
    "prm": _PUBLISHED | {"curate_small_analytes": True, "boundaries_from": "heavy"},
    "qtof-dia": _PUBLISHED | {"library_limit": 0.9, "nonzero_baseline": True, "min_score": 0.61},
}


class CurationSettings(BaseModel):
    """How peaks and transitions are chosen and judged.

    A preset gives the starting values and any other field overrides it. See
    docs/methods/curation.md.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    preset: Preset = Field(
        default="auto", description="The starting values: auto, or those of the Avant-garde paper."
    )
    steps: tuple[Step, ...] = Field(
        default=("transitions", "boundaries", "suitability"),
        min_length=1,
        description="The steps to take.",
    )
    seed: int = Field(default=112358, ge=0, description="Seed of the genetic search.")
    max_rounds: int = Field(
        default=4,
        ge=1,
        description="Turns of peaks and transitions. 1 chooses transitions on the input's peaks.",
    )

    # Which transitions may be chosen
    min_transitions: int = Field(
        default=3,
        ge=2,
        description="The fewest transitions to keep. Set 2 to drop one of an SRM assay's three.",
    )
    min_input_transitions: int = Field(
        default=1, ge=1, description="An analyte with fewer transitions is left as it was."
    )
    curate_small_analytes: bool = Field(
        default=True,
        description="Skip a filter that would leave too few, rather than skip the analyte.",
    )
    drop_ordinals_up_to: int = Field(
        default=0, ge=0, description="Drop b and y ions up to this length."
    )
    drop_shared: Literal["same-trace", "same-mz", "never"] = Field(
        default="same-trace",
        description="When a fragment counts as shared between labels, and is dropped.",
    )
    reconsider_unquantitative: bool = Field(
        default=False, description="Let transitions that were switched off return."
    )

    # Transition choice
    search: Literal["auto", "exhaustive", "genetic"] = Field(
        default="auto", description="How sets of transitions are tried. Exhaustive takes up to 24."
    )
    agreement_weight: float = Field(
        default=1.0, ge=0, description="Weight w of agreement in a set's fitness."
    )
    drop_only_if_better: bool = Field(
        default=True, description="Keep a transition unless dropping it improves the quantity."
    )
    intensity_weight: float = Field(
        default=0.005, ge=0, le=0.5, description="Weight a of intensity in a set's fitness."
    )
    mass_weight: float = Field(
        default=0.05, ge=0, le=0.5, description="Weight b of mass error in a set's fitness."
    )
    library_limit: float = Field(
        default=0.7, gt=0, lt=1, description="The library cosine below which fitness falls steeply."
    )
    library_top: int = Field(
        default=6,
        ge=1,
        description="How many of the library's most intense transitions count as its top.",
    )
    min_library_top: int = Field(
        default=2, ge=0, description="Keep at least this many of the library's top."
    )

    # Boundaries
    across_runs: bool = Field(default=True, description="Align runs and pick their peaks together.")
    input_peak_weight: float = Field(
        default=2.0, ge=1, description="How much the input's peak is favoured; 1 for not at all."
    )
    boundaries_from: Literal["all", "heavy"] = Field(
        default="all", description="The labels that place the peak."
    )
    keep_manual_peaks: bool = Field(
        default=True, description="Never move or remove a peak set by hand."
    )
    min_points: int = Field(default=5, ge=2, description="Points in the narrowest peak.")
    consecutive_points: int = Field(
        default=3, ge=1, description="Points for which a peak's transitions must rise together."
    )
    nonzero_baseline: bool = Field(
        default=False,
        description="Subtract a baseline before looking for signal. Only without across_runs.",
    )

    # Mass errors
    mass_tolerance_ppm: float | None = Field(
        default=None,
        gt=0,
        description="Mass errors up to this cost nothing. Default: from the data.",
    )
    mass_cutoff_ppm: float | None = Field(
        default=None,
        gt=0,
        description="Mass errors from this up score 0. Default: twice the tolerance.",
    )
    recalibrate_masses: bool = Field(
        default=True, description="Subtract each run's median mass error."
    )

    # Suitability
    score_above_baseline: bool = Field(
        default=True,
        description="Score smoothed traces above their baseline, and judge lone transitions too.",
    )
    min_signal_to_noise: float = Field(
        default=3.0, ge=0, description="The lowest signal-to-noise ratio of a suitable peak."
    )
    signal_floor: float = Field(
        default=0.03,
        ge=0,
        lt=1,
        description="A trace has signal above this share of its own maximum.",
    )
    min_shape: float = Field(
        default=0.85, ge=0, le=1, description="The lowest shape score of a suitable peak."
    )
    min_library: float = Field(
        default=0.7, ge=0, le=1, description="The lowest library score of a suitable peak."
    )
    min_mass: float = Field(
        default=0.7, ge=0, le=1, description="The lowest mass error score of a suitable peak."
    )
    min_profile: float = Field(
        default=0.9, ge=0, le=1, description="The lowest profile score of a suitable peak."
    )
    min_score: float = Field(
        default=0.1,
        ge=0,
        le=1,
        description="The suitability cut-off, unless decoys set one in curate.",
    )
    fdr: float = Field(
        default=0.01,
        gt=0,
        le=1,
        description="The largest q-value that is suitable, in curate with decoys.",
    )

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

    @property
    def chooses_transitions(self) -> bool:
        return "transitions" in self.steps

    @property
    def picks_peaks(self) -> bool:
        return "boundaries" in self.steps

    @property
    def judges_peaks(self) -> bool:
        return "suitability" in self.steps

    @property
    def drops_shared(self) -> bool:
        return self.drop_shared != "never"

    @property
    def drops_same_mz(self) -> bool:
        return self.drop_shared == "same-mz"

    @property
    def follows_heavy(self) -> bool:
        return self.boundaries_from == "heavy"

    @property
    def forces_exhaustive(self) -> bool:
        return self.search == "exhaustive"

    @property
    def forces_genetic(self) -> bool:
        return self.search == "genetic"

    def as_tuple(self) -> Self:
        """Its numbers and its properties, under the same names, as compiled code can read them."""
        # A number too large for that is a seed or no limit, and so is the largest that fits.
        values = (kind(min(getattr(self, name), sys.maxsize)) for name, kind in _NUMBERS.items())
        return cast(Self, SettingsTuple(*values))


_NUMBERS: dict[str, Any] = {
    **{
        name: field.annotation
        for name, field in CurationSettings.model_fields.items()
        if field.annotation in (bool, int, float)
    },
    **{name: bool for name, own in vars(CurationSettings).items() if isinstance(own, property)},
}
SettingsTuple = namedtuple("SettingsTuple", _NUMBERS)  # type: ignore[misc]
