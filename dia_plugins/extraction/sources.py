"""Where the precursors of a search come from, and the plain case of a library."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from dia_plugins.arrays import Ints
from dia_plugins.extraction.decoys import decoys_of
from dia_plugins.extraction.library import Library, Listed, Targets
from dia_plugins.extraction.screening import Query, Screen
from dia_plugins.extraction.window import Searchable
from dia_plugins.scans import Window, windows_hold
from dia_plugins.traces import pairs

_LEADS, _RIVAL_SHARE = 2, 0.5  # of each precursor in each run; of the first's score, for another
_FIRST_LOOK_TARGETS, _MAX_STRIDE = 10_000, 4


class Suggested(NamedTuple):
    listed: Listed
    row: Ints  # (lead,) in those
    scan: Ints


class WindowSource(Protocol):
    """The precursors of one isolation window. It goes to a worker."""

    @property
    def kept_share(self) -> float:
        """Of its leads, by their match."""

    @property
    def number(self) -> Ints:
        """Of its precursors."""

    def suggest(self, window: Searchable) -> Suggested: ...


class Source(Protocol):
    def trained(self, seen: Library, seed: int) -> "Source":
        """With predictors that have learned from these precursors, if it has any."""

    def of_window(self, window: Window) -> WindowSource: ...

    def for_first_look(self) -> "Source":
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

    def for_first_look(self) -> "LibrarySource":
        stride = len(self.everything.number) // 2 // _FIRST_LOOK_TARGETS
        return replace(self, stride=min(max(stride, 1), _MAX_STRIDE))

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

    def suggest(self, window: Searchable) -> Suggested:
        library = self.listed.library
        precursors = library.precursor_mz, library.peptides.charge, library.retention
        ions = library.ions["mz"].copy(), np.sqrt(library.ions["intensity"], dtype=float)
        leads = Screen.of(window).leads(Query(*precursors, library.first_ion, *ions), _LEADS)
        best = leads.score[:, :1]
        row, lead = pairs(leads.score >= best - np.maximum(_RIVAL_SHARE * best, 1))
        return Suggested(self.listed, row, leads.scan[row, lead])
