"""Read a spectral library for a search, and check it against its own sequences."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dia_plugins.arrays import Bools, Floats, Ints, Records, ranges
from dia_plugins.chemistry.ladders import Ladders
from dia_plugins.extraction.library import ION, Library, Targets
from skyline_tool.errors import InputError
from skyline_tool.formats.libraries import peptides as chemistry
from skyline_tool.formats.libraries.annotation import LEAST_PPM
from skyline_tool.formats.libraries.blib_spectra import read_blib
from skyline_tool.formats.libraries.fragments import ions_of, tolerance_of
from skyline_tool.formats.libraries.listing import Listing, are_decoys, without
from skyline_tool.formats.libraries.table_files import GIVE_LIBRARY, read_table
from skyline_tool.ledger import Ledger, first_few

MIN_IONS = 3
MAX_CHARGE = 20
_PART_PRECURSORS = 10_000  # bounds the memory for intermediate arrays
_SAMPLE_PRECURSORS = 2_000
_DROPPED = "library precursors: "


class _Precursors(NamedTuple):
    row: Ints  # in the listing
    peptides: Ladders
    is_labelled: Bools  # by us, for its m/z

    def take(self, rows: Ints) -> "_Precursors":
        return _Precursors(self.row[rows], self.peptides.take(rows), self.is_labelled[rows])


def read_library(path: Path, ledger: Ledger) -> Targets:
    """A .blib file, or a table of DIA-NN or OpenSWATH. See docs/libraries.md.

    Every m/z of the result is theoretical. Precursors are sorted by residues, modifications and
    charge, and each occurs once.
    """
    own = Ledger()
    listing = _listing(path, own)
    precursors = _usable(listing, own)
    if not len(precursors.row):
        raise _nothing_left(path, own)
    precursors, identity = _sorted(precursors, listing)
    library, is_sound, signal = _with_ions(precursors, listing, own)
    order = np.lexsort((-signal, -library.ion_count, listing.rank[precursors.row], identity))
    order = order[is_sound[order]]
    best = order[np.diff(identity[order], prepend=-1) != 0]
    own.skip(_DROPPED + "they are repeated, and the best spectrum is kept", len(order) - len(best))
    if not len(best):
        raise _nothing_left(path, own)
    proteins = _proteins([listing.proteins[n] for n in precursors.row.tolist()], identity)
    del listing, precursors  # the last step copies all ions
    library = library.take(best) if len(best) < len(library) else library
    ledger.add(own)
    return Targets(_with_retention(library, ledger), [proteins[n] for n in identity[best].tolist()])


def _listing(path: Path, ledger: Ledger) -> Listing:
    try:
        with path.open("rb") as file:
            start = file.read(64)
    except OSError as error:
        raise InputError(path, f"cannot be read ({error.strerror})", "Check the path") from None
    if start.startswith(b"SQLite format 3\0"):
        return read_blib(path, ledger)
    if start.lstrip(b"\xef\xbb\xbf").startswith((b"PK\x03\x04", b"<")):
        raise InputError(path, "is an archive, a workbook or XML, not a library", GIVE_LIBRARY)
    return read_table(path, ledger)


def _nothing_left(path: Path, ledger: Ledger) -> InputError:
    counts = [
        f"{count:,} since {reason.removeprefix(_DROPPED)}"
        for reason, count in ledger.skipped.most_common()
        if reason.startswith(_DROPPED)
    ]
    cause = f"has no precursor that can be searched for (dropped: {'; '.join(counts)})"
    remedy = f"Give a library of peptides, each with all its modifications and {MIN_IONS} fragments"
    return InputError(path, cause, remedy)


def _usable(listing: Listing, ledger: Ledger) -> _Precursors:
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
        "a residue is unknown": chemistry.has_any(peptides, ~(chemistry.residue_da(peptides) > 0)),
        f"they have over {chemistry.MAX_RESIDUES} residues": peptides.length
        > chemistry.MAX_RESIDUES,
    }
    kept = np.ones(len(peptides), bool)
    for reason, wrong in faults.items():
        kept = without(wrong, kept, _DROPPED + reason, ledger)
    _name_some("an unknown modification", listing, np.flatnonzero(is_unknown & ~is_decoy), ledger)
    rows = np.flatnonzero(kept)
    parts = [_fitted(part, peptides.take(part), listing, ledger) for part in _parts(rows)]
    if not parts:
        return _Precursors(rows, peptides.take(rows), kept[rows])
    row, ladders, is_labelled = zip(*parts, strict=True)
    fitted = _Precursors(np.concatenate(row), Ladders.joined(ladders), np.concatenate(is_labelled))
    _name_some("an m/z that does not fit", listing, np.setdiff1d(rows, fitted.row), ledger)
    return fitted


def _name_some(fault: str, listing: Listing, rows: Ints, ledger: Ledger) -> None:
    if len(rows):
        names = sorted({listing.sequences[n][:80] for n in rows.tolist()})
        ledger.note(f"Library peptides with {fault}: {first_few(names, 3)}.")


def _parts(rows: Ints) -> Iterator[Ints]:
    return (rows[n : n + _PART_PRECURSORS] for n in range(0, len(rows), _PART_PRECURSORS))


def _fitted(rows: Ints, peptides: Ladders, listing: Listing, ledger: Ledger) -> _Precursors:
    """Those that fit their stated m/z, with the modifications that this implies."""
    added, is_wrong = chemistry.unwritten(peptides, listing.precursor_mz[rows], listing.is_measured)
    ledger.skip(_DROPPED + "their m/z does not fit their sequence", int(is_wrong.sum()))
    is_alkylated, is_labelled = (
        chemistry.has_any(peptides, (added > 0) & chemistry.is_one_of(peptides, letters))
        for letters in ("C", "KR")
    )
    text = "Library precursors whose m/z shows {} that their sequence lacks, so it was added: "
    ledger.note_count(text.format("a carbamidomethyl") + "{count:,}.", int(is_alkylated.sum()))
    ledger.note_count(text.format("a heavy K or R") + "{count:,}.", int(is_labelled.sum()))
    peptides = replace(peptides, modification_da=peptides.modification_da + added)
    return _Precursors(rows, peptides, is_labelled).take(np.flatnonzero(~is_wrong))


def _sorted(precursors: _Precursors, listing: Listing) -> tuple[_Precursors, Ints]:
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


def _with_ions(
    precursors: _Precursors, listing: Listing, ledger: Ledger
) -> tuple[Library, Bools, Floats]:
    """All precursors, which of them have sound ions, and the sum of those ions' intensities."""
    by_owner = np.argsort(listing.peaks["owner"], kind="stable")
    count = np.bincount(listing.peaks["owner"], minlength=len(listing.charge))
    first = count.cumsum() - count

    def spectra(rows: Ints) -> tuple[Ladders, Records]:
        own = precursors.row[rows]
        peaks = listing.peaks[by_owner[ranges(first[own], count[own])]]
        peaks["owner"] = np.arange(len(own)).repeat(count[own])
        return precursors.peptides.take(rows), peaks

    everyone, parts = np.arange(len(precursors.row)), []
    tolerance_mz = tolerance_of(*spectra(everyone[:: 1 + len(everyone) // _SAMPLE_PRECURSORS]))
    ledger.note(
        f"The library's peaks had to lie within {tolerance_mz:.2g} m/z or {LEAST_PPM} ppm of an "
        "ion, and got its theoretical m/z."
    )
    for rows in _parts(everyone):
        peptides, peaks = spectra(rows)
        ions, is_contradicted = ions_of(peptides, peaks, tolerance_mz, ledger)
        is_sound = _are_sound(ions, is_contradicted, precursors.is_labelled[rows], ledger)
        signal = np.bincount(ions["owner"], ions["intensity"], len(rows))
        parts.append(
            (_library(peptides, listing.retention[precursors.row[rows]], ions), is_sound, signal)
        )
    libraries, sound, signals = zip(*parts, strict=True)
    return Library.joined(libraries), np.concatenate(sound), np.concatenate(signals)


def _are_sound(ions: Records, is_contradicted: Bools, is_labelled: Bools, ledger: Ledger) -> Bools:
    size, owner = len(is_labelled), ions["owner"]
    has_y = np.bincount(owner, ions["series"] == ord("y"), size) > 0
    faults = {
        "most of their fragments do not fit their sequence": is_contradicted,
        "no y ion confirms the label that their m/z shows": is_labelled & ~has_y,
        f"they have under {MIN_IONS} fragments": np.bincount(owner, minlength=size) < MIN_IONS,
    }
    kept = np.ones(size, bool)
    for reason, wrong in faults.items():
        kept = without(wrong, kept, _DROPPED + reason, ledger)
    return kept


def _library(peptides: Ladders, retention: Floats, peaks: Records) -> Library:
    ions = np.zeros(len(peaks), ION)
    for name in ION.names or ():
        ions[name] = peaks[name]
    return Library.of(peptides, peptides.precursor_mz, retention, peaks["owner"], ions)


def _proteins(listed: list[tuple[str, ...]], identity: Ints) -> list[tuple[str, ...]]:
    """By identity. A repeat may name a further protein."""
    found: list[tuple[str, ...]] = []
    for number, names in zip(identity.tolist(), listed, strict=True):
        if number == len(found):
            found.append(names)
        elif names != found[-1]:
            found[-1] = tuple(sorted({*found[-1], *names}))
    return found


def _with_retention(library: Library, ledger: Ledger) -> Library:
    """One value for all precursors is a placeholder."""
    is_known = np.isfinite(library.retention)
    if is_known.sum() > 1 and np.ptp(library.retention[is_known]) == 0:
        is_known[:] = False
    ledger.note_count("Library precursors without a retention: {count:,}.", int((~is_known).sum()))
    return replace(library, retention=np.where(is_known, library.retention, np.nan))
