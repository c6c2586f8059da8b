"""What is known of each run besides its areas, and what the controls show of themselves."""

from dataclasses import dataclass, fields

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.stats import binom

from dia_plugins.data.arrays import Bools, Floats, Ints, finite_medians, medians_by
from dia_plugins.data.compiled import finite_median
from dia_plugins.normalization import tuning

_ERROR_OF_MEDIAN = 1.25  # over that of a mean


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
        return bool((~self.is_control).sum() >= tuning.COHORT)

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
        return self.has_conditions or bool(
            np.median(controls[self.batch]) >= tuning.MIN_DRIFT_CONTROLS
        )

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


def materials_of(logs: Floats, trusted: Bools, design: Design, is_guess: Bools) -> Ints:
    """The design's materials, parted where their runs are not alike, as levels of a QC are not.

    Runs that are controls only by a guess are samples (-1) unless they agree better than those.
    """
    ions = np.flatnonzero(trusted.sum(0) > 1)
    values = np.where(trusted, logs, np.nan)[:, ions[:: len(ions) // tuning.DESIGN_IONS + 1]]
    values -= medians_by(design.batch, values)[design.batch]
    samples = np.flatnonzero(~design.is_control)
    samples = samples[np.lexsort((design.condition[samples], design.batch[samples]))]
    of_samples = finite_median(np.abs(np.diff(values[samples], axis=0)))
    # Runs of two batches also differ by the error of those batches' medians.
    slack = np.nan_to_num(of_samples) * _ERROR_OF_MEDIAN / np.sqrt(np.bincount(design.batch))
    material = np.full(len(logs), -1)
    for number in np.unique(design.material[design.is_control]):
        runs = np.flatnonzero(design.material == number)
        apart = np.array([finite_medians(np.abs(values[runs] - values[run])) for run in runs])
        np.fill_diagonal(apart, np.nan)
        limit = (
            tuning.REPEATS_APART * finite_median(np.fmin.reduce(apart)) + slack[design.batch[runs]]
        )
        parts = connected_components(apart <= limit, directed=False)[1]
        for own in parts == np.unique(parts)[:, None]:
            agree = finite_median(apart[np.ix_(own, own)]) < tuning.LIKE_SAMPLES * of_samples
            material[runs[own]] = material.max() + 1 if agree or not is_guess[runs[0]] else -1
    return material


def scales_of(logs: Floats, trusted: Bools, design: Design) -> Floats:
    """(batch,) by how much it stretches log ratios; 1 unless there is strong evidence.

    The evidence is the difference between two control materials, which is truly the same in all
    batches. A wider spread of the samples is none: that may be noise, or biology.
    """
    scale, values = np.ones(design.batch.max() + 1), np.where(trusted, logs, np.nan)
    numbers, counts = np.unique(design.material[design.bridges], return_counts=True)
    if len(numbers) < 2:
        return scale
    pair = design.material == numbers[np.argsort(-counts, kind="stable")[:2], None]
    levels = [medians_by(design.batch, np.where(own[:, None], values, np.nan)) for own in pair]
    steps = [np.diff(values[own], axis=0)[np.diff(design.batch[own]) == 0] for own in pair]
    differences = levels[0] - levels[1]
    usual = finite_medians(differences.T)
    is_clear = np.abs(usual) > tuning.CLEAR_DIFFERENCE * finite_median(np.abs(np.vstack(steps)))
    for batch, ratios in enumerate(differences[:, is_clear] / usual[is_clear]):
        ratios = ratios[ratios > 0]
        beyond = max(
            (ratios > tuning.LEAST_STRETCH).sum(), (ratios < 1 / tuning.LEAST_STRETCH).sum()
        )
        if binom.sf(beyond - 1, len(ratios), 0.5) < tuning.STRETCH_P:
            scale[batch] = np.median(ratios)
    return scale
