"""What predictors learn from, which peptides are held out together, and how close they come."""

import zlib
from typing import NamedTuple

import numpy as np

from dia_plugins.chemistry.ladders import LETTERS, Ladders
from dia_plugins.data.arrays import Bools, Floats, Ints, ranges
from dia_plugins.prediction import tuning

_NAMES = [chr(ord("A") + n).replace("I", "L") for n in range(LETTERS)]
_CODES = np.array([zlib.crc32(name.encode()) for name in _NAMES], np.uint64)
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # Fibonacci hashing


class Examples(NamedTuple):
    """Identified precursors, or those of a library."""

    ladders: Ladders
    intensity: Floats  # (ion,) any scale per precursor; 0 if not seen, NaN if it could not be
    retention: Floats  # (precursor,) any scale that rises with time; NaN if unknown

    def take(self, rows: Ints) -> "Examples":
        own = ions_of(self.ladders, rows)
        return Examples(self.ladders.take(rows), self.intensity[own], self.retention[rows])

    def with_spectra(self) -> "Examples":
        seen = _totals(self.ladders, np.isfinite(self.intensity) & (self.intensity > 0))
        return self.take(np.flatnonzero(seen >= tuning.MIN_IONS))

    def with_times(self) -> "Examples":
        return self.take(np.flatnonzero(np.isfinite(self.retention)))

    def roots(self) -> Floats:
        """(ion,) Roots of the intensities, so that an interfered ion does not outweigh the rest.
        Those of a precursor sum to the number of its ions that were seen.
        """
        is_visible = np.isfinite(self.intensity)
        roots = np.sqrt(np.where(is_visible, self.intensity, 0).clip(0), dtype=float)
        seen, total = _totals(self.ladders, roots > 0), _totals(self.ladders, roots)
        scale = seen / np.where(total > 0, total, 1)
        return np.where(is_visible, roots * scale[self.ladders.ions.owner], np.nan)

    def similarity(self, predicted: Floats) -> Floats:
        """(precursor,) the cosine between the roots of the intensities, over the visible ions"""
        seen = self.roots()
        ours, seen = np.sqrt(predicted) * np.isfinite(seen), np.nan_to_num(seen)
        squares = _totals(self.ladders, ours**2) * _totals(self.ladders, seen**2)
        return _totals(self.ladders, ours * seen) / np.sqrt(squares + 1e-30)

    def retention_error(self, hydrophobicity: Floats) -> float:
        """The median distance of the hydrophobicity from a polynomial of time, which is known."""
        degree = min(1 + len(self.retention) // tuning.PEPTIDES_PER_DEGREE, tuning.MAX_DEGREE)
        times = np.interp(self.retention, np.quantile(self.retention, (0.005, 0.995)), (-1, 1))
        basis = np.polynomial.legendre.legvander(times, degree)
        curve = basis @ np.linalg.lstsq(basis, hydrophobicity, rcond=None)[0]
        return float(np.median(abs(hydrophobicity - curve)))


def ions_of(ladders: Ladders, rows: Ints) -> Ints:
    """Where the ions of `ladders.take(rows)` are among those of `ladders`, without listing all."""
    count = ion_counts(ladders.length)
    return ranges((count.cumsum() - count)[rows], count[rows])


def ion_counts(length: Ints) -> Ints:
    """(precursor,) A peptide's length alone decides how many ions it has."""
    lengths = np.flatnonzero(np.bincount(length))
    size = int(lengths.sum())
    models = Ladders(np.zeros(size, np.int64), np.zeros(size), lengths, np.ones_like(lengths))
    by_length = np.zeros(lengths.max(initial=0) + 1, np.int64)
    by_length[lengths] = np.bincount(models.ions.owner, minlength=len(lengths))
    return by_length[length]


def _totals(ladders: Ladders, values: Floats | Bools) -> Floats:
    return np.bincount(ladders.ions.owner, values, len(ladders)).astype(float)


def compositions(ladders: Ladders) -> Ints:
    """(precursor,) A hash of the residues in any order, with I as L. A peptide shares it with its
    reversed or shuffled decoy, and with its forms of other charges and modifications.
    """
    sums = np.add.reduceat(_CODES[ladders.letter], ladders.first)
    return (sums * _MIXER >> np.uint64(32)).astype(np.int64)


def folds_of(ladders: Ladders) -> Ints:
    return compositions(ladders) % tuning.FOLDS
