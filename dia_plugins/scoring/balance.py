"""Which decoys each label's targets are judged against, weighted to match their assays."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc

from dia_plugins.data.arrays import Bools, Floats, Ints
from dia_plugins.data.identities import Identities
from dia_plugins.scoring import tuning


class Comparison(NamedTuple):
    """Standards are nearly all present, so light forms that were ranked among them would hide."""

    label: str
    targets: Ints
    decoys: Ints
    has_own_decoys: bool

    @property
    def rows(self) -> Ints:
        return np.sort(np.concatenate((self.targets, self.decoys)))


def compare_labels(labels: ArrayLike, is_decoy: Bools, is_measured: Bools) -> list[Comparison]:
    """Each label has its own decoys, unless it has under half as many as another: then all serve.

    Such labels come first, so that a decoy's last comparison is that of its own label.
    """
    names, label = np.unique(labels, return_inverse=True)
    decoys = np.bincount(label, is_decoy & is_measured, len(names))
    comparisons = []
    for number, name in enumerate(names):
        own, has_enough = label == number, bool(2 * decoys[number] >= decoys.max())
        rows = is_measured & ~is_decoy & own, is_measured & is_decoy & (own | (not has_enough))
        targets, used = map(np.flatnonzero, rows)
        comparisons.append(Comparison(str(name), targets, used, has_enough))
    return sorted(comparisons, key=lambda one: one.has_own_decoys)


class Balance(NamedTuple):
    comparison: Comparison  # of precursors
    weights: Floats  # of its decoys, with a mean of 1
    differing: tuple[str, ...]  # the properties that the weights even out
    unmatched: dict[str, int]  # by property, the targets that too few decoys are like


def properties_of_peptides(identities: Identities) -> dict[str, Floats]:
    """(precursor,) by their names for the user."""
    kin = identities.peptide * 2 + identities.is_decoy
    properties = {
        "charge": identities.charge,
        "length": np.array(list(map(len, identities.residues)), float),
        "precursor m/z": identities.precursor_mz,
        "number of charges": np.bincount(kin)[kin].astype(float),
    }
    return {name: own[identities.analyte_of_precursor] for name, own in properties.items()}


def differs(of_targets: Floats | Ints, of_decoys: Floats | Ints) -> bool:
    """Pearson's chi-squared test of whether a property is spread alike among both."""
    if not (len(of_targets) and len(of_decoys)):
        return False
    counts = _counts(*_bins(of_targets, of_decoys))
    expected = np.outer(counts.sum(1), counts.sum(0)) / counts.sum()
    statistic, freedom = ((counts - expected) ** 2 / expected).sum(), counts.shape[1] - 1
    return bool(freedom and chdtrc(freedom, statistic) < tuning.IMBALANCE_P)


def balance(properties: Mapping[str, Floats], comparison: Comparison) -> Balance:
    """Weigh the decoys so that each property that differs is spread as among the targets.

    This is raking (Deming and Stephan 1940): for each property in turn, the weights in a bin are
    scaled to the targets' share of that bin. No weight can help targets whose bin has no decoys.
    """
    sides = {
        name: (values[comparison.targets], values[comparison.decoys])
        for name, values in properties.items()
    }
    binned = {name: _bins(*both) for name, both in sides.items() if differs(*both)}
    counts = {name: _counts(*both) for name, both in binned.items()}
    weights = np.ones(len(comparison.decoys))
    for _ in range(tuning.RAKING_ROUNDS):
        for name, (_, decoy_bins) in binned.items():
            # The added half keeps some weight on decoys that no target is like.
            wanted = counts[name][0] + 0.5
            weights *= wanted[decoy_bins] / np.bincount(decoy_bins, weights)[decoy_bins]
            weights = np.minimum(weights / weights.mean(), tuning.MAX_WEIGHT)
            weights /= weights.mean()
    unmatched = {
        name: int(
            targets[targets / targets.sum() > tuning.MAX_WEIGHT * decoys / decoys.sum()].sum()
        )
        for name, (targets, decoys) in counts.items()
    }
    return Balance(
        comparison, weights, tuple(binned), {name: n for name, n in unmatched.items() if n}
    )


def _bins(of_targets: Floats | Ints, of_decoys: Floats | Ints) -> tuple[Ints, Ints]:
    """Few distinct values have a bin each, many are cut at quantiles, and NaN has its own."""
    values = np.concatenate((of_targets, of_decoys)).astype(np.float64)
    known = values[np.isfinite(values)]
    edges = np.unique(known)
    if len(edges) > 2 * tuning.PROPERTY_BINS:
        edges = np.quantile(known, np.arange(1, tuning.PROPERTY_BINS) / tuning.PROPERTY_BINS)
    bins = np.where(np.isfinite(values), np.searchsorted(edges, values), -1)
    bins = np.unique(bins, return_inverse=True)[1]
    return bins[: len(of_targets)], bins[len(of_targets) :]


def _counts(target_bins: Ints, decoy_bins: Ints) -> Ints:
    """(2, bin) of the targets and of the decoys."""
    size = max(target_bins.max(), decoy_bins.max()) + 1
    return np.array([np.bincount(bins, minlength=size) for bins in (target_bins, decoy_bins)])
