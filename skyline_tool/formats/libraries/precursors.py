"""A library's precursors: those that can be searched for, in an order that no file decides."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dia_plugins.chemistry.ladders import Ladders
from dia_plugins.data.arrays import Bools, Ints, Records
from skyline_tool.formats.libraries import peptides as chemistry
from skyline_tool.formats.libraries.listing import ListedPrecursors, are_decoys, without
from skyline_tool.ledger import Ledger, first_few

DROPPED = "library precursors: "
MAX_CHARGE = 20
_PART_PRECURSORS = 10_000  # bounds the memory for intermediate arrays


class Precursors(NamedTuple):
    row: Ints  # in the listing
    peptides: Ladders
    is_labelled: Bools  # by us, for its m/z

    def take(self, rows: Ints) -> "Precursors":
        return Precursors(self.row[rows], self.peptides.take(rows), self.is_labelled[rows])


def usable_precursors(listing: ListedPrecursors, ledger: Ledger) -> Precursors:
    peptides = chemistry.parse(listing.sequences, listing.charge)
    decoy_groups = set(filter(are_decoys, set(listing.proteins)))
    is_decoy = listing.is_decoy | np.array([one in decoy_groups for one in listing.proteins])
    is_unknown = chemistry.has_any(peptides, np.isnan(peptides.modification_da))
    faults = {
        "they are decoys, and the search makes its own": is_decoy,
        "they are small molecules": np.array([not text for text in listing.sequences]),
        f"their charge is not 1 to {MAX_CHARGE} protons": ~np.isin(
            listing.charge, range(1, MAX_CHARGE + 1)
        ),
        "a modification is unknown, or its mass is too rounded": is_unknown,
        "a residue is unknown": chemistry.has_any(peptides, ~(peptides.residue_da > 0)),
        f"they have over {chemistry.MAX_RESIDUES} residues": peptides.length
        > chemistry.MAX_RESIDUES,
    }
    kept = np.ones(len(peptides), bool)
    for reason, wrong in faults.items():
        kept = without(wrong, kept, DROPPED + reason, ledger)
    _name_some("an unknown modification", listing, np.flatnonzero(is_unknown & ~is_decoy), ledger)
    rows = np.flatnonzero(kept)
    parts = [_fitted(part, peptides.take(part), listing, ledger) for part in parts_of(rows)]
    if not parts:
        return Precursors(rows, peptides.take(rows), kept[rows])
    row, ladders, is_labelled = zip(*parts, strict=True)
    fitted = Precursors(np.concatenate(row), Ladders.joined(ladders), np.concatenate(is_labelled))
    _name_some("an m/z that does not fit", listing, np.setdiff1d(rows, fitted.row), ledger)
    return fitted


def _name_some(fault: str, listing: ListedPrecursors, rows: Ints, ledger: Ledger) -> None:
    if len(rows):
        names = sorted({listing.sequences[n][:80] for n in rows.tolist()})
        ledger.note(f"Library peptides with {fault}: {first_few(names, 3)}.")


def parts_of(rows: Ints) -> Iterator[Ints]:
    return (rows[n : n + _PART_PRECURSORS] for n in range(0, len(rows), _PART_PRECURSORS))


def _fitted(rows: Ints, peptides: Ladders, listing: ListedPrecursors, ledger: Ledger) -> Precursors:
    """Those that fit their stated m/z, with the modifications that this implies."""
    added, is_wrong = chemistry.unwritten(peptides, listing.precursor_mz[rows], listing.is_measured)
    ledger.skip(DROPPED + "their m/z does not fit their sequence", int(is_wrong.sum()))
    is_alkylated, is_labelled = (
        chemistry.has_any(peptides, (added > 0) & chemistry.is_one_of(peptides, letters))
        for letters in ("C", "KR")
    )
    text = "Library precursors whose m/z shows {} that their sequence lacks, so it was added: "
    ledger.note_count(text.format("a carbamidomethyl") + "{count:,}.", int(is_alkylated.sum()))
    ledger.note_count(text.format("a heavy K or R") + "{count:,}.", int(is_labelled.sum()))
    peptides = replace(peptides, modification_da=peptides.modification_da + added)
    is_off = (
        abs(peptides.precursor_mz - listing.precursor_mz[rows]) > chemistry.PRECURSOR_TOLERANCE_MZ
    )
    text = "Library precursors whose m/z is a bit off, and was taken for a measured one: {count:,}."
    ledger.note_count(text, int((is_off & ~is_wrong).sum()))
    return Precursors(rows, peptides, is_labelled).take(np.flatnonzero(~is_wrong))


def in_order(precursors: Precursors, listing: ListedPrecursors) -> tuple[Precursors, Ints]:
    """With a rising number that the repeats of a precursor share."""
    peptides = precursors.peptides
    modified = np.flatnonzero(peptides.modification_da)
    owner = peptides.first.searchsorted(modified, side="right") - 1
    # Big-endian numbers sort as their bytes do. The offset makes all masses positive.
    steps = np.rint(peptides.modification_da[modified] * 1e4).astype(np.int64) + (1 << 40)
    marks = ((modified - peptides.first[owner]) << 48 | steps).astype(">i8")
    keys = {
        "residues": _binary(peptides.letter.astype(np.uint8), peptides.length),
        "modifications": _binary(marks, np.bincount(owner, minlength=len(peptides))),
        "charge": pa.array(peptides.charge),
    }
    table = pa.table(keys | {"retention": listing.retention[precursors.row]})
    order = pc.sort_indices(table, [(name, "ascending") for name in table.column_names])
    differs = np.zeros(len(peptides) - 1, bool)
    for key in (key.take(order) for key in keys.values()):
        differs |= pc.not_equal(key[1:], key[:-1]).to_numpy(zero_copy_only=False)
    return precursors.take(order.to_numpy()), np.append(0, differs.cumsum())


def _binary(values: Records, counts: Ints) -> pa.Array:
    offsets = np.append(0, counts.cumsum()).astype(np.int64) * values.itemsize
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(values.tobytes())]
    return pa.Array.from_buffers(pa.large_binary(), len(counts), buffers)
