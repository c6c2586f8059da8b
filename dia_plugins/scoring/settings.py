"""What can be set in scoring."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field


class ScoringSettings(BaseModel):
    """See docs/settings.md."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    seed: int = Field(default=112358, ge=0)
    fdr: float = Field(default=0.01, gt=0, le=1)
    classifier: Literal["auto", "networks", "linear", "fixed"] = "auto"
    cross_validate: bool = True
    assume_all_absent: bool = False
    device: str = Field(default="cpu", pattern=r"^(cpu|cuda(:\d+)?)$")
    remove_borrowers: bool = True
    isolation_width_mz: float = Field(default=25.0, gt=0)
