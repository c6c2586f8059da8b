"""Find the chromatograms of a document's precursors in its cache."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from dia_plugins.chemistry import sequences
from skyline_tool.formats.paths import RunPath
from skyline_tool.formats.skyline.document.records import PrecursorRecord
from skyline_tool.formats.skyline.document.sky import Document
from skyline_tool.formats.skyline.document.skyd import (
    FRAGMENT_SOURCE,
    MS1_SOURCES,
    Cache,
    CachedTarget,
)
from skyline_tool.formats.skyline.document.traces import Packed

_ISOTOPES_MZ = 20  # how far an MS1 trace may lie from its precursor


class _Fit(NamedTuple):
    """How a group's traces serve a precursor. The lesser is the better."""

    unmatched: int
    mz_error: float
    places: tuple[int, ...]  # of each transition's trace; -1 for none


class Matcher:
    def __init__(self, document: Document, cache: Cache):
        self._cache, self._document = cache, document
        self.files = _cache_files([run.cells["FilePath"] for run in document.runs], cache.paths)

    def chromatograms(self, precursor: PrecursorRecord) -> dict[int, list[Packed]]:
        """By run, the groups that fit best. There are several if a run measured it twice."""
        cache, tolerance = self._cache, self._document.mz_tolerance
        low = np.searchsorted(cache.group_mz, max(precursor.mz - tolerance, 1e-9))
        near = cache.groups[
            low : np.searchsorted(cache.group_mz, precursor.mz + tolerance, "right")
        ]
        keys, key = np.unique(near["target"], return_inverse=True)
        own = np.array([_may_be(cache.target(one), precursor) for one in keys.tolist()], bool)
        fits: dict[bytes, _Fit] = {}  # the runs mostly have the same list of traces
        by_file = defaultdict(list)
        for row in near[own[key]].tolist():
            mz, location, target, *sizes, first, count, file, is_negative, is_raw, has_errors = row
            if (records := cache.trace_records(first, count)) not in fits:
                fits[records] = self._fit(precursor, cache.describe_traces(records))
            unmatched, mz_error, places = fits[records]
            if unmatched < len(places):
                # Old caches do not mark negative mode, so polarity is only preferred.
                rank = is_negative != precursor.is_negative, target < 0, unmatched
                closeness = round(abs(mz - precursor.mz), 5), round(mz_error, 5)
                layout = location, *sizes, count, is_raw, has_errors, places
                by_file[file].append(((rank, closeness), layout))
        return {
            run: self._best(by_file[self.files[run]])
            for run in precursor.peaks
            if self.files[run] in by_file
        }

    def _best(self, groups: list[tuple[Any, tuple[Any, ...]]]) -> list[Packed]:
        best = min(rank for rank, _ in groups)
        layouts = [layout for rank, layout in groups if rank == best]
        return [Packed(self._cache.read(at, size), *rest) for at, size, *rest in layouts]

    def _fit(self, precursor: PrecursorRecord, traces: list[tuple[int, float, int]]) -> _Fit:
        """Each transition takes the nearest trace of its own MS level."""
        places, total = [], 0.0
        if any(s in MS1_SOURCES and abs(mz - precursor.mz) > _ISOTOPES_MZ for _, mz, s in traces):
            traces = [(place, mz, 0) for place, mz, _ in traces]  # old caches may call all MS1
        for transition in precursor.transitions:
            is_ms1 = transition.is_precursor and self._document.has_ms1
            unfitting = (FRAGMENT_SOURCE,) if is_ms1 else MS1_SOURCES
            near = [
                (source in unfitting, error, place)
                for place, mz, source in traces
                if (error := abs(mz - transition.product_mz)) <= self._document.mz_tolerance
                and (transition.is_precursor or source not in unfitting)
            ]
            _, error, place = min(near, default=(False, 0.0, -1))
            places.append(place)
            total += error
        return _Fit(places.count(-1), total, tuple(places))


def _cache_files(wanted: Sequence[str], cached: Sequence[str]) -> list[int]:
    """Each run's file in the cache, or -1: by its path, less its options, or by a unique name."""

    def forms(text: str) -> tuple[object, ...]:
        path = RunPath.parse(text.casefold())
        return text, path, ("by name", path.name, path.sample, path.sample_index)

    files = defaultdict(list)
    for number, path in enumerate(cached):
        for form in forms(path):
            files[form].append(number)
    # A name that another run also has says nothing.
    runs = Counter(form for path in set(wanted) for form in forms(path))
    return [
        next((files[f][0] for f in forms(path) if len(files[f]) == 1 and runs[f] == 1), -1)
        for path in wanted
    ]


def _may_be(target: CachedTarget, precursor: PrecursorRecord) -> bool:
    if set(target.spectrum_filter) != set(precursor.spectrum_filter):
        return False
    if "MoleculeName" in precursor.cells:
        return not target.sequence and target.molecule in ("", precursor.cells["MoleculeName"])
    own = precursor.cells["PeptideModifiedSequence"]
    return not target.molecule and (target.sequence in ("", own) or _same(target.sequence, own))


@lru_cache(10_000)
def _same(one: str, other: str) -> bool:
    """A cache and its document may round the masses of modifications differently."""
    if sequences.bare(one) != sequences.bare(other):
        return False
    return not any(
        abs(sequences.modification_mass(*first) - sequences.modification_mass(*second)) > 0.51
        for first, second in zip(sequences.residues(one), sequences.residues(other), strict=True)
    )
