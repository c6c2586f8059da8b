"""A search without a library: prefilter a whole digest, and predict spectra for what is left."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dia_plugins.chemistry.ladders import Ladders
from dia_plugins.chemistry.masses import PROTON_DA, WATER_DA, mz_of
from dia_plugins.data.arrays import Bools, Floats, Ints, Records, ranges
from dia_plugins.data.compiled import compiled
from dia_plugins.data.scans import Window, windows_hold
from dia_plugins.prediction.predictor import Examples, Predictor
from dia_plugins.search import tuning
from dia_plugins.search.digest import Digest, Sequences
from dia_plugins.search.library import ION, Library, Listed, are_decoys
from dia_plugins.search.prefilter import Prefilter, Query
from dia_plugins.search.sources import Suggested
from dia_plugins.search.window import ScanIndex

_CHARGES = 8  # more than any setting allows
_PER_PASS = 20_000


def precursor_numbers(form: Ints, charge: Ints | int) -> Ints:
    """Of the targets. Each one's decoy has the next number."""
    return 2 * (form * _CHARGES + charge)


@dataclass(frozen=True)
class ProteomeSource:
    """The precursors of a digest, at each charge."""

    digest: Digest
    max_charge: int
    scanned: Window  # the m/z of fragments
    predictor: Predictor
    is_for_calibration: bool = False  # mostly at plain peptides, of which all ions are measured
    # Targets that get a hit, as do their decoys, whatever the prefilter says
    suggested: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    screens_all: bool = True  # or else no others are searched

    def of_window(self, window: Window) -> "_ProteomeWindow":
        forms, numbers = self.digest.forms, []
        for charge in range(2, self.max_charge + 1):
            form = np.arange(*self._masses_da.searchsorted((np.array(window) - PROTON_DA) * charge))
            if self.is_for_calibration:
                is_plain = (forms["missed"][form] + forms["modified"][form] == 0) & (charge < 4)
                form = form[is_plain | (forms["key"][form] // 2 % tuning.CALIBRATION_STRIDE == 0)]
            numbers.append(precursor_numbers(form, charge))
        number = np.concatenate(numbers)
        is_suggested = np.isin(number, self.suggested)
        if not self.screens_all:
            number, is_suggested = number[is_suggested], is_suggested[is_suggested]
        own = self._part(number)
        breadth = np.sqrt(max((window.high_mz - window.low_mz) / tuning.USUAL_WIDTH_MZ, 1))
        hits = round(tuning.HITS_PER_SLOT * breadth / (8 if self.is_for_calibration else 1))
        return _ProteomeWindow(own, number, hits, is_suggested)

    def for_calibration(self) -> "ProteomeSource":
        return replace(self, is_for_calibration=True)

    def listed(self, number: Ints) -> Listed:
        return self._part(number).listed(np.arange(len(number)), number)

    def proteins(self, number: Ints) -> list[tuple[str, ...]]:
        return self.digest.proteins_of(number // 2 // _CHARGES)

    def count_in(self, windows: Sequence[Window]) -> int:
        """Of the targets."""
        by_charge = (mz_of(self._masses_da, z) for z in range(2, self.max_charge + 1))
        return sum(int(windows_hold(windows, mz).sum()) for mz in by_charge)

    def trained(self, seen: Library, seed: int) -> "ProteomeSource":
        """With predictors that have learned these intensities and retentions."""
        forms = self.digest.forms
        others = self.digest.sequences.targets(forms[:: len(forms) // tuning.RANDOM_PEPTIDES + 1])
        predictor = Predictor.trained(_examples(seen, self.scanned), others, seed)
        return replace(self, predictor=predictor)

    @cached_property
    def _masses_da(self) -> Floats:
        return self.digest.forms["mass_da"].copy()

    def _part(self, number: Ints) -> "_Forms":
        forms, sequences = self.digest.forms.take(number // 2 // _CHARGES), self.digest.sequences
        length = forms["length"].astype(np.int64)
        letter = sequences.letter[ranges(forms["start"], length)]
        forms["start"] = length.cumsum() - length
        faintest = 0.0 if self.is_for_calibration else tuning.FAINTEST
        own = sequences._replace(letter=letter)
        return _Forms(own, forms, self.scanned, self.predictor, faintest)


class _Forms(NamedTuple):
    """Some forms, with the letters of those alone."""

    sequences: Sequences
    forms: Records
    scanned: Window
    predictor: Predictor
    faintest: float

    def ladders(self, rows: Ints, number: Ints) -> Ladders:
        forms = self.forms.take(rows)
        return self.sequences.ladders(forms, are_decoys(number), number // 2 % _CHARGES)

    def log_prior(self, rows: Ints, number: Ints) -> Floats:
        oddities = self.forms["missed"][rows] + self.forms["modified"][rows]
        return tuning.LOG_RARITY * (oddities + number // 2 % _CHARGES - 2)

    def listed(self, rows: Ints, number: Ints) -> Listed:
        passes = np.array_split(np.arange(len(rows)), len(rows) // _PER_PASS + 1)
        parts = [self._predicted(self.ladders(rows[own], number[own])) for own in passes]
        return Listed(number, Library.joined(parts), self.log_prior(rows, number))

    def _predicted(self, peptides: Ladders) -> Library:
        every, (low_mz, high_mz) = peptides.ions, self.scanned
        intensity = self.predictor.intensities(peptides)
        intensity[(every.mz < low_mz) | (every.mz > high_mz)] = 0
        tallest = np.zeros(len(peptides), intensity.dtype)
        np.maximum.at(tallest, every.owner, intensity)
        kept = np.flatnonzero(intensity > self.faintest * tallest[every.owner])
        ions = np.zeros(len(kept), ION)
        ions["intensity"], ions["series"] = intensity[kept], np.where(every.is_y[kept], *b"yb")
        for name in ("mz", "ordinal", "charge"):
            ions[name] = getattr(every, name)[kept]
        retention = self.predictor.hydrophobicity(peptides)
        return Library.of(peptides, peptides.precursor_mz, retention, every.owner[kept], ions)


class _ProteomeWindow(NamedTuple):
    own: _Forms
    number: Ints  # of the target of each form
    hits_per_slot: int
    is_suggested: Bools
    kept_share: float = 1 / 3

    def suggest(self, window: ScanIndex) -> Suggested:
        """The best of each slot. Only these get a predicted spectrum, which costs more."""
        rows = np.arange(len(self.number))
        passes = np.array_split(rows, len(rows) // _PER_PASS + 1)
        prefilter = Prefilter.of(window)
        row, is_decoy, scan, score = np.hstack([self._prefilter(prefilter, own) for own in passes])
        order = np.lexsort((-score, scan))
        rank = np.arange(len(order)) - scan[order].searchsorted(scan[order])
        row, is_decoy, scan = (column.astype(np.int64) for column in (row, is_decoy, scan))
        number = self.number[row] + is_decoy
        kept = np.sort(order[(rank < self.hits_per_slot) | self.is_suggested[row[order]]])
        return Suggested(self.own.listed(row[kept], number[kept]), np.arange(len(kept)), scan[kept])

    def _prefilter(self, prefilter: Prefilter, rows: Ints) -> Floats:
        """Rows of the form, whether it is the decoy, and the scan and score of its best hit."""
        decoys = np.flatnonzero(self.own.forms["has_decoy"][rows])
        is_decoy = np.arange(len(rows) + len(decoys)) >= len(rows)
        retention = np.full(len(rows), np.nan)
        if np.isfinite(prefilter.window.spread):
            retention[:] = self.own.predictor.hydrophobicity(
                self.own.ladders(rows, self.number[rows])
            )
        # A decoy has its target's residues and ends, and so its retention.
        rows, retention = np.append(rows, rows[decoys]), np.append(retention, retention[decoys])
        number = self.number[rows] + is_decoy
        peptides = self.own.ladders(rows, number)
        precursor_mz = mz_of(self.own.forms["mass_da"][rows], peptides.charge.astype(float))
        ions = _plain_ions(peptides.residue_da, peptides.length, peptides.charge)
        hits = prefilter.hits(Query(precursor_mz, peptides.charge, retention, *ions), 1)
        score = hits.score[:, 0] + self.own.log_prior(rows, number)
        return np.array([rows, is_decoy, hits.scan[:, 0], score])


@compiled
def _plain_ions(residue_da: Floats, length: Ints, charge: Ints) -> tuple[Ints, Floats, Floats]:
    """y and b ions from the second on, and from charge 3 the longer half of y++, for a Query.

    Chance matches grow with a peptide's length, so its weights fall with the root of that.
    """
    first_ion, ion, first = np.zeros(len(length) + 1, np.int64), 0, 0
    mz, weight = np.empty(3 * len(residue_da)), np.empty(3 * len(residue_da))
    for n in range(len(length)):
        last, scale = first + length[n] - 1, np.sqrt(tuning.USUAL_LENGTH / length[n])
        b_da, y_da = residue_da[first], residue_da[last] + WATER_DA
        for ordinal in range(2, length[n]):
            b_da += residue_da[first + ordinal - 1]
            y_da += residue_da[last - ordinal + 1]
            mz[ion], weight[ion] = y_da + PROTON_DA, scale
            mz[ion + 1], weight[ion + 1] = b_da + PROTON_DA, scale / 2
            mz[ion + 2], weight[ion + 2] = y_da / 2 + PROTON_DA, scale / 2
            ion += 3 if charge[n] > 2 and 2 * ordinal > length[n] else 2
        first_ion[n + 1], first = ion, last + 1
    return first_ion, mz, weight


def _examples(seen: Library, scanned: Window) -> Examples:
    """An ion that the library does not list was not seen, unless it lies outside the scans."""
    every, ions = seen.peptides.ions, seen.ions

    def keys(owner: Ints, is_y: Records, ordinal: Ints, charge: Ints) -> Ints:
        return np.ravel_multi_index((owner, is_y, ordinal, charge), (len(seen), 2, 256, 256))

    is_plain = np.isin(ions["series"], list(b"by")) & (ions["loss_da"] == 0)
    own = keys(seen.owner, ions["series"] == ord("y"), ions["ordinal"], ions["charge"])[is_plain]
    wanted = keys(every.owner, every.is_y, every.ordinal, every.charge)
    _, to, source = np.intersect1d(wanted, own, return_indices=True)
    intensity = np.where((every.mz >= scanned.low_mz) & (every.mz <= scanned.high_mz), 0, np.nan)
    intensity[to] = ions["intensity"][is_plain][source]
    return Examples(seen.peptides, intensity, seen.retention)
