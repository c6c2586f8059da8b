"""The peptides of a library: their sequences, and whether these fit the stated m/z."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import accumulate, product

import numpy as np

from dia_plugins.chemistry.ladders import LETTERS, Ladders
from dia_plugins.chemistry.modifications import HEAVY_DA, mass_on
from dia_plugins.chemistry.sequences import is_valid, modification_mass, residues
from dia_plugins.data.arrays import Bools, Floats, Ints

MAX_RESIDUES = 255
PRECURSOR_TOLERANCE_MZ = 0.06  # passes an m/z with one decimal, and no deamidation
ISOTOPE_TOLERANCE_DA = 3.5  # of a measured precursor; under the lightest label
CARBAMIDOMETHYL_DA, PHOSPHO_DA = 57.021464, 79.966331
_MAX_MODIFICATION_DA = 10_000
_ANY = "ACDEFGHIKLMNPQRSTVWY"
# Unimod's accession and name, the mass, and the residues on which a rounded mass stands for it.
# Loading Unimod itself takes seconds.
_COMMON = (
    (1, "Acetyl", 42.010565, _ANY),
    (4, "Carbamidomethyl", CARBAMIDOMETHYL_DA, _ANY),
    (5, "Carbamyl", 43.005814, _ANY),
    (7, "Deamidated", 0.984016, "NQR"),
    (21, "Phospho", PHOSPHO_DA, "STYH"),
    (26, "Pyro-carbamidomethyl", 39.994915, "C"),
    (27, "Glu->pyro-Glu", -18.010565, "EST"),
    (28, "Gln->pyro-Glu", -17.026549, "QC"),
    (34, "Methyl", 14.01565, "KRHDE"),
    (35, "Oxidation", 15.994915, "MWPH"),
    (36, "Dimethyl", 28.0313, "KR"),
    (39, "Methylthio", 45.987721, "C"),
    (121, "GG", 114.042927, "K"),
    (188, "Label:13C(6)", 6.020129, "KRLI"),
    (259, "Label:13C(6)15N(2)", 8.014199, "K"),
    (267, "Label:13C(6)15N(4)", 10.008269, "R"),
    (737, "TMT6plex", 229.162932, _ANY),
)
_BY_NAME = {key.lower(): da for n, name, da, _ in _COMMON for key in (f"UniMod:{n}", name)}
_ON_FIRST_RESIDUE = ((42.010565 + 15.994915, "M"), (42.010565 + CARBAMIDOMETHYL_DA, "C"))
_SITES = (*((da, sites) for _, _, da, sites in _COMMON), *_ON_FIRST_RESIDUE)
_BRACKETS = re.compile(r"\[([^\[\]]+)\]|\(([^()]+)\)")
_PLAIN = re.compile("[A-Z]+")
_MARKS = re.compile(r"((?:\[[^\[\]]+\]|\([^()]+\))+)")
_NUMBER = re.compile(r"[+-]?\d+(?:\.(\d+))?")
_BEFORE_END = re.compile(r"(?<=[A-Z\])])[.-](?=[(\[])")  # as in PEPTIDEK.(UniMod:2)


def parse(sequences: Sequence[str], charge: Ints) -> Ladders:
    """Text that is no sequence becomes X. An unknown modification has the mass NaN."""
    numbers: dict[str, int] = {}
    which = np.array([numbers.setdefault(text, len(numbers)) for text in sequences])
    masses: list[float] = []
    plain, places, start = [], [], 0
    for text in numbers:
        if not _PLAIN.fullmatch(text):
            text, modified = _split(text)
            places += [start + position for position in modified]
            masses += modified.values()
        plain.append(text)
        start += len(text)
    modification_da = np.zeros(start)
    modification_da[places] = masses
    letter = np.frombuffer("".join(plain).encode(), np.uint8).astype(np.int64) - ord("A")
    length = np.fromiter(map(len, plain), np.int64)
    distinct = Ladders(letter, modification_da, length, np.zeros_like(length))
    return replace(distinct.take(which), charge=charge)


def is_one_of(peptides: Ladders, letters: str) -> Bools:
    """(residue,)"""
    return np.array([chr(ord("A") + n) in letters for n in range(LETTERS)])[peptides.letter]


def has_any(peptides: Ladders, marked: Bools) -> Bools:
    """(precursor,) whether one of its residues is marked"""
    return np.logical_or.reduceat(marked, peptides.first)


def unwritten(peptides: Ladders, stated_mz: Floats, is_measured: bool) -> tuple[Floats, Bools]:
    """The masses that each residue needs to fit the stated m/z, and where no masses do.

    Tried are carbamidomethyl on every plain cysteine, and a 13C 15N label on the last residue or
    on every lysine and arginine. The first that fits wins, so most peptides get nothing.
    """
    gap_da = np.nan_to_num(stated_mz - peptides.precursor_mz) * peptides.charge
    added, unexplained = np.zeros(len(peptides.letter)), np.ones(len(peptides), bool)
    is_plain = peptides.modification_da == 0
    cysteines = (is_plain & is_one_of(peptides, "C")) * CARBAMIDOMETHYL_DA
    labels = sum((is_plain & is_one_of(peptides, one)) * da for one, da in HEAVY_DA.items())
    is_last = peptides.position == (peptides.length - 1)[peptides.owner]
    close = PRECURSOR_TOLERANCE_MZ * peptides.charge
    tries = [
        (close, c + label) for label, c in product((0, labels * is_last, labels), (0, cysteines))
    ]
    if is_measured:  # too rough to tell a label by
        tries += [(np.maximum(close, ISOTOPE_TOLERANCE_DA), one) for one in (0, cysteines)]
    for tolerance_da, masses in tries:
        each = np.broadcast_to(masses, added.shape)
        fits = unexplained & (abs(gap_da - np.add.reduceat(each, peptides.first)) <= tolerance_da)
        added += each * fits[peptides.owner]
        unexplained &= ~fits
    return added, unexplained


def _split(text: str) -> tuple[str, dict[int, float]]:
    """The letters, and the masses by position."""
    pieces = _MARKS.split(text)
    if pieces[0] and _PLAIN.fullmatch(letters := "".join(pieces[::2])):  # usual, and quick
        ends = accumulate(map(len, pieces[:-1:2]))
        marked = zip(ends, pieces[1::2], strict=True)
        return letters, {end - 1: _mass(letters[end - 1], mods) for end, mods in marked}
    text = _BEFORE_END.sub("", text)
    if not is_valid(text) or not (found := residues(text)):
        return "X", {}
    masses = {n: _mass(letter, mods) for n, (letter, mods) in enumerate(found) if mods}
    return "".join([letter for letter, _ in found]), masses


@lru_cache(10_000)
def _mass(residue: str, text: str) -> float:
    """Of all modifications of one residue"""
    if _BRACKETS.sub("", text):  # brackets within brackets
        return _BY_NAME.get(text[1:-1].lower()) or modification_mass(residue, text)
    names = [square or curved for square, curved in _BRACKETS.findall(text)]
    return round(sum(_one_mass(residue, name) for name in names), 6)


def _one_mass(residue: str, name: str) -> float:
    """A mass with under two decimals is too rough for theoretical ions, unless it is common."""
    if not (number := _NUMBER.fullmatch(name)):
        return _BY_NAME.get(name.lower().partition(" (")[0]) or mass_on(residue, name)
    given, decimals = float(name), len(number[1] or "")
    for mass, sites in _SITES:
        if residue in sites and (round(mass, decimals) == given or abs(mass - given) < 2e-4):
            return mass
    is_usable = (decimals > 1 or not given) and abs(given) < _MAX_MODIFICATION_DA
    return given if is_usable else math.nan
