"""Search DIA runs: calibrate each on a first look, and find each precursor's place in them.

The work is done by run and window. Each result stays on a shelf, and is not made twice.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from dia_plugins.data.arrays import Records
from dia_plugins.data.mapping import MapAnalytes
from dia_plugins.data.parts import Shelf
from dia_plugins.data.scans import Window
from dia_plugins.scoring.classifier import Classifier
from dia_plugins.search import consensus
from dia_plugins.search.calibration import (
    Best,
    RunCalibration,
    Times,
    align_runs,
    calibrate_run,
    first_instrument,
    instruments,
    sure_of,
    timetable,
)
from dia_plugins.search.consensus import ranked, train_ranking
from dia_plugins.search.hits import Described, Measured, describe, measure, search_window
from dia_plugins.search.library import Library
from dia_plugins.search.settings import SearchSettings
from dia_plugins.search.sources import Source
from dia_plugins.search.window import (
    ANY_TIME,
    Chances,
    Instrument,
    Searchable,
    SearchedRun,
    Timetable,
)

_MEASURED_PER_RUN = 8000
_MAX_EXAMPLES, _TRAINING_RUNS = 20_000, 4
_FIRST_LOOK, _SEARCH = "Calibrating", "Searching"


class RunSetup(NamedTuple):
    """All that a worker needs to open the windows of one run."""

    number: int
    run: SearchedRun
    instrument: Instrument
    timetable: Timetable
    shelf: Shelf
    chances: str  # their name there
    windows: Sequence[int]  # that have precursors

    def open(self, window: int) -> Searchable:
        chances = self.shelf[self.chances]
        return Searchable.of(self.run, window, self.instrument, chances, self.timetable)


class Found(NamedTuple):
    source: Source
    calibrations: list[RunCalibration]
    setups: list[RunSetup]
    times: Times
    places: Records  # of SUPPORTED: the best of each precursor that was sighted


@dataclass(frozen=True)
class Search:
    runs: Sequence[SearchedRun]  # with the same windows
    settings: SearchSettings
    shelf: Shelf
    map_work: MapAnalytes

    def run(self, source: Source, training: Library | None = None) -> Found:
        """A proteome's predictors learn from the `training` library, or else from the runs."""
        seed = self.settings.seed
        source = source.trained(training, seed) if training else source
        calibrations = self._first_look(source.for_first_look())
        chosen = instruments(calibrations, self.settings)
        fwhm_s = float(np.median([one.fwhm_s for one in chosen]))
        times = Times(align_runs(_SureSightings(self.shelf, len(chosen)), fwhm_s), ANY_TIME)
        best = self._best(times)
        if not training:
            source = source.trained(best.examples(), seed)
        retention = source.listed(best.sightings["number"]).library.retention
        times = times._replace(common=timetable(best.sightings["time_s"], retention))
        timetables = [times.of_run(number, one.fwhm_s) for number, one in enumerate(chosen)]
        setups = self._prepare(_SEARCH, source, chosen, timetables)
        return Found(source, calibrations, setups, times, self._places(setups, times))

    def _first_look(self, source: Source) -> list[RunCalibration]:
        wide = [first_instrument(self.settings)] * len(self.runs)
        setups = self._prepare(_FIRST_LOOK, source, wide, [ANY_TIME] * len(wide))
        self._by_window(_FIRST_LOOK, _look_at_window, setups)
        return list(self.map_work(_calibrate, setups, ""))

    def _best(self, times: Times) -> Best:
        def of_run(run: int) -> Best:
            sure: Measured = self.shelf[f"sure-{run}"]
            sightings = sure.sightings.copy()
            sightings["time_s"] = times.to_common(run, sightings["time_s"])
            return Best(sightings, sure.seen)

        return reduce(
            partial(Best.with_run, most=_MAX_EXAMPLES), map(of_run, range(len(self.runs)))
        )

    def _places(self, setups: list[RunSetup], times: Times) -> Records:
        self._by_window(_SEARCH, _search_window, setups)
        sampled = map(_described, setups[:: len(setups) // _TRAINING_RUNS + 1])
        rank = partial(_rank, train_ranking(sampled, self.settings.seed))
        found = np.zeros(0, consensus.SUPPORTED)
        for setup, sightings in zip(setups, self.map_work(rank, setups, "Ranking"), strict=True):
            sightings["time_s"] = times.to_common(setup.number, sightings["time_s"])
            found = consensus.with_run(found, sightings, setup.instrument.fwhm_s)
        return consensus.best_places(found)

    def _prepare(
        self, task: str, source: Source, chosen: list[Instrument], timetables: list[Timetable]
    ) -> list[RunSetup]:
        """Shelve what the runs share in each window, and what the windows share in each run."""
        windows = []
        for number, same in enumerate(zip(*(run.windows for run in self.runs), strict=True)):
            widest = Window(min(same).low_mz, max(one.high_mz for one in same))
            self.shelf[f"{task}-{number}"] = precursors = source.of_window(widest)
            windows += [number] if len(precursors.number) else []
        setups = [
            RunSetup(number, *own, self.shelf, f"{task}-chances-{number}", windows or [0])
            for number, own in enumerate(zip(self.runs, chosen, timetables, strict=True))
        ]
        list(self.map_work(_count_chances, setups, ""))
        return setups

    def _by_window(
        self, task: str, step: Callable[[tuple[RunSetup, int]], None], setups: list[RunSetup]
    ) -> None:
        list(self.map_work(step, list(product(setups, setups[0].windows)), task))


@dataclass(frozen=True)
class _SureSightings(Sequence[Records]):
    shelf: Shelf
    runs: int

    def __len__(self) -> int:
        return self.runs

    def __getitem__(self, run: Any) -> Any:
        return self.shelf[f"sure-{range(self.runs)[run]}"].sightings


def _shelved(shelf: Shelf, name: str, step: Callable[[], Any]) -> None:
    if name not in shelf:
        shelf[name] = step()


def _count_chances(setup: RunSetup) -> None:
    _shelved(setup.shelf, setup.chances, partial(Chances.of, setup.run, setup.instrument))


def _look_at_window(work: tuple[RunSetup, int]) -> None:
    setup, number = work

    def look() -> Measured:
        window = setup.open(number)
        sighted = search_window(window, number, setup.shelf[f"{_FIRST_LOOK}-{number}"])
        return measure(window, sighted, _MEASURED_PER_RUN // len(setup.windows) + 1)

    _shelved(setup.shelf, f"measured-{setup.number}-{number}", look)


def _calibrate(setup: RunSetup) -> RunCalibration:
    shelf, name = setup.shelf, f"calibration-{setup.number}"
    if name not in shelf:
        shelf[f"sure-{setup.number}"] = sure = sure_of(_of_windows(setup, "measured"))
        shelf[name] = calibrate_run(setup.run, sure)
    return shelf[name]


def _search_window(work: tuple[RunSetup, int]) -> None:
    setup, number = work

    def search() -> Described:
        window, source = setup.open(number), setup.shelf[f"{_SEARCH}-{number}"]
        return describe(window, search_window(window, number, source), source.kept_share)

    _shelved(setup.shelf, f"described-{setup.number}-{number}", search)


def _described(setup: RunSetup) -> Described:
    return Described.joined(_of_windows(setup, "described"))


def _rank(classifier: Classifier, setup: RunSetup) -> Records:
    return ranked(classifier, _described(setup))


def _of_windows(setup: RunSetup, kind: str) -> list[Any]:
    return [setup.shelf[f"{kind}-{setup.number}-{n}"] for n in setup.windows]
