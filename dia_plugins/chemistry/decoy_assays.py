"""A decoy's assay: its target's precursors and ions, at m/z where the target gives no signal.

Skyline knows a decoy only by a whole number that is added to its precursor m/z. That shift is
chosen to leave the decoy beside its target, and so in isolation windows that were acquired.
"""

import math
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from typing import NamedTuple

from dia_plugins.chemistry.decoys import Decoy
from dia_plugins.chemistry.masses import (
    AMMONIA_DA,
    ISOTOPE_DA,
    RESIDUE_DA,
    SERIES_DA,
    WATER_DA,
    mz_of,
)

MzRange = tuple[float, float]

PRECURSOR = "precursor"
TOLERANCE_MZ = 0.055  # Skyline's default
_SERIES_DA = SERIES_DA | {PRECURSOR: WATER_DA}
_COMPLEMENT = dict(zip("abcxyz", "xyzabc", strict=True))
_LOSE_WATER, _LOSE_AMMONIA = "DEST", "KNQR"
_SHIFTS = *range(-29, 0), *range(1, 30)
# A precursor ion takes only the shifts of fragments, and must not pass for an unshifted isotope.
_SHIFTS_OF_PRECURSOR_IONS = -10, -8, -5, -4, -3, -2, 8, 10
_TARGET_ISOTOPES = 4
_NEAR_MZ, _FARTHEST_MZ = 4.0, 10.0  # from the target
_USUAL_PRODUCT_MZ = 50.0, 1500.0  # Skyline's default for the instrument
_FEW_REPLACED = 1 / 3


class Ion(NamedTuple):
    series: str
    ordinal: int  # for the precursor, the length of the peptide
    charge: int
    loss_da: int = 0  # nominal

    @property
    def part(self) -> slice:
        return slice(self.ordinal) if self.series in "abc" else slice(-self.ordinal, None)


class Precursor(NamedTuple):
    """One label and charge of a peptide."""

    masses: list[float]  # of the residues, with their modifications and labels
    charge: int
    mz: float
    products: dict[Ion, float]  # m/z


class Assay(NamedTuple):
    decoy: Decoy
    ions: dict[Ion, Ion]  # the decoy's for each of the target's, unless none will do
    precursors: list[Precursor]  # in the order of the target's


class Ranges(NamedTuple):
    """Of all targets. The method is known to cover these, so a decoy stays inside if it can."""

    precursor_mz: MzRange
    product_mz: MzRange


def ion_mz(masses: Sequence[float], ion: Ion) -> float:
    """Without its loss."""
    return mz_of(sum(masses[ion.part]) + _SERIES_DA[ion.series], ion.charge)


