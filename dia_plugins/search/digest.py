"""The millions of peptides of a proteome, with their modified forms, as one table."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dia_plugins.chemistry.digest_settings import DigestSettings
from dia_plugins.chemistry.ladders import LETTERS, Ladders
from dia_plugins.chemistry.masses import WATER_DA
from dia_plugins.data.arrays import Bools, Floats, Ints, Records, concatenate, ranges
from dia_plugins.data.compiled import compiled
from dia_plugins.data.tables import declare

_MAX_VARIABLE = 4
_PEPTIDES_PER_PASS = 200_000
_I, _L, _M = (ord(letter) - ord("A") for letter in "ILM")
_FNV_PRIME = 0x100000001B3
# A peptide with some of its variable modifications
FORM = declare(
    mass_da=float,
    key=np.int64,  # the same for all forms, and for sequences that differ only in I and L
    start=np.int32,  # in the letters of all proteins
    length=np.uint8,
    missed=np.uint8,  # cleavages
    starts_protein=bool,
    ends_protein=bool,
    has_decoy=bool,  # its reverse is no target
    modified=np.uint8,
    position=(np.uint8, _MAX_VARIABLE),
    kind=(np.uint8, _MAX_VARIABLE),
)


class Sequences(NamedTuple):
    """All that it takes to spell out a FORM."""

    letter: Ints  # of all proteins in a row, from 0 for A
    fixed_da: Floats  # (site, letter) for a residue, ^, $, [ and ]
    variable_da: Floats  # (kind,)

    def ladders(self, forms: Records, is_decoy: Bools, charge: Ints) -> Ladders:
        """A decoy is reversed between its ends."""
        length = forms["length"].astype(np.int64)
        letter, modification_da = np.empty(length.sum(), np.int64), np.empty(length.sum())
        _spell(self, np.ascontiguousarray(forms), is_decoy, letter, modification_da)
        return Ladders(letter, modification_da, length, charge.astype(np.int64))

    def targets(self, forms: Records) -> Ladders:
        return self.ladders(forms, np.zeros(len(forms), bool), np.full(len(forms), 2))


@dataclass(frozen=True)
class Digest:
    sequences: Sequences
    forms: Records  # of FORM, by mass
    names: tuple[str, ...]  # of the proteins
    keys: Ints  # rising, once for each place in a protein
    protein: Ints  # of those
    unknown: int  # peptides that are left out for a letter that is no amino acid

    @classmethod
    def of(cls, proteins: Mapping[str, str], settings: DigestSettings) -> "Digest":
        letter, ends = _letters(proteins)
        variable = [
            (s, da) for s, masses in settings.variable_modifications.items() for da in masses
        ]
        fixed_da = sum(da * _sites(site) for site, da in settings.fixed_modifications.items())
        masses_da = np.array([da for _, da in variable], float)
        sequences = Sequences(letter, fixed_da + np.zeros((5, LETTERS)), masses_da)
        peptides, protein = _cleave(letter, ends, settings)
        peptides["key"], reverse = _keys(
            letter, peptides["start"].copy(), peptides["length"].copy()
        )
        order = np.argsort(peptides["key"] | ~peptides["starts_protein"], kind="stable")
        keys, by_reverse = peptides["key"][order], np.argsort(reverse)
        reverse = reverse[by_reverse]  # a search in order stays in the processor's cache
        peptides["has_decoy"][by_reverse] = (
            keys.take(keys.searchsorted(reverse), mode="clip") != reverse
        )
        distinct = peptides.take(order[np.diff(keys, prepend=keys[:1] - 1) != 0])
        passes = np.array_split(distinct, len(distinct) // _PEPTIDES_PER_PASS + 1)
        sites, most = [site for site, _ in variable], settings.max_variable_modifications
        forms = concatenate(f for own in passes for f in _forms(own, sequences, sites, most))
        is_unknown = np.isnan(forms["mass_da"])
        unknown = int((is_unknown & (forms["modified"] == 0)).sum())
        forms = forms.take(
            np.argsort(forms["mass_da"].copy(), kind="stable")[: (~is_unknown).sum()]
        )
        return cls(sequences, forms, tuple(proteins), keys, protein[order], unknown)

    def without(self, other: "Digest") -> "Digest":
        """Less the peptides that the other has too."""
        return replace(self, forms=self.forms[~np.isin(self.forms["key"], other.keys)])

    def proteins_of(self, forms: Ints) -> list[tuple[str, ...]]:
        keys = self.forms["key"][forms]
        ends = self.keys.searchsorted(keys).tolist(), self.keys.searchsorted(keys, "right").tolist()
        holders = (self.protein[first:stop].tolist() for first, stop in zip(*ends, strict=True))
        return [tuple(sorted({self.names[number] for number in own})) for own in holders]


def scrambled(
    proteins: Mapping[str, str], settings: DigestSettings, share: float, seed: int
) -> dict[str, str]:
    """The control of PARADIAS: a share of each peptide's residues is permuted.

    The last residue stays, and the others never get their own order back.
    """
    (letter, ends), rng = _letters(proteins), np.random.default_rng(seed)
    for first, stop in pairwise(_cuts(letter, ends, settings).tolist()):
        moved = first + rng.permutation(stop - first - 1)[: int(share * (stop - first - 1))]
        in_order = np.sort(moved)
        letter[in_order] = letter[moved[::-1] if (moved == in_order).all() else moved]
    text = (letter + ord("A")).tobytes().decode("ascii")
    return {name: text[a:b] for name, (a, b) in zip(proteins, pairwise(ends), strict=True)}


def _letters(proteins: Mapping[str, str]) -> tuple[Ints, Ints]:
    """Of all proteins in a row, and the (protein + 1,) places where those meet."""
    letter = np.frombuffer("".join(proteins.values()).encode("ascii"), np.uint8) - ord("A")
    return letter, np.cumsum([0, *map(len, proteins.values())])


def _cuts(letter: Ints, ends: Ints, settings: DigestSettings) -> Ints:
    def are(residues: str) -> Bools:
        return np.isin(np.arange(LETTERS), [ord(one) - ord("A") for one in residues])[letter]

    is_cut = np.r_[True, are(settings.cleave_at)[:-1] & ~are(settings.not_before)[1:], True]
    is_cut[ends] = True
    return np.flatnonzero(is_cut)


def _cleave(letter: Ints, ends: Ints, settings: DigestSettings) -> tuple[Records, Ints]:
    """Every peptide of a fit length, and its protein."""
    cuts = _cuts(letter, ends, settings)
    found, proteins = [], []
    for missed in range(settings.missed_cleavages + 1):
        start, stop = cuts[: -missed - 1], cuts[missed + 1 :]
        protein = ends.searchsorted(start, "right") - 1
        is_first = start == ends[protein]
        is_clipped = is_first & (letter[start] == _M) & settings.clip_methionine
        for first, is_offered in ((start, True), (start + 1, is_clipped)):
            length = stop - first
            kept = (length >= settings.min_length) & (length <= settings.max_length)
            kept &= (stop <= ends[protein + 1]) & is_offered
            own = np.zeros(kept.sum(), FORM)
            own["start"], own["length"], own["missed"] = first[kept], length[kept], missed
            own["starts_protein"] = is_first[kept]
            own["ends_protein"] = (stop == ends[protein + 1])[kept]
            found.append(own)
            proteins.append(protein[kept].astype(np.int32))
    return concatenate(found), np.concatenate(proteins)


def _sites(site: str) -> Bools:
    """(site, letter) as Sequences.fixed_da, for a site such as "C", "^" or "^Q"."""
    table, residue = np.zeros((5, LETTERS), bool), site.lstrip("^$[]")
    table["^$[]".find(site[0]) + 1, ord(residue) - ord("A") if residue else slice(None)] = True
    return table


def _forms(
    peptides: Records, sequences: Sequences, sites: list[str], most: int
) -> Iterator[Records]:
    """With no variable modification, then with one, and so on. A residue takes one at most."""
    ladders = sequences.targets(peptides)
    peptides["mass_da"] = np.bincount(ladders.owner, ladders.residue_da, len(peptides)) + WATER_DA
    residue, kind = _modifiable(peptides, ladders, sites)
    forms, following = peptides, ladders.first
    stop = residue.searchsorted(ladders.first + ladders.length)
    for count in range(most):
        yield forms
        first = residue.searchsorted(following)
        site, forms = ranges(first, stop - first), forms.repeat(stop - first)
        following, stop = residue[site] + 1, stop.repeat(stop - first)
        forms["position"][:, count] = ladders.position[residue[site]]
        forms["kind"][:, count], forms["modified"] = kind[site], count + 1
        forms["mass_da"] += sequences.variable_da[kind[site]]
    yield forms


def _modifiable(peptides: Records, ladders: Ladders, sites: list[str]) -> tuple[Ints, Ints]:
    """The rising residues that a variable modification fits, and the kind of each."""
    first, last = ladders.first, ladders.first + ladders.length - 1
    of_proteins = first[peptides["starts_protein"]], last[peptides["ends_protein"]]
    places = np.arange(len(ladders.letter)), first, last, *of_proteins
    found: list[Ints] = [np.zeros(0, np.int64)]
    for fits in map(_sites, sites):
        own = places[np.nonzero(fits)[0][0]]
        found.append(own[np.any(fits, 0)[ladders.letter[own]]])
    residue, kind = np.concatenate(found), np.arange(-1, len(sites)).repeat(list(map(len, found)))
    order = np.argsort(residue, kind="stable")
    return residue[order], kind[order]


@compiled
def _keys(letter: Ints, start: Ints, length: Ints) -> tuple[Ints, Ints]:
    """Even hashes of each peptide and of its decoy, with L for I."""
    keys, reverse = np.empty(len(start), np.int64), np.empty(len(start), np.int64)
    for n in range(len(start)):
        forward = backward = last = np.int64(length[n]) - 1
        for at in range(last + 1):
            one, other = (
                letter[start[n] + at],
                letter[start[n] + (last - at if 0 < at < last else at)],
            )
            forward = (forward ^ (_L if one == _I else one)) * _FNV_PRIME + (forward >> 32)
            backward = (backward ^ (_L if other == _I else other)) * _FNV_PRIME + (backward >> 32)
        keys[n], reverse[n] = forward << 1, backward << 1
    return keys, reverse


@compiled
def _spell(
    sequences: Sequences, forms: Records, is_decoy: Bools, letter: Ints, modification_da: Floats
) -> None:
    first, fixed_da = 0, sequences.fixed_da
    for n, form in enumerate(forms):
        last = first + form.length - 1
        for at in range(first, last + 1):
            letter[at] = sequences.letter[form.start + at - first]
            modification_da[at] = fixed_da[0, letter[at]]
        for end, at, is_outer in ((1, first, form.starts_protein), (2, last, form.ends_protein)):
            modification_da[at] += (
                fixed_da[end, letter[at]] + is_outer * fixed_da[end + 2, letter[at]]
            )
        for number in range(form.modified):
            modification_da[first + form.position[number]] += sequences.variable_da[
                form.kind[number]
            ]
        for step in range(1, form.length // 2 * is_decoy[n]):
            one, other = first + step, last - step
            letter[one], letter[other] = letter[other], letter[one]
            modification_da[one], modification_da[other] = (
                modification_da[other],
                modification_da[one],
            )
        first = last + 1
