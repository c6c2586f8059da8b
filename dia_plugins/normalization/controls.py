"""What the controls show of themselves: which hold one material, and each batch's scale."""

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.stats import binom

from dia_plugins.arrays import Bools, Floats, Ints, finite_medians, medians_by
from dia_plugins.compiled import finite_median
from dia_plugins.normalization.design import Design

_IONS = 300
_REPEATS_APART = 3  # times the usual distance to the nearest control
_LIKE_SAMPLES = 0.85  # of the distance between two samples
_ERROR_OF_MEDIAN = 1.25  # over that of a mean
_CLEAR = 10  # times the scatter of repeats: a difference whose size can be compared
_LEAST_STRETCH, _CHANCE = 1.2, 1e-3


def materials_of(logs: Floats, trusted: Bools, design: Design, is_guess: Bools) -> Ints:
    """The design's materials, parted where their runs are not alike, as levels of a QC are not.

    Runs that are controls only by a guess are samples (-1) unless they agree better than those.
    """
    ions = np.flatnonzero(trusted.sum(0) > 1)
    values = np.where(trusted, logs, np.nan)[:, ions[:: len(ions) // _IONS + 1]]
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
        limit = _REPEATS_APART * finite_median(np.fmin.reduce(apart)) + slack[design.batch[runs]]
        parts = connected_components(apart <= limit, directed=False)[1]
        for own in parts == np.unique(parts)[:, None]:
            agree = finite_median(apart[np.ix_(own, own)]) < _LIKE_SAMPLES * of_samples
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
    is_clear = np.abs(usual) > _CLEAR * finite_median(np.abs(np.vstack(steps)))
    for batch, ratios in enumerate(differences[:, is_clear] / usual[is_clear]):
        ratios = ratios[ratios > 0]
        beyond = max((ratios > _LEAST_STRETCH).sum(), (ratios < 1 / _LEAST_STRETCH).sum())
        if binom.sf(beyond - 1, len(ratios), 0.5) < _CHANCE:
            scale[batch] = np.median(ratios)
    return scale
