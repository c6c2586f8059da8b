"""Which ion each peak of a library is, and the ions that a search takes from those."""

from collections.abc import Iterator

import numpy as np

from dia_plugins.chemistry.ladders import Ladders
from dia_plugins.chemistry.masses import AMMONIA_DA, PROTON_DA, SERIES_DA, WATER_DA, mz_of
from dia_plugins.chemistry.modifications import formula_mass
from dia_plugins.data.arrays import Bools, Floats, Ints, Records
from skyline_tool.formats.libraries.listing import without
from skyline_tool.formats.libraries.peptides import PHOSPHO_DA, is_one_of
from skyline_tool.ledger import Ledger

NARROWEST_MZ, WIDEST_MZ, LEAST_PPM = 0.01, 0.6, 20
_LOW_RESOLUTION_MZ = 0.1
_PHOSPHATE_DA = formula_mass("H3PO4")
# Tried on an ion that the file names, if its m/z is too low. Many tables have no column for them.
# HPO3 is left out: it would explain away a phosphate on the wrong residue.
_LOSSES_DA = (0, WATER_DA, AMMONIA_DA, _PHOSPHATE_DA, *map(formula_mass, ("CO", "CH4OS")))
_SERIES_DA = np.array([SERIES_DA.get(chr(code), np.nan) for code in range(256)])

MAX_IONS = 24
_TELLING_PEAKS = 6  # of each spectrum. Most of them are ions, so their errors tell the resolution.


class Annotator:
    """Any fragment of any of the peptides is a difference within one running sum of residues."""

    def __init__(self, peptides: Ladders):
        self.peptides, self._precursor_mz = peptides, peptides.precursor_mz
        self._sum_da = np.append(0, peptides.residue_da.cumsum())
        is_phospho = abs(peptides.modification_da - PHOSPHO_DA) < 0.01
        self._phosphates = np.append(0, (is_phospho & is_one_of(peptides, "ST")).cumsum())

    def tolerance_mz(self, tall_peaks: Records) -> float:
        """Ten times the median error of the peaks that lie near a singly charged b or y ion."""
        errors = abs(self._nearest(tall_peaks, 1, 0)["mz"] - tall_peaks["mz"])
        errors = errors[errors <= WIDEST_MZ]
        return float(np.clip(10 * np.median(errors) if len(errors) else 0, NARROWEST_MZ, WIDEST_MZ))

    def are_no_fragments(self, peaks: Records, tolerance_mz: float) -> Bools:
        """The precursor itself, and whatever the file names outside the six series"""
        is_named, owner = peaks["series"] > 0, peaks["owner"]
        is_whole = peaks["ordinal"] == self.peptides.length[owner]
        at_precursor = _agree(self._precursor_mz[owner], peaks["mz"], tolerance_mz)
        is_other = np.isnan(_SERIES_DA[peaks["series"]]) | (is_whole & at_precursor)
        return np.where(is_named, is_other, at_precursor)

    def confirmed(self, peaks: Records, tolerance_mz: float) -> Records:
        """The ions as the file names them. Where the peak is not that ion, the m/z is NaN."""
        ions = peaks.copy()
        ions["charge"] = charge = np.maximum(peaks["charge"], 1)
        intact_da = self._over(self._sum_da, ions) + _SERIES_DA[ions["series"]]
        ions["mz"] = mz_of(intact_da - ions["loss_da"], charge.astype(float))
        rows = np.flatnonzero(~_agree(ions["mz"], peaks["mz"], tolerance_mz) & (intact_da > 0))
        lost_da = intact_da[rows] - (peaks["mz"][rows] - PROTON_DA) * charge[rows]
        loss_da = np.take(_LOSSES_DA, abs(np.subtract.outer(lost_da, _LOSSES_DA)).argmin(axis=1))
        ions["loss_da"][rows] = loss_da
        ions["mz"][rows] = mz_of(intact_da[rows] - loss_da, charge[rows].astype(float))
        ions["mz"][~_agree(ions["mz"], peaks["mz"], tolerance_mz)] = np.nan
        return ions

    def matched(self, peaks: Records, tolerance_mz: float) -> Records:
        """The b or y ion of each peak, by its m/z alone. That is NaN where there is none."""
        ions, owner = peaks.copy(), peaks["owner"]
        ions["mz"] = np.nan
        first, length = self.peptides.first, self.peptides.length
        has_phosphate = (self._phosphates[first + length] > self._phosphates[first])[owner]
        for charge, loss_da in _kinds(tolerance_mz):
            is_open = np.isnan(ions["mz"]) & (self.peptides.charge[owner] >= charge)
            rows = np.flatnonzero(is_open & has_phosphate if loss_da else is_open)
            nearest = self._nearest(peaks[rows], charge, loss_da)
            fits = _agree(nearest["mz"], peaks["mz"][rows], tolerance_mz)
            ions[rows[fits]] = nearest[fits]
        return ions

    def _nearest(self, peaks: Records, charge: int, loss_da: float) -> Records:
        """Of the b and y ions of this charge and loss; infinite where there is none."""
        (y_mz, y), (b_mz, b) = (self._step(peaks, series, charge, loss_da) for series in "yb")
        is_y = abs(y_mz - peaks["mz"]) <= abs(b_mz - peaks["mz"])
        ions = peaks.copy()
        ions["mz"], ions["ordinal"] = np.where(is_y, y_mz, b_mz), np.where(is_y, y, b)
        ions["series"] = np.where(is_y, ord("y"), ord("b"))
        ions["charge"], ions["loss_da"] = charge, loss_da
        return ions

    def _step(
        self, peaks: Records, series: str, charge: int, loss_da: float
    ) -> tuple[Floats, Ints]:
        """The m/z and the ordinal of the nearest ion of one series"""
        sums, way, extra_da = self._sum_da, 1 if series == "b" else -1, SERIES_DA[series] - loss_da
        length = self.peptides.length[peaks["owner"]]
        end = self.peptides.first[peaks["owner"]] + (0 if series == "b" else length)
        wanted = sums[end] + way * ((peaks["mz"] - PROTON_DA) * charge - extra_da)
        bond = sums.searchsorted(wanted).clip(1, len(sums) - 1)
        bond -= wanted - sums[bond - 1] < sums[bond] - wanted
        ordinal = way * (bond - end)
        shortest = 2 * charge if charge > 1 else 1 + (series == "b")
        exists = (ordinal >= shortest) & (ordinal < length)
        if loss_da:
            exists &= self._phosphates[bond] != self._phosphates[end]
        mz = mz_of(way * (sums[bond] - sums[end]) + extra_da, charge)
        return np.where(exists, mz, np.inf), ordinal

    def _over(self, sums: Floats, ions: Records) -> Floats:
        """The sum over each ion's residues; NaN if the peptide has no such ion."""
        first, length = self.peptides.first[ions["owner"]], self.peptides.length[ions["owner"]]
        count = np.minimum(ions["ordinal"], length)
        start = np.where(ions["series"] <= ord("c"), first, first + length - count)
        return np.where((count > 0) & (count < length), sums[start + count] - sums[start], np.nan)


