"""Read a spectral library for a search, and check it against its own sequences."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from dia_plugins.chemistry.ladders import Ladders
from dia_plugins.data.arrays import Bools, Floats, Ints, Records, ranges
from dia_plugins.search.library import ION, Library, Targets
from skyline_tool.errors import InputError
from skyline_tool.formats.libraries.annotation import LEAST_PPM, ions_of, tolerance_of
from skyline_tool.formats.libraries.blib_spectra import read_blib
from skyline_tool.formats.libraries.listing import ListedPrecursors, without
from skyline_tool.formats.libraries.precursors import (
    DROPPED,
    Precursors,
    in_order,
    parts_of,
    usable_precursors,
)
from skyline_tool.formats.libraries.table_files import GIVE_LIBRARY, read_table
from skyline_tool.ledger import Ledger

MIN_IONS = 3
_SAMPLE_PRECURSORS = 2_000


def read_library(path: Path, ledger: Ledger) -> Targets:
    """A .blib file, or a table of DIA-NN or OpenSWATH. See docs/reference/libraries.md.

    Every m/z of the result is theoretical. Precursors are sorted by residues, modifications and
    charge, and each occurs once.
    """
    own = Ledger()
    listing = _listing(path, own)
    precursors = usable_precursors(listing, own)
    if not len(precursors.row):
        raise _nothing_left(path, own)
    precursors, identity = in_order(precursors, listing)
    library, is_sound, signal = _with_ions(precursors, listing, own)
    order = np.lexsort((-signal, -library.ion_count, listing.rank[precursors.row], identity))
    order = order[is_sound[order]]
    best = order[np.diff(identity[order], prepend=-1) != 0]
    own.skip(DROPPED + "they are repeated, and the best spectrum is kept", len(order) - len(best))
    if not len(best):
        raise _nothing_left(path, own)
    proteins = _proteins([listing.proteins[n] for n in precursors.row.tolist()], identity)
    genes = listing.genes
    del listing, precursors  # the last step copies all ions
    library = library.take(best) if len(best) < len(library) else library
    ledger.add(own)
    proteins = [proteins[n] for n in identity[best].tolist()]
    return Targets(_with_retention(library, ledger), proteins, genes)


def _listing(path: Path, ledger: Ledger) -> ListedPrecursors:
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
        f"{count:,} since {reason.removeprefix(DROPPED)}"
        for reason, count in ledger.skipped.most_common()
        if reason.startswith(DROPPED)
    ]
    cause = f"has no precursor that can be searched for (dropped: {'; '.join(counts)})"
    remedy = f"Give a library of peptides, each with all its modifications and {MIN_IONS} fragments"
    return InputError(path, cause, remedy)


def _with_ions(
    precursors: Precursors, listing: ListedPrecursors, ledger: Ledger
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
    for rows in parts_of(everyone):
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
        kept = without(wrong, kept, DROPPED + reason, ledger)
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
