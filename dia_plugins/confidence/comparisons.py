"""Which decoys the targets of each isotope label are judged against."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dia_plugins.arrays import Bools, Ints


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
