"""How far a peptide's hydrophobicity is from that of the others which elute at its time."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from pyteomics import achrom

from dia_plugins.chemistry.ladders import LETTERS, Ladders
from dia_plugins.data.arrays import Floats, Ints
from dia_plugins.prediction import tuning

_PUBLISHED = achrom.RCs_krokhin_100A_fa["aa"]  # for C18 with formic acid (Krokhin 2006)
_TERMS = 4 * LETTERS + 1
_PRIOR = np.zeros(_TERMS)
_PRIOR[:LETTERS] = [_PUBLISHED.get(chr(ord("A") + n), 0.0) for n in range(LETTERS)]
_FIRMLY = 1e3
_GRID = 2.0**-30  # sums of its multiples are exact, and so the same in any order


class RetentionModel(NamedTuple):
    """hydrophobicity(sequence) = curve(time), where the first is a sum over residues.

    Time is not regressed on the sequence. In a short stretch that would predict the middle for
    every peptide, although few sequences could elute there at all.
    """

    coefficients: Floats
    curve: legendre.Legendre

    @classmethod
    def fit(
        cls, found: Ladders, times_s: Floats, others: Ladders, ridge: float = tuning.RETENTION_RIDGE
    ) -> "RetentionModel":
        """Ridge regression from the published coefficients. Among `others`, which are random
        peptides, the sum must keep their scale, or else zero would fit best.
        """
        terms, spread = _terms(found), np.cov(_terms(others), rowvar=False) @ _PRIOR
        degree = min(1 + len(found) // tuning.PEPTIDES_PER_DEGREE, tuning.MAX_DEGREE)
        span_s = times_s.min() - 1, times_s.max() + 1
        basis = legendre.legvander(np.interp(times_s, span_s, (-1, 1)), degree)
        held = np.vstack(
            (np.sqrt(ridge) * np.eye(_TERMS), _FIRMLY * spread / np.linalg.norm(spread))
        )
        design = np.block([[-terms, basis], [held, np.zeros((len(held), degree + 1))]])
        wanted = np.append(terms @ _PRIOR, np.zeros(len(held)))
        solution = np.linalg.lstsq(design, wanted, rcond=None)[0]
        return cls(_PRIOR + solution[:_TERMS], legendre.Legendre(solution[_TERMS:], span_s))

    def errors(self, ladders: Ladders, times_s: Floats) -> Floats:
        return _terms(ladders) @ self.coefficients - self.curve(
            np.clip(times_s, *self.curve.domain)
        )


class RetentionScale(NamedTuple):
    """The sum over residues of a `RetentionModel`, which holds for any gradient."""

    coefficients: Floats
    offset: float = 0.0

    @classmethod
    def published(cls) -> "RetentionScale":
        return cls(_PRIOR)

    @classmethod
    def fit(cls, found: Ladders, times: Floats, others: Ladders) -> "RetentionScale":
        """Fit, and again without outliers. `others` keep their published mean and scale."""
        published = cls.published()
        if min(len(found), len(others)) < tuning.MIN_PEPTIDES or np.ptp(published.of(others)) == 0:
            return published
        # Any unit will do, and a stray time must not stretch the curve.
        times_s = np.interp(times, np.quantile(times, (0.005, 0.995)), (0, 1000))
        # Few peptides cannot outvote the wrong ones among them, so they are trusted less.
        ridge = tuning.RETENTION_RIDGE * (1 + tuning.FEW_PEPTIDES / len(found))
        model = RetentionModel.fit(found, times_s, others, ridge)
        for _ in range(tuning.TRIMMINGS):
            errors = model.errors(found, times_s)
            deviations = abs(errors - np.median(errors))
            kept = np.flatnonzero(deviations <= tuning.MAX_DEVIATIONS * np.median(deviations))
            model = RetentionModel.fit(found.take(kept), times_s[kept], others, ridge)
        offset = (published.of(others) - cls(model.coefficients).of(others)).mean()
        return cls(model.coefficients, float(offset))

    def of(self, ladders: Ladders) -> Floats:
        """(peptide,) `_terms` times the coefficients, by looking up each residue."""
        rounded = (self.coefficients / _GRID).round() * _GRID
        anywhere, if_modified, if_first, if_last = rounded[:-1].reshape(-1, LETTERS)
        letter, first, length = ladders.letter, ladders.first, ladders.length
        modified = np.flatnonzero(ladders.modification_da != 0)
        owner = first.searchsorted(modified, "right") - 1
        return (
            _damping(length) * np.add.reduceat(anywhere[letter], first)
            + np.bincount(owner, if_modified[letter[modified]], len(ladders))
            + if_first[letter[first]]
            + if_last[letter[first + length - 1]]
            + rounded[-1] * 10 * np.log(length)
            + self.offset
        )


def _damping(length: Ints) -> Floats:
    """Each further residue adds less to a long peptide."""
    return 1 - tuning.DAMPING * np.log(length / 12)


def _terms(ladders: Ladders) -> Floats:
    """(peptide, term) Counts of residues, of modified ones, and of those at each end."""
    from_end = ladders.length[ladders.owner] - 1 - ladders.position
    damping = _damping(ladders.length)[ladders.owner]
    kinds = damping, ladders.modification_da != 0, ladders.position == 0, from_end == 0
    cell, size = LETTERS * ladders.owner + ladders.letter, LETTERS * len(ladders)
    counts = [np.bincount(cell, kind, size).reshape(-1, LETTERS) for kind in kinds]
    return np.column_stack((*counts, 10 * np.log(ladders.length)))
