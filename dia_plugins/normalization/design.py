"""What is known of each run besides its areas, and what that lets a correction tell apart."""

from dataclasses import dataclass, fields

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints

MIN_BATCH_RUNS = 3  # in fewer, a batch's mean is mostly the biology of its samples
MIN_DRIFT_CONTROLS = 4  # in a batch
COHORT = 50  # samples; so many are seldom injected group by group


@dataclass(frozen=True, kw_only=True)
class Design:
    """Every field has one value per run. A control is a pooled QC or a reference sample."""

    batch: Ints
    condition: Ints  # -1 where it is not known
    material: Ints  # controls with the same number hold the same sample; -1 for all others
    is_reference: Bools
    hours: Floats  # when it was acquired; NaN if unknown

    def __post_init__(self) -> None:
        if len({len(getattr(self, one.name)) for one in fields(self)}) > 1:
            raise ValueError("every field needs one value per run")

    def __getitem__(self, runs: Ints | Bools) -> "Design":
        return Design(**{one.name: getattr(self, one.name)[runs] for one in fields(self)})

    @property
    def is_control(self) -> Bools:
        return self.material >= 0

    @property
    def has_conditions(self) -> bool:
        return bool((self.condition[~self.is_control] >= 0).any())

    @property
    def is_cohort(self) -> bool:
        return bool((~self.is_control).sum() >= COHORT)

    @property
    def group(self) -> Ints:
        """Runs with the same number are alike but for batch, drift and noise.

        Beside samples of known conditions, one of none is like no other run, and has -1.
        """
        condition = self.condition if self.has_conditions else np.zeros(len(self.batch), int)
        return np.where(self.is_control, condition.max() + 1 + self.material, condition)

    @property
    def bridges(self) -> Bools:
        """The controls whose material is in several batches."""
        pairs = np.unique([self.material, self.batch], axis=1)
        materials, batches = np.unique(pairs[0], return_counts=True)
        return self.is_control & np.isin(self.material, materials[batches > 1])

    @property
    def shows_batches(self) -> bool:
        """Whether something tells the batches' effects from differences between their samples."""
        return self.has_conditions or bool(self.bridges.any())

    @property
    def shows_drift(self) -> bool:
        """The same for a change along the order of acquisition."""
        controls = np.bincount(self.batch, self.is_control & np.isfinite(self.hours))
        return self.has_conditions or bool(np.median(controls[self.batch]) >= MIN_DRIFT_CONTROLS)

    @property
    def is_confounded(self) -> bool:
        """Whether some difference between the samples' batches is also one between conditions."""
        samples = self[~self.is_control & (self.condition >= 0)]
        batches, conditions = indicators(samples.batch), indicators(samples.condition)
        if not batches.size:
            return False
        both = np.hstack([batches, conditions])
        return bool(np.linalg.matrix_rank(both) < both.shape[1] - 1)


def in_several_batches(trusted: Bools, batch: Ints) -> Bools:
    """(ion,)"""
    return np.sum([trusted[batch == number].any(0) for number in np.unique(batch)], 0) > 1


def indicators(numbers: Ints) -> Floats:
    """(item, distinct number) 1 where the item has that number."""
    return (numbers[:, None] == np.unique(numbers)).astype(float)
