"""Rules of thumb for how a sequence elutes and breaks.

They are deliberately not the models of `prediction`, which would otherwise be tested on itself.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from dia_plugins.arrays import Floats

ELUTION_SCATTER = 0.2  # that no rule explains, over the spread of hydrophobicity
FRAGMENT_SCATTER = 0.6  # of log intensity

_CLASSES = {"WF": 10.0, "LI": 8.0, "M": 6.0, "VY": 4.5, "APE": 1.2, "CTD": 0.5, "HKR": -2.5}
_HYDROPHOBICITY = {letter: value for letters, value in _CLASSES.items() for letter in letters}
# How much more often a bond breaks, by the residues on its N-terminal and C-terminal sides
_AFTER = {"P": 0.15, "G": 0.45, "S": 0.7, "N": 0.8, "D": 1.4, "E": 1.3, "L": 1.5, "I": 2, "V": 2}
_BEFORE = {"P": 5.0, "G": 1.6, "S": 1.4, "V": 0.7, "I": 0.7}


def hydrophobicity(residues: str, modifications: Sequence[float]) -> float:
    """A sum in which the charged N-terminus shields two residues, and long peptides gain less."""
    values = [
        1.0 if letter == "M" and mass else _HYDROPHOBICITY.get(letter, 0.0)
        for letter, mass in zip(residues, modifications, strict=True)
    ]
    return (sum(values) - 0.35 * sum(values[:2])) * (len(residues) / 12) ** -0.25


def ladder_propensities(residues: str) -> tuple[Floats, Floats]:
    """Relative heights of y1 to y(n-1), and of b1 to b(n-1)."""
    pairs = pairwise(residues)
    bonds = np.array([_AFTER.get(left, 1) * _BEFORE.get(right, 1) for left, right in pairs])
    ordinal = np.arange(1, len(residues))
    # Long y ions break again, and the last one is rare; b ions last only if short or basic.
    y = bonds[::-1] * (0.15 + np.exp(-0.5 * ((ordinal - min(0.6 * len(residues), 9)) / 3.5) ** 2))
    y[-1] *= 0.15
    is_basic = np.logical_or.accumulate([letter in "HKR" for letter in residues[:-1]])
    return y, bonds * (2.5 * np.exp(-ordinal / 3) + np.where(is_basic, 0.8, 0.1))
