"""What can be set in scoring."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from dia_plugins.scoring.fdr import Criteria


class ScoringSettings(BaseModel):
    """How peaks get their q-values.

    See docs/methods/scoring.md.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    seed: int = Field(default=112358, ge=0, description="Seed of the folds and the networks.")
    fdr: float = Field(
        default=0.01, gt=0, le=1, description="The largest q-value that counts as detected."
    )
    classifier: Literal["auto", "networks", "linear", "fixed"] = Field(
        default="auto", description="What tells targets from decoys. Auto chooses from the data."
    )
    cross_validate: bool = Field(
        default=True,
        description="Score each peak with a model that was not trained on it. Without this, "
        "q-values may be too low.",
    )
    assume_all_absent: bool = Field(
        default=False,
        description="Take every target as possibly absent, which makes q-values more cautious.",
    )
    device: str = Field(
        default="cpu",
        pattern="^(cpu|cuda(:\\d+)?)$",
        description='Where the networks run: "cpu", or "cuda" with a CUDA build of torch.',
    )
    remove_borrowers: bool = Field(
        default=True, description="Reject a peak whose signal belongs to a better precursor."
    )
    isolation_width_mz: float = Field(
        default=25.0,
        gt=0,
        description="Precursors this close in m/z can borrow each other's signal.",
    )

    def criteria(self) -> Criteria:
        return Criteria(self.fdr, not self.assume_all_absent, self.seed)
