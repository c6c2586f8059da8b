"""Search DIA runs: calibrate each, then find every precursor's consensus retention time.

1. A first search with a wide tolerance gives each run's mass error, peak width and confident hits.
2. Those hits align the runs, and calibrate the library's retention times or train the predictors.
3. The full search matches every precursor in each run, and a linear classifier ranks its hits.
4. The hits of all runs vote for one time, around which `extraction.py` takes the chromatograms.

The work is done by run and window. Each result is a checkpoint, and is not made twice.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from dia_plugins.data.arrays import Records
from dia_plugins.data.mapping import Mapper
from dia_plugins.data.parts import Checkpoints
from dia_plugins.data.scans import Window
from dia_plugins.scoring.classifier import Classifier
from dia_plugins.search import consensus, tuning
from dia_plugins.search.calibration import (
    BestHits,
    RunCalibration,
    RunTimes,
    align_runs,
    calibrate_run,
    confident_hits,
    first_instrument,
    instruments,
    rt_calibration,
)
from dia_plugins.search.consensus import ranked, train_ranking
from dia_plugins.search.hits import HitFeatures, MeasuredHits, describe, measure, search_window
from dia_plugins.search.library import Library
from dia_plugins.search.settings import SearchSettings
from dia_plugins.search.sources import Source
from dia_plugins.search.window import (
    ANY_TIME,
    Chances,
    Instrument,
    RtCalibration,
    ScanIndex,
    SearchedRun,
)

_CALIBRATION, _SEARCH = "Calibrating", "Searching"


class RunSetup(NamedTuple):
    """All that a worker needs to open the windows of one run."""

    number: int
    run: SearchedRun
    instrument: Instrument
    rt_calibration: RtCalibration
    checkpoints: Checkpoints
    chances: str  # their name there
    windows: Sequence[int]  # that have precursors

    def open(self, window: int) -> ScanIndex:
        chances = self.checkpoints[self.chances]
        return ScanIndex.of(self.run, window, self.instrument, chances, self.rt_calibration)


class FirstSearch(NamedTuple):
    """What the first search has learned."""

    source: Source  # with trained predictors
    calibrations: list[RunCalibration]  # as measured
    instruments: list[Instrument]  # as used
    times: RunTimes


class SearchResult(NamedTuple):
    source: Source
    setups: list[RunSetup]
    times: RunTimes
    consensus_times: Records  # of CONSENSUS, for each precursor that has a hit


@dataclass(frozen=True)
class Search:
    runs: Sequence[SearchedRun]  # with the same windows
    settings: SearchSettings
    checkpoints: Checkpoints
    map_work: Mapper

    def calibrate(self, source: Source, training: Library | None = None) -> FirstSearch:
        """A proteome's predictors learn from the `training` library, or else from the runs."""
        seed = self.settings.seed
        source = source.trained(training, seed) if training else source
        calibrations = self._calibrate_runs(source.for_calibration())
        chosen = instruments(calibrations, self.settings)
        fwhm_s = float(np.median([one.fwhm_s for one in chosen]))
        times = RunTimes(
            align_runs(_ConfidentHits(self.checkpoints, len(chosen)), fwhm_s), ANY_TIME
        )
        best = self._best(times)
        if not training:
            source = source.trained(best.examples(), seed)
        retention = source.listed(best.hits["number"]).library.retention
        times = times._replace(common=rt_calibration(best.hits["time_s"], retention))
        return FirstSearch(source, calibrations, chosen, times)

    def find(self, calibrated: FirstSearch) -> SearchResult:
        source, _, chosen, times = calibrated
        rt_calibrations = [times.of_run(number, one.fwhm_s) for number, one in enumerate(chosen)]
        setups = self._prepare(_SEARCH, source, chosen, rt_calibrations)
        return SearchResult(source, setups, times, self._consensus(setups, times))

    def _calibrate_runs(self, source: Source) -> list[RunCalibration]:
        wide = [first_instrument(self.settings)] * len(self.runs)
        setups = self._prepare(_CALIBRATION, source, wide, [ANY_TIME] * len(wide))
        self._by_window(_CALIBRATION, _measure_window, setups)
        return list(self.map_work(_calibrate, setups, ""))

    def _best(self, times: RunTimes) -> BestHits:
        def of_run(run: int) -> BestHits:
            confident: MeasuredHits = self.checkpoints[f"sure-{run}"]
            hits = confident.hits.copy()
            hits["time_s"] = times.alignment.common_times_s(run, hits["time_s"])
            return BestHits(hits, confident.seen)

        return reduce(
            partial(BestHits.with_run, most=tuning.MAX_EXAMPLES), map(of_run, range(len(self.runs)))
        )

    def _consensus(self, setups: list[RunSetup], times: RunTimes) -> Records:
        self._by_window(_SEARCH, _search_window, setups)
        sampled = map(_described, setups[:: len(setups) // tuning.TRAINING_RUNS + 1])
        rank = partial(_rank, train_ranking(sampled, self.settings.seed))
        found = np.zeros(0, consensus.CONSENSUS)
        for setup, hits in zip(setups, self.map_work(rank, setups, "Ranking"), strict=True):
            hits["time_s"] = times.alignment.common_times_s(setup.number, hits["time_s"])
            found = consensus.with_run(found, hits, setup.instrument.fwhm_s)
        return consensus.best_times(found)

    def _prepare(
        self,
        task: str,
        source: Source,
        chosen: list[Instrument],
        rt_calibrations: list[RtCalibration],
    ) -> list[RunSetup]:
        """Save each window's precursors, and each run's chances of a random match."""
        windows = []
        for number, same in enumerate(zip(*(run.windows for run in self.runs), strict=True)):
            widest = Window(min(same).low_mz, max(one.high_mz for one in same))
            self.checkpoints[f"{task}-{number}"] = precursors = source.of_window(widest)
            windows += [number] if len(precursors.number) else []
        setups = [
            RunSetup(number, *own, self.checkpoints, f"{task}-chances-{number}", windows or [0])
            for number, own in enumerate(zip(self.runs, chosen, rt_calibrations, strict=True))
        ]
        list(self.map_work(_count_chances, setups, ""))
        return setups

    def _by_window(
        self, task: str, step: Callable[[tuple[RunSetup, int]], None], setups: list[RunSetup]
    ) -> None:
        list(self.map_work(step, list(product(setups, setups[0].windows)), task))


@dataclass(frozen=True)
class _ConfidentHits(Sequence[Records]):
    checkpoints: Checkpoints
    runs: int

    def __len__(self) -> int:
        return self.runs

    def __getitem__(self, run: Any) -> Any:
        return self.checkpoints[f"sure-{range(self.runs)[run]}"].hits


def _checkpointed(checkpoints: Checkpoints, name: str, step: Callable[[], Any]) -> None:
    if name not in checkpoints:
        checkpoints[name] = step()


def _count_chances(setup: RunSetup) -> None:
    _checkpointed(
        setup.checkpoints, setup.chances, partial(Chances.of, setup.run, setup.instrument)
    )


def _measure_window(work: tuple[RunSetup, int]) -> None:
    setup, number = work

    def look() -> MeasuredHits:
        window = setup.open(number)
        matched = search_window(window, number, setup.checkpoints[f"{_CALIBRATION}-{number}"])
        best = np.sort(np.unique(matched.row, return_index=True)[1])
        best = best[: tuning.MEASURED_PER_RUN // len(setup.windows) + 1]
        return measure(window, matched.hits[best], matched.listed.library.take(matched.row[best]))

    _checkpointed(setup.checkpoints, f"measured-{setup.number}-{number}", look)


def _calibrate(setup: RunSetup) -> RunCalibration:
    checkpoints, name = setup.checkpoints, f"calibration-{setup.number}"
    if name not in checkpoints:
        confident = confident_hits(MeasuredHits.joined(_of_windows(setup, "measured")))
        checkpoints[f"sure-{setup.number}"] = confident
        checkpoints[name] = calibrate_run(setup.run, confident)
    return checkpoints[name]


def _search_window(work: tuple[RunSetup, int]) -> None:
    setup, number = work

    def search() -> HitFeatures:
        window, source = setup.open(number), setup.checkpoints[f"{_SEARCH}-{number}"]
        return describe(window, search_window(window, number, source), source.kept_share)

    _checkpointed(setup.checkpoints, f"described-{setup.number}-{number}", search)


def _described(setup: RunSetup) -> HitFeatures:
    return HitFeatures.joined(_of_windows(setup, "described"))


def _rank(classifier: Classifier, setup: RunSetup) -> Records:
    return ranked(classifier, _described(setup))


def _of_windows(setup: RunSetup, kind: str) -> list[Any]:
    return [setup.checkpoints[f"{kind}-{setup.number}-{n}"] for n in setup.windows]
