"""Decoys for a transition list: a sequence for each target, with ions where it gives no signal.

Skyline knows a decoy only by a whole number that is added to its precursor m/z. That shift is
chosen to leave the decoy beside its target, and so in isolation windows that were acquired.
"""

import math
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from dia_plugins.chemistry import sequences
from dia_plugins.chemistry.decoys import Decoy, Method, decoy_sequences
from dia_plugins.chemistry.masses import (
    AMMONIA_DA,
    ISOTOPE_DA,
    RESIDUE_DA,
    SERIES_DA,
    WATER_DA,
    mz_of,
    precursor_mz,
    residue_masses,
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

_ROUNDING_DA = 0.5
_AVERAGE_MASS_DA = 3  # how far an average mass may be from the monoisotopic one
_LIGHTEST_LOSS_DA = 14  # what is less comes from a label on an unknown residue


class AssayIon(NamedTuple):
    series: str
    ordinal: int  # for the precursor, the length of the peptide
    charge: int
    loss_da: int = 0  # nominal

    @property
    def part(self) -> slice:
        return slice(self.ordinal) if self.series in "abc" else slice(-self.ordinal, None)


class AssayPrecursor(NamedTuple):
    """One label and charge of a peptide."""

    masses: list[float]  # of the residues, with their modifications and labels
    charge: int
    mz: float
    products: dict[AssayIon, float]  # m/z


class Assay(NamedTuple):
    decoy: Decoy
    ions: dict[AssayIon, AssayIon]  # the decoy's for each of the target's, unless none will do
    precursors: list[AssayPrecursor]  # in the order of the target's


class MzRanges(NamedTuple):
    """Of all targets. The method is known to cover these, so a decoy stays inside if it can."""

    precursor_mz: MzRange
    product_mz: MzRange


def ion_mz(masses: Sequence[float], ion: AssayIon) -> float:
    """Without its loss."""
    return mz_of(sum(masses[ion.part]) + _SERIES_DA[ion.series], ion.charge)


class Target:
    """A peptide, with all its labels and charges. They share one decoy and one choice of ions."""

    def __init__(
        self, residues: str, modifications: Sequence[str], precursors: Sequence[AssayPrecursor]
    ):
        """`modifications` names those of each residue, without labels."""
        self._residues, self._modifications, self._precursors = residues, modifications, precursors
        self._ions = list(dict.fromkeys(ion for one in precursors for ion in one.products))
        self._fragment_mz = sorted(mz for one in precursors for mz in _fragment_mz(one))

    def best_assay(self, decoys: Iterable[Decoy], ranges: MzRanges) -> Assay | None:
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

    def _assay(self, decoy: Decoy, ranges: MzRanges) -> Assay | None:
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
            precursors.append(AssayPrecursor(own, target.charge, mz, products))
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

    def _choose(
        self, decoy: Decoy, masses: list[list[float]], ranges: MzRanges
    ) -> dict[AssayIon, AssayIon]:
        """An ion stays if it can, and otherwise gives way to the most alike that is still free."""
        chosen: dict[AssayIon, AssayIon] = {}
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

    def _substitutes(self, ion: AssayIon) -> Iterator[AssayIon]:
        if ion.series == PRECURSOR:
            return
        ordinals = sorted(range(1, len(self._residues)), key=lambda n: abs(n - ion.ordinal))
        series, losses = (ion.series, _COMPLEMENT[ion.series]), dict.fromkeys((ion.loss_da, 0))
        highest = min(2, *(one.charge for one in self._precursors))
        charges = dict.fromkeys((ion.charge, *range(1, highest + 1)))
        for charge, one, loss_da, ordinal in product(charges, series, losses, ordinals):
            yield AssayIon(one, ordinal, charge, loss_da)

    def _will_do(
        self, old: AssayIon, new: AssayIon, decoy: Decoy, masses: list[list[float]], limits: MzRange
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

    def _can_lose(self, old: AssayIon, new: AssayIon, decoy: Decoy) -> bool:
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


def _moved_mz(target: AssayPrecursor, old: AssayIon, masses: list[float], new: AssayIon) -> float:
    """The target's m/z moves by what the residues change, so that its exact loss carries over."""
    excess = target.products[old] - ion_mz(target.masses, old)
    return ion_mz(masses, new) + excess * (new.loss_da == old.loss_da)


def _fragment_mz(precursor: AssayPrecursor) -> Iterator[float]:
    """All that the target may show, whether or not they are in its assay."""
    listed = [ion for ion in precursor.products if ion.series != PRECURSOR]
    yield from (precursor.products[ion] for ion in listed)
    kinds = {(ion.series, ion.charge) for ion in listed}
    kinds |= set(product("by", range(1, min(precursor.charge, 2) + 1)))
    for (series, charge), ordinal in product(kinds, range(1, len(precursor.masses))):
        yield ion_mz(precursor.masses, AssayIon(series, ordinal, charge))


def _is_among(mz: float, ascending: list[float]) -> bool:
    at = bisect_left(ascending, mz - TOLERANCE_MZ)
    return at < len(ascending) and ascending[at] <= mz + TOLERANCE_MZ


def _are_within(values: Iterable[float], limits: MzRange) -> bool:
    return all(limits[0] - 1e-3 <= mz <= limits[1] + 1e-3 for mz in values)


class Site(NamedTuple):
    label: str
    residue: str
    terminus: str  # N, C or empty


class Form(NamedTuple):
    """One label and charge."""

    label: str
    precursor: AssayPrecursor
    library_intensity: dict[AssayIon, float]
    irt: float  # NaN if unknown


class AssayPeptide(NamedTuple):
    residues: str
    modifications: list[str]  # the text after each residue, without labels
    forms: list[Form]

    def gains(self, form: Form) -> list[tuple[Site, int]]:
        """The nominal mass of each residue's label, or in the light form of its modifications.

        A modification of unknown mass stays in the gain, and is not taken for nothing.
        """
        termini, gains = {0: "N", len(self.residues) - 1: "C"}, []
        for at, (letter, text) in enumerate(zip(self.residues, self.modifications, strict=True)):
            gain_da = form.precursor.masses[at] - RESIDUE_DA[letter]
            if text and form.label != "light":
                gain_da -= np.nan_to_num(sequences.modification_mass(letter, text))
            gains.append((Site(form.label, letter, termini.get(at, "")), round(gain_da)))
        return gains

    def has_usual_label(self, form: Form, usual: dict[Site, int]) -> bool:
        return form.label == "light" or all(usual[at] == gain for at, gain in self.gains(form))


def usual_gains(peptides: Iterable[AssayPeptide]) -> dict[Site, int]:
    """What each kind of residue gains in most peptides, from a fixed modification or a label.

    A report does not show the document's settings, so these stand in for them.
    """
    seen: dict[Site, Counter[int]] = defaultdict(Counter)
    for peptide in peptides:
        for form in peptide.forms:
            for site, gain_da in peptide.gains(form):
                seen[site][gain_da] += 1
    return {site: counts.most_common(1)[0][0] for site, counts in seen.items()}


def masses_at_mz(sequence: str, mz: float, charge: int) -> list[float]:
    """Residue masses, with what the m/z gives back: digits lost to rounding, or an unwritten label.

    Such a label is taken to be on the last residue. `ion_at_mz` refuses the ions that disagree.
    """
    plain = residue_masses(sequences.bare(sequence))
    gains = np.array([sequences.modification_mass(*one) for one in sequences.residues(sequence)])
    missing = (mz - precursor_mz(plain + gains, charge)) * charge
    rounded = (gains != 0) & (gains == gains.round(1))
    if abs(missing) < _ROUNDING_DA and rounded.any():
        gains += rounded * missing / rounded.sum()
    elif not abs(missing) < _AVERAGE_MASS_DA:
        gains[-1] += missing
    return (plain + gains).tolist()


def ion_at_mz(ion: AssayIon, mz: float, precursor: AssayPrecursor) -> AssayIon | None:
    """The ion with the neutral loss that its m/z shows; None if nothing explains that m/z."""
    masses = precursor.masses
    is_possible = ion.series == PRECURSOR or 0 < ion.ordinal < len(masses)
    if not is_possible or math.isnan(sum(masses) + mz):
        return None
    loss_da = (ion_mz(masses, ion) - mz) * ion.charge
    if abs(loss_da) < _AVERAGE_MASS_DA or is_isotope(ion, mz, precursor):
        return ion
    return ion._replace(loss_da=round(loss_da)) if loss_da > _LIGHTEST_LOSS_DA else None


def is_isotope(ion: AssayIon, mz: float, precursor: AssayPrecursor) -> bool:
    """Whether this is a precursor ion other than the monoisotopic one."""
    gain_da = (mz - precursor.mz) * ion.charge
    return ion.series == PRECURSOR and _ROUNDING_DA < abs(gain_da) < _LIGHTEST_LOSS_DA


class DecoyMaker:
    """`taken` are the sequences in the document. I and L count as the same residue."""

    def __init__(
        self,
        taken: Iterable[str],
        usual: dict[Site, int],
        ranges: MzRanges,
        method: Method,
        seed: int,
    ):
        self._taken = {_isobaric(sequences.bare(one)) for one in taken}
        self._fixed = {site.residue for site, gain in usual.items() if gain and not site.terminus}
        self._ranges, self._method, self._seed = ranges, method, seed

    def assay_for(self, peptide: AssayPeptide) -> Assay | None:
        """The best decoy that is still free, which is then taken; None if there is none."""
        modified = {at for at, text in enumerate(peptide.modifications) if text}
        for form in peptide.forms:
            modified |= {at for at, (_, gain) in enumerate(peptide.gains(form)) if gain}
        decoys = decoy_sequences(peptide.residues, modified, self._fixed, self._method, self._seed)
        free = (
            decoy
            for decoy in decoys
            if self._taken.isdisjoint(map(_isobaric, (decoy.residues, sequence_of(decoy, peptide))))
        )
        precursors = [form.precursor for form in peptide.forms]
        target = Target(peptide.residues, peptide.modifications, precursors)
        if assay := target.best_assay(free, self._ranges):
            self._taken.add(_isobaric(sequence_of(assay.decoy, peptide)))
        return assay


def sequence_of(decoy: Decoy, target: AssayPeptide) -> str:
    """The decoy's modified sequence, in its target's notation."""
    return "".join(letter + target.modifications[at] for letter, at in zip(*decoy, strict=True))


def _isobaric(sequence: str) -> str:
    return sequence.replace("I", "L")