class Target:
    """A peptide, with all its labels and charges. They share one decoy and one choice of ions."""

    def __init__(
        self, residues: str, modifications: Sequence[str], precursors: Sequence[Precursor]
    ):
        """`modifications` names those of each residue, without labels."""
        self._residues, self._modifications, self._precursors = residues, modifications, precursors
        self._ions = list(dict.fromkeys(ion for one in precursors for ion in one.products))
        self._fragment_mz = sorted(mz for one in precursors for mz in _fragment_mz(one))

    def best_assay(self, decoys: Iterable[Decoy], ranges: Ranges) -> Assay | None:
        """Of the first decoy that is good enough, or else of the best."""
        good_enough = 0, _NEAR_MZ, math.ceil(_FEW_REPLACED * len(self._ions))
        best, lowest = None, (math.inf, math.inf, math.inf)
        for assay in filter(None, (self._assay(decoy, ranges) for decoy in decoys)):
            dropped, distance, replaced = self._faults(assay)
            cost = dropped, max(distance, good_enough[1]), max(replaced, good_enough[2])
            if cost < lowest:
                best, lowest = assay, cost
            if cost == good_enough:
                break
        return best

    def _faults(self, assay: Assay) -> tuple[int, float, int]:
        pairs = zip(assay.precursors, self._precursors, strict=True)
        return (
            len(self._ions) - len(assay.ions),
            max(abs(decoy.mz - target.mz) for decoy, target in pairs),
            sum(old != new for old, new in assay.ions.items()),
        )

    def _assay(self, decoy: Decoy, ranges: Ranges) -> Assay | None:
        moves = [
            (at, RESIDUE_DA[letter] - RESIDUE_DA[self._residues[at]])
            for letter, at in zip(*decoy, strict=True)
        ]
        masses = [[one.masses[at] + gain for at, gain in moves] for one in self._precursors]
        gain_da, ions = sum(gain for _, gain in moves), self._choose(decoy, masses, ranges)
        precursors = []
        for target, own in zip(self._precursors, masses, strict=True):
            shift = self._shift(target.charge, gain_da, ranges.precursor_mz)
            if shift is None:
                return None
            products = {
                new: _moved_mz(target, old, own, new) + shift * (new.series == PRECURSOR)
                for old, new in ions.items()
                if old in target.products
            }
            mz = target.mz + gain_da / target.charge + shift
            precursors.append(Precursor(own, target.charge, mz, products))
        return Assay(decoy, ions, precursors)

    def _shift(self, charge: int, gain_da: float, limits: MzRange) -> int | None:
        """The same for all labels. No decoy gets a target's m/z, or it might take its PRM scans."""
        labels = [one for one in self._precursors if one.charge == charge]
        has_ms1 = any(ion.series == PRECURSOR for one in labels for ion in one.products)
        isotopes = range(_TARGET_ISOTOPES if has_ms1 else 1)
        signal = sorted(one.mz + n * ISOTOPE_DA / charge for one in labels for n in isotopes)
        shifts = _SHIFTS_OF_PRECURSOR_IONS if has_ms1 else _SHIFTS
        distances = sorted((round(abs(gain_da / charge + shift), 6), shift) for shift in shifts)
        outside = None
        for shift in (shift for distance, shift in distances if distance <= _FARTHEST_MZ):
            shifted = [one.mz + gain_da / charge + shift for one in labels]
            if not any(_is_among(mz, signal) for mz in shifted):
                if _are_within(shifted, limits):
                    return shift
                outside = outside or shift
        return outside

    def _choose(self, decoy: Decoy, masses: list[list[float]], ranges: Ranges) -> dict[Ion, Ion]:
        """An ion stays if it can, and otherwise gives way to the most alike that is still free."""
        chosen: dict[Ion, Ion] = {}
        low, high = ranges.product_mz
        wider = min(low, _USUAL_PRODUCT_MZ[0]), max(high, _USUAL_PRODUCT_MZ[1])
        for limits, may_replace in product((ranges.product_mz, wider), (False, True)):
            for old in (ion for ion in self._ions if ion not in chosen):
                used = set(chosen.values())
                for new in self._substitutes(old) if may_replace else [old]:
                    if new not in used and self._will_do(old, new, decoy, masses, limits):
                        chosen[old] = new
                        break
        return chosen

    def _substitutes(self, ion: Ion) -> Iterator[Ion]:
        if ion.series == PRECURSOR:
            return
        ordinals = sorted(range(1, len(self._residues)), key=lambda n: abs(n - ion.ordinal))
        series, losses = (ion.series, _COMPLEMENT[ion.series]), dict.fromkeys((ion.loss_da, 0))
        highest = min(2, *(one.charge for one in self._precursors))
        charges = dict.fromkeys((ion.charge, *range(1, highest + 1)))
        for charge, one, loss_da, ordinal in product(charges, series, losses, ordinals):
            yield Ion(one, ordinal, charge, loss_da)

    def _will_do(
        self, old: Ion, new: Ion, decoy: Decoy, masses: list[list[float]], limits: MzRange
    ) -> bool:
        if new.loss_da and not self._can_lose(old, new, decoy):
            return False
        if new.series == PRECURSOR:
            return True
        forms = [
            pair for pair in zip(self._precursors, masses, strict=True) if old in pair[0].products
        ]
        measured = [_moved_mz(target, old, own, new) for target, own in forms]
        # Were the whole fragments alike, so would be their losses.
        whole = [ion_mz(own, new) for _, own in forms if new.loss_da]
        is_shared = any(_is_among(mz, self._fragment_mz) for mz in (*measured, *whole))
        return not is_shared and _are_within(measured, limits)

    def _can_lose(self, old: Ion, new: Ion, decoy: Decoy) -> bool:
        """The decoy's fragment must hold whatever residues may have given the target's its loss."""
        before = list(zip(self._residues, self._modifications, strict=True))[old.part]
        after = [(r, self._modifications[at]) for r, at in zip(*decoy, strict=True)][new.part]
        needed = _carriers(before, old.loss_da)
        return bool(needed) and _carriers(after, old.loss_da) >= needed


def _carriers(fragment: list[tuple[str, str]], loss_da: int) -> Counter[str]:
    """The residues that can explain a loss: of water and ammonia, or else of a modification."""
    waters = sum(letter in _LOSE_WATER for letter, _ in fragment)
    ammonias = sum(letter in _LOSE_AMMONIA for letter, _ in fragment)
    for water, ammonia in product(range(waters + 1), range(ammonias + 1)):
        if round(water * WATER_DA + ammonia * AMMONIA_DA) == loss_da and water + ammonia <= 3:
            return +Counter({_LOSE_WATER: water, _LOSE_AMMONIA: ammonia})
    modified = Counter(letter + name for letter, name in fragment if name)
    # Water or ammonia may be part of the loss.
    return modified and modified + Counter({_LOSE_WATER: waters > 0, _LOSE_AMMONIA: ammonias > 0})


def _moved_mz(target: Precursor, old: Ion, masses: list[float], new: Ion) -> float:
    """The target's m/z moves by what the residues change, so that its exact loss carries over."""
    excess = target.products[old] - ion_mz(target.masses, old)
    return ion_mz(masses, new) + excess * (new.loss_da == old.loss_da)


def _fragment_mz(precursor: Precursor) -> Iterator[float]:
    """All that the target may show, whether or not they are in its assay."""
    listed = [ion for ion in precursor.products if ion.series != PRECURSOR]
    yield from (precursor.products[ion] for ion in listed)
    kinds = {(ion.series, ion.charge) for ion in listed}
    kinds |= set(product("by", range(1, min(precursor.charge, 2) + 1)))
    for (series, charge), ordinal in product(kinds, range(1, len(precursor.masses))):
        yield ion_mz(precursor.masses, Ion(series, ordinal, charge))


def _is_among(mz: float, ascending: list[float]) -> bool:
    at = bisect_left(ascending, mz - TOLERANCE_MZ)
    return at < len(ascending) and ascending[at] <= mz + TOLERANCE_MZ


def _are_within(values: Iterable[float], limits: MzRange) -> bool:
    return all(limits[0] - 1e-3 <= mz <= limits[1] + 1e-3 for mz in values)
