"""Which peptides are held out together."""

import zlib

import numpy as np

from dia_plugins.arrays import Ints
from dia_plugins.chemistry.ladders import LETTERS, Ladders

FOLDS = 3
_NAMES = [chr(ord("A") + n).replace("I", "L") for n in range(LETTERS)]
_CODES = np.array([zlib.crc32(name.encode()) for name in _NAMES], np.uint64)
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # Fibonacci hashing


def compositions(ladders: Ladders) -> Ints:
    """(precursor,) A hash of the residues in any order, with I as L. A peptide shares it with its
    reversed or shuffled decoy, and with its forms of other charges and modifications.
    """
    sums = np.add.reduceat(_CODES[ladders.letter], ladders.first)
    return (sums * _MIXER >> np.uint64(32)).astype(np.int64)


def folds_of(ladders: Ladders) -> Ints:
    return compositions(ladders) % FOLDS
