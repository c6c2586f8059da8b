"""The b and y ions of many peptides at once, as flat arrays."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from dia_plugins.chemistry.masses import RESIDUE_DA, WATER_DA, mz_of, precursor_mz, residue_masses
from dia_plugins.data.arrays import Bools, Floats, Ints, ranges

LETTERS = 26
FIRST_Y = ord("x")  # the series from here on hold the C terminus
RESIDUES_DA = np.array([RESIDUE_DA.get(chr(ord("A") + n), np.nan) for n in range(LETTERS)])


class Peptide(NamedTuple):
    residues: str
    modifications: tuple[float, ...]  # a mass for each residue, those of the ends included

    def mz(self, charge: int) -> float:
        return precursor_mz(residue_masses(*self), charge)


class Ions(NamedTuple):
    """Each is (ion,). Those of a precursor lie together."""

    owner: Ints
    after: Ints  # the residue after the broken bond, among those of all peptides
    is_y: Bools
    ordinal: Ints
    charge: Ints
    mz: Floats


@dataclass(frozen=True)
class Ladders:
    """Precursors, with the residues of all in one row."""

    letter: Ints  # (residue,) 0 for A
    modification_da: Floats  # (residue,)
    length: Ints  # (precursor,)
    charge: Ints  # (precursor,)

    @classmethod
    def of(cls, peptides: Sequence[Peptide], charges: Sequence[int]) -> Self:
        text = "".join(one.residues for one in peptides).encode("ascii")
        return cls(
            np.frombuffer(text, np.uint8).astype(np.int64) - ord("A"),
            np.array([mass for one in peptides for mass in one.modifications], float),
            np.array([len(one.residues) for one in peptides], np.int64),
            np.array(charges, np.int64),
        )

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(one, f.name) for one in parts]) for f in fields(cls)))

    def __len__(self) -> int:
        return len(self.length)

    def __iter__(self) -> Iterator[Peptide]:
        text = (self.letter + ord("A")).astype(np.uint8).tobytes().decode("ascii")
        masses, edges = self.modification_da.tolist(), [0, *self.length.cumsum().tolist()]
        return (Peptide(text[a:b], tuple(masses[a:b])) for a, b in pairwise(edges))

    def take(self, rows: Ints) -> Self:
        own = ranges(self.first[rows], self.length[rows])
        return type(self)(
            self.letter[own], self.modification_da[own], self.length[rows], self.charge[rows]
        )

    @cached_property
    def first(self) -> Ints:
        """(precursor,) its first residue"""
        return self.length.cumsum() - self.length

    @cached_property
    def owner(self) -> Ints:
        """(residue,)"""
        return np.arange(len(self)).repeat(self.length)

    @cached_property
    def position(self) -> Ints:
        """(residue,) from 0"""
        return np.arange(len(self.letter)) - self.first[self.owner]

    @property
    def precursor_mz(self) -> Floats:
        return mz_of(self._total_da, self.charge.astype(float))

    def sum_before(self, values: Floats) -> Floats:
        """(residue,) the sum over the earlier residues of the same peptide"""
        before = values.cumsum() - values
        return before - before[self.first[self.owner]]

    @cached_property
    def ions(self) -> Ions:
        """y1 and up, and b2 and up. They are also doubly charged from the fourth on."""
        bonds = np.flatnonzero(self.position > 0)
        after, is_y = bonds.repeat(4), np.tile([True, True, False, False], len(bonds))
        owner, charge = self.owner[after], np.tile([1, 2], 2 * len(bonds))
        b_da, position = self.sum_before(self.residue_da)[after], self.position[after]
        ordinal = np.where(is_y, self.length[owner] - position, position)
        mz = mz_of(np.where(is_y, self._total_da[owner] - b_da, b_da), charge)
        kept = ordinal >= np.where(charge == 2, 4, 2 - is_y)
        return Ions(owner[kept], after[kept], is_y[kept], ordinal[kept], charge[kept], mz[kept])

    @property
    def residue_da(self) -> Floats:
        return RESIDUES_DA[self.letter] + self.modification_da

    @property
    def _total_da(self) -> Floats:
        return np.bincount(self.owner, self.residue_da, len(self)) + WATER_DA
