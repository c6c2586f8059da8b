"""From a library's peaks to the ions that a search uses."""

import numpy as np

from dia_plugins.arrays import Bools, Ints, Records
from dia_plugins.chemistry.ladders import Ladders
from skyline_tool.formats.libraries.annotation import Annotator
from skyline_tool.formats.libraries.listing import without
from skyline_tool.ledger import Ledger

MAX_IONS = 24
_TELLING_PEAKS = 6  # of each spectrum. Most of them are ions, so their errors tell the resolution.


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
