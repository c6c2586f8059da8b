"""Where the precursors of a search come from; for a library, with a decoy for each."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from dia_plugins.chemistry.ladders import FIRST_Y, Ladders
from dia_plugins.data.arrays import Floats, Ints, Records
from dia_plugins.data.scans import Window, windows_hold
from dia_plugins.data.traces import pairs
from dia_plugins.search import tuning
from dia_plugins.search.library import Library, Listed, Targets
from dia_plugins.search.prefilter import Prefilter, Query
from dia_plugins.search.window import ScanIndex

_MASSES_PER_DA, _SAME_MZ = 10, 0.02


def decoys_of(library: Library, analyte: Ints, seed: int) -> Library:
    """The sequences reversed between their ends, with the targets' precursor m/z and intensities.

    Where the reverse is a target, or keeps much of its spectrum, the residues are also moved round.
    A decoy has the retention of another target of like m/z and charge. At that of its own target it
    would have the target's MS1 signal, which an absent target has not. The precursors of one
    `analyte` are its labels, and get the same sequence and retention.
    """
    peptides, ions = library.peptides, library.ions.copy()
    target_keys = _keys(peptides)
    likeness = [
        _likeness(library, target_keys, _reversed(peptides, turn))
        for turn in range(tuning.DECOY_TURNS)
    ]
    worst = np.zeros((analyte.max() + 1, tuning.DECOY_TURNS))
    np.maximum.at(worst, analyte, np.transpose(likeness))
    decoys = _reversed(
        peptides, np.maximum(worst, tuning.MAX_SHARED).argmin(1)[analyte][peptides.owner]
    )
    ions["mz"] = decoy_mz(ions, library.owner, peptides, decoys)
    retention = library.retention[_donors(library, analyte, seed)]
    return replace(library, peptides=decoys, retention=retention, ions=ions)


def _reversed(peptides: Ladders, turn: Ints | int) -> Ladders:
    """Between their ends, and then moved round by `turn` residues."""
    inner, position = peptides.length[peptides.owner] - 2, peptides.position
    is_inner = (position > 0) & (position <= inner)
    position = np.where(is_inner, 1 + (inner - position + turn) % np.maximum(inner, 1), position)
    source = peptides.first[peptides.owner] + position
    moved = {name: getattr(peptides, name)[source] for name in ("letter", "modification_da")}
    return replace(peptides, **moved)


def _likeness(library: Library, target_keys: Ints, decoys: Ladders) -> Floats:
    """(precursor,) the share of its intensity that a decoy has too; 2 if that is some target."""
    ions, owner = library.ions, library.owner
    is_shared = abs(decoy_mz(ions, owner, library.peptides, decoys) - ions["mz"]) < _SAME_MZ
    shared, total = (
        np.bincount(owner, ions["intensity"] * own, len(library)) for own in (is_shared, 1)
    )
    return np.where(np.isin(_keys(decoys), target_keys), 2, shared / total)


def _keys(peptides: Ladders) -> Ints:
    """Equal for peptides that no spectrum tells apart."""
    factors = np.random.default_rng(0).integers(1 << 62, size=peptides.length.max())
    masses = np.rint(_MASSES_PER_DA * peptides.residue_da).astype(np.int64)
    return np.add.reduceat(masses * factors[peptides.position], peptides.first)


def decoy_mz(ions: Records, owner: Ints, targets: Ladders, decoys: Ladders) -> Floats:
    """The targets' ions, were they of the decoys. Labels and losses stay as they are."""
    ordinal = ions["ordinal"].astype(np.int64)
    gained_da = np.append(0, (decoys.residue_da - targets.residue_da).cumsum())
    first, stop = targets.first[owner], (targets.first + targets.length)[owner]
    from_start = gained_da[first + ordinal] - gained_da[first]
    from_end = gained_da[stop] - gained_da[stop - ordinal]
    return ions["mz"] + np.where(ions["series"] < FIRST_Y, from_start, from_end) / ions["charge"]


