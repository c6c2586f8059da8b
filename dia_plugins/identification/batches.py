"""A study's spectra wait in checkpoints, so that memory follows one stretch of time."""

from collections.abc import Callable, Iterable, Iterator, MutableMapping
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import Any

from dia_plugins.identification.settings import LibrarySettings
from dia_plugins.identification.spectra import MassErrors, Spectrum, scan_spectra
from dia_plugins.parafac.components import Component
from dia_plugins.parafac.slices import Plan


@dataclass(frozen=True)
class ExecutionContext:
    """Where the work is done and kept."""

    checkpoints: MutableMapping[str, Any]
    map: Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]] = map
    threads: int = 1  # of Sage, in this process
    advance: Callable[[int], None] = lambda _: None  # for each stretch and part of the proteins


@dataclass(frozen=True)
class Spectra:
    """In the checkpoints, in a batch for each stretch of time."""

    plan: Plan
    settings: LibrarySettings
    checkpoints: MutableMapping[str, Any]

    def __iter__(self) -> Iterator[list[Spectrum]]:
        for first in self._firsts:
            yield self.checkpoints[f"components{first}"] + self.checkpoints[f"scans{first}"]

    def __len__(self) -> int:
        return len(self._firsts)

    def store_scans(self, context: ExecutionContext) -> None:
        self.checkpoints.update({f"scans{first}": [] for first in self._firsts})
        pieces = self.plan.slices() if self.settings.search_in != "components" else []
        found = zip(pieces, context.map(partial(scan_spectra, self.plan), pieces), strict=True)
        for first, own in groupby(found, lambda both: both[0].first):
            self.checkpoints[f"scans{first}"] = [one for _, spectra in own for one in spectra]

    def store_components(self, components: Iterable[Component]) -> None:
        """They come roughly in order of time."""
        self.checkpoints.update({f"components{first}": [] for first in self._firsts})
        numbered = enumerate(components if self.settings.search_in != "scans" else ())
        spectra = (Spectrum.of(*both) for both in numbered)
        for first, own in groupby(spectra, lambda one: self.plan.slice_at(0, one.time_s).first):
            self.checkpoints[f"components{first}"] += own

    def correct_scans(self, errors: MassErrors) -> None:
        for first in self._firsts:
            self.checkpoints[f"scans{first}"] = [
                one._replace(mz=errors.fragments.corrected(one.mz, one.time_s))
                for one in self.checkpoints[f"scans{first}"]
            ]

    def sample(self, count: int) -> list[Spectrum]:
        step = sum(map(len, self)) // count + 1
        return [one for batch in self for one in batch[::step]]

    @property
    def _firsts(self) -> list[int]:
        return [stretch[0].first for stretch in self.plan.stretches()]