def _kinds(tolerance_mz: float) -> Iterator[tuple[int, float]]:
    """Charges and losses, likeliest first. A wide tolerance would fill rare kinds with noise."""
    yield from ((1, 0), (2, 0), (1, _PHOSPHATE_DA), (2, _PHOSPHATE_DA))
    if tolerance_mz < _LOW_RESOLUTION_MZ:
        yield from ((3, 0), (3, _PHOSPHATE_DA))


def _agree(theory_mz: Floats, peak_mz: Floats, tolerance_mz: float) -> Bools:
    return abs(theory_mz - peak_mz) <= np.maximum(tolerance_mz, LEAST_PPM * 1e-6 * peak_mz)


def tolerance_of(peptides: Ladders, peaks: Records) -> float:
    return Annotator(peptides).tolerance_mz(_tallest(peaks, _TELLING_PEAKS))


def ions_of(
    peptides: Ladders, peaks: Records, tolerance_mz: float, ledger: Ledger
) -> tuple[Records, Bools]:
    """The tallest ions by precursor, and the precursors that their named peaks contradict."""
    annotator = Annotator(peptides)
    peaks = peaks[_are_candidates(annotator, peaks, tolerance_mz, ledger)]
    ions, is_named = annotator.confirmed(peaks, tolerance_mz), peaks["series"] > 0
    is_open = np.isnan(ions["mz"])
    ions[is_open] = annotator.matched(peaks[is_open], tolerance_mz)
    is_lost = np.isnan(ions["mz"])
    text = "Library fragments that were renamed, since their m/z is another ion's: {count:,}."
    ledger.note_count(text, int((is_open & ~is_lost & (peaks["ordinal"] > 0)).sum()))
    ledger.skip(
        "library fragments: their m/z does not fit the sequence", (is_lost & is_named).sum()
    )
    ledger.skip("library peaks: they match no b or y ion", (is_lost & ~is_named).sum())
    named, wrong = (
        np.bincount(peaks["owner"][one], minlength=len(peptides))
        for one in (is_named, is_named & is_lost)
    )
    ions = _distinct(ions[~is_lost], ledger)
    kept = _tallest(ions, MAX_IONS)
    reason = f"library fragments: they are not among the {MAX_IONS} tallest of their precursor"
    ledger.skip(reason, len(ions) - len(kept))
    return kept, 2 * wrong > named


def _are_candidates(
    annotator: Annotator, peaks: Records, tolerance_mz: float, ledger: Ledger
) -> Bools:
    owner, kept = peaks["owner"], np.ones(len(peaks), bool)
    reason = "library peaks: they are the precursor, or of no series a, b, c, x, y or z"
    kept = without(annotator.are_no_fragments(peaks, tolerance_mz), kept, reason, ledger)
    has_height = peaks["intensity"] > 0
    is_flat = ~has_height & (np.bincount(owner, has_height & kept) > 0)[owner]
    return without(is_flat, kept, "library peaks: they have no intensity", ledger)


def _distinct(ions: Records, ledger: Ledger) -> Records:
    """One ion at each m/z of a precursor, since a search would count the same signal twice."""
    key = ions["owner"].astype(np.int64) << 32 | np.rint(ions["mz"] * 1e4).astype(np.int64)
    order = np.argsort(key, kind="stable")
    is_first = np.diff(key[order], prepend=-1) != 0
    tied = ~is_first | np.append(~is_first[1:], False)[: len(order)]
    rivals = ions[order[tied]]
    merits = rivals["charge"], rivals["loss_da"], rivals["series"], -rivals["intensity"]
    order[tied] = order[tied][np.lexsort((*merits, key[order[tied]]))]
    ledger.skip("library fragments: they repeat a taller one", int((~is_first).sum()))
    return ions[order[is_first]]


def _tallest(peaks: Records, most: int) -> Records:
    if np.bincount(peaks["owner"], minlength=1).max() <= most:
        return peaks
    peaks = peaks[np.lexsort((peaks["mz"], -peaks["intensity"], peaks["owner"]))]
    return peaks[_places(peaks["owner"]) < most]


def _places(owner: Ints) -> Ints:
    """From 0 within each run of equal owners, which are sorted"""
    return np.arange(len(owner)) - owner.searchsorted(owner)