def _donors(library: Library, analyte: Ints, seed: int) -> Ints:
    """(precursor,) a precursor of the next analyte in a random ring of neighbours."""
    _, first, which = np.unique(analyte, return_index=True, return_inverse=True)
    is_timed = np.isfinite(library.retention[first])
    by_mz = np.lexsort((library.precursor_mz[first], library.peptides.charge[first], is_timed))
    rng, donor = np.random.default_rng(seed), np.arange(len(first))
    rings = np.clip(len(first) // tuning.MIN_NEIGHBOURS, 1, tuning.NEIGHBOURHOODS)
    for ring in map(rng.permutation, np.array_split(by_mz, rings)):
        donor[ring] = np.roll(ring, 1)
    return first[donor][which]


class Suggested(NamedTuple):
    listed: Listed
    row: Ints  # (hit,) in those
    scan: Ints


class WindowSource(Protocol):
    """The precursors of one isolation window. It goes to a worker."""

    @property
    def kept_share(self) -> float:
        """Of its prefilter hits, by their match."""

    @property
    def number(self) -> Ints:
        """Of its precursors."""

    def suggest(self, window: ScanIndex) -> Suggested: ...


class Source(Protocol):
    def trained(self, seen: Library, seed: int) -> "Source":
        """With predictors that have learned from these precursors, if it has any."""

    def of_window(self, window: Window) -> WindowSource: ...

    def for_calibration(self) -> "Source":
        """With enough of its precursors to calibrate on."""

    def listed(self, number: Ints) -> Listed: ...

    def proteins(self, number: Ints) -> list[tuple[str, ...]]:
        """A decoy has those of its target."""


@dataclass(frozen=True)
class LibrarySource:
    everything: Listed  # in the order of their numbers
    target_proteins: list[tuple[str, ...]]
    stride: int = 1  # between the targets that are searched

    @classmethod
    def of(cls, targets: Targets, analyte: Ints, scanned: Window, seed: int) -> "LibrarySource":
        """Targets and decoys alike lose the ions that lie outside the `scanned` m/z."""
        both = Library.joined([targets.library, decoys_of(targets.library, analyte, seed)])
        number = np.arange(len(both))
        paired = both.take(number // 2 + number % 2 * len(analyte)).within(*scanned)
        return cls(Listed(number, paired, np.zeros(len(both))), targets.proteins)

    def trained(self, seen: Library, seed: int) -> "LibrarySource":
        return self

    def of_window(self, window: Window) -> "_LibraryWindow":
        library = self.everything.library
        is_inside = windows_hold([window], library.precursor_mz)
        number = np.flatnonzero(is_inside & (library.ion_count > 0))
        return _LibraryWindow(self.listed(number[number // 2 % self.stride == 0]))

    def for_calibration(self) -> "LibrarySource":
        stride = len(self.everything.number) // 2 // tuning.CALIBRATION_TARGETS
        return replace(self, stride=min(max(stride, 1), tuning.MAX_STRIDE))

    def listed(self, number: Ints) -> Listed:
        return self.everything.take(number)

    def proteins(self, number: Ints) -> list[tuple[str, ...]]:
        return [self.target_proteins[target] for target in (number // 2).tolist()]


class _LibraryWindow(NamedTuple):
    listed: Listed
    kept_share: float = 1.0

    @property
    def number(self) -> Ints:
        return self.listed.number

    def suggest(self, window: ScanIndex) -> Suggested:
        library = self.listed.library
        precursors = library.precursor_mz, library.peptides.charge, library.retention
        ions = library.ions["mz"].copy(), np.sqrt(library.ions["intensity"], dtype=float)
        hits = Prefilter.of(window).hits(
            Query(*precursors, library.first_ion, *ions), tuning.PREFILTER_HITS
        )
        best = hits.score[:, :1]
        row, hit = pairs(hits.score >= best - np.maximum(tuning.RIVAL_SHARE * best, 1))
        return Suggested(self.listed, row, hits.scan[row, hit])
