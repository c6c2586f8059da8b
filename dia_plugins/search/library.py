"""The precursors that are searched for, as flat arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from dia_plugins.chemistry.ladders import Ladders
from dia_plugins.data.arrays import Bools, Floats, Ints, Records, ranges

ION = np.dtype(
    [
        ("mz", "f8"),
        ("intensity", "f4"),  # the tallest of a precursor is 1; all are where none is known
        ("loss_da", "f4"),
        ("series", "u1"),  # the code of its letter: a, b, c, x, y or z
        ("ordinal", "u1"),
        ("charge", "u1"),
    ],
    align=True,
)


@dataclass(frozen=True)
class Library:
    """Whether a precursor is a decoy is deliberately absent, so no search can depend on it."""

    peptides: Ladders
    precursor_mz: Floats  # (precursor,)
    retention: Floats  # (precursor,) on any scale that rises with time; NaN if unknown
    ion_count: Ints  # (precursor,)
    ions: Records  # of ION, by precursor and then by falling intensity

    def __post_init__(self) -> None:
        sizes = {len(self.peptides), len(self), len(self.retention), len(self.ion_count)}
        if len(sizes) > 1 or self.ions.dtype != ION or self.ion_count.sum() != len(self.ions):
            raise ValueError("a library needs one value for each precursor, and all their ions")

    @classmethod
    def of(
        cls, peptides: Ladders, precursor_mz: Floats, retention: Floats, owner: Ints, ions: Records
    ) -> Self:
        """From ions in any order and on any scale, with the precursor that owns each."""
        tallest = np.zeros(len(peptides), np.float32)
        np.fmax.at(tallest, owner, ions["intensity"])
        order = np.lexsort((ions["mz"], -np.nan_to_num(ions["intensity"]), owner))
        ions, scale = ions[order], tallest[owner[order]]
        known = np.nan_to_num(ions["intensity"]) / np.maximum(scale, 1e-30)
        ions["intensity"] = np.where(scale > 0, known, 1)
        count = np.bincount(owner, minlength=len(peptides))
        return cls(peptides, precursor_mz.astype(float), retention.astype(float), count, ions)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        def column(name: str) -> Records:
            return np.concatenate([getattr(one, name) for one in parts])

        peptides = Ladders.joined([one.peptides for one in parts])
        ions = np.concatenate([one.ions for one in parts], dtype=ION)
        return cls(peptides, column("precursor_mz"), column("retention"), column("ion_count"), ions)

    def __len__(self) -> int:
        return len(self.precursor_mz)

    @cached_property
    def first_ion(self) -> Ints:
        """(precursor + 1,)"""
        return np.append(0, self.ion_count.cumsum())

    @property
    def owner(self) -> Ints:
        """(ion,)"""
        return np.arange(len(self)).repeat(self.ion_count)

    def ions_of(self, rows: Ints) -> Ints:
        return ranges(self.first_ion[rows], self.ion_count[rows])

    def take(self, rows: Ints) -> Self:
        count, ions = self.ion_count[rows], self.ions[self.ions_of(rows)]
        return type(self)(
            self.peptides.take(rows), self.precursor_mz[rows], self.retention[rows], count, ions
        )

    def with_ions(self, is_kept: Bools) -> Self:
        count = np.bincount(self.owner[is_kept], minlength=len(self))
        return replace(self, ion_count=count, ions=self.ions[is_kept])

    def within(self, low_mz: float, high_mz: float) -> Self:
        return self.with_ions((self.ions["mz"] >= low_mz) & (self.ions["mz"] <= high_mz))

    def tallest(self, count: int) -> Self:
        return self.with_ions(np.arange(len(self.ions)) - self.first_ion[self.owner] < count)


class Listed(NamedTuple):
    """Some precursors of a search. Targets have even numbers, and each one's decoy the next."""

    number: Ints
    library: Library
    log_prior: Floats  # of being present, from its kind alone

    def take(self, rows: Ints) -> "Listed":
        return Listed(self.number[rows], self.library.take(rows), self.log_prior[rows])


def are_decoys(number: Ints) -> Bools:
    return number % 2 == 1


def has_both_kinds(number: Ints) -> bool:
    """Without targets and decoys there are no q-values."""
    return 0 < are_decoys(number).sum() < len(number)


class Targets(NamedTuple):
    """A library as a file gives it, without decoys."""

    library: Library
    proteins: list[tuple[str, ...]]  # by precursor; empty where the file names none
    genes: Mapping[str, str] = {}  # by protein
