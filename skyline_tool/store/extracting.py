"""Fill the parts of a study with chromatograms that are extracted from its runs."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dia_plugins.data.arrays import Floats, Ints, Records, concatenate
from dia_plugins.data.traces import Traces
from dia_plugins.scoring.spectral_features import APEX_VALUES
from dia_plugins.search.engine import RunSetup, SearchResult
from dia_plugins.search.extraction import Extracted, Wanted, trace_window
from dia_plugins.search.tuning import APEXES
from skyline_tool.formats.skyline.blocks import ReportFile
from skyline_tool.formats.skyline.columns import DETECTION_COLUMNS
from skyline_tool.formats.skyline.identities import are_intact, identities_of
from skyline_tool.formats.skyline.numbering import hashes_of, repeated
from skyline_tool.store.arrow_files import load, save_each
from skyline_tool.store.assembling import MEASUREMENTS, TRANSITIONS, assay_fields
from skyline_tool.store.checkpoints import Checkpoints
from skyline_tool.store.chromatograms import Store, checkpoints_of, store_part
from skyline_tool.store.study import Study, part_edges, partition_of, store_transitions
from skyline_tool.store.workers import Workers

_TIMES = ["MinStartTime", "MaxEndTime"]
NO_PEAK: dict[str, Any] = {
    **dict.fromkeys((*_TIMES, *DETECTION_COLUMNS), np.nan),
    **dict.fromkeys(("set_by_hand", "in_document"), False),
    "PrecursorResultLocator": "",
}

_USUAL_VALUES = 150  # of a trace, with its errors


def first_peaks(transitions: pd.DataFrame, by_run: Sequence[list[Extracted]]) -> pd.DataFrame:
    """They stand where a document's would, for curation to start from."""
    pieces = (
        pd.DataFrame(one.peak_min, columns=_TIMES).assign(
            analyte=one.analyte, label=one.label, run=run
        )
        for run, own in enumerate(by_run)
        for one in own
    )
    peaks = pd.concat([pd.DataFrame(columns=["analyte", "label", "run"], dtype=int), *pieces])
    peaks = peaks.merge(transitions[["analyte", "label", "precursor"]].drop_duplicates())
    return peaks.assign(**{name: none for name, none in NO_PEAK.items() if name not in peaks})


def analytes_of(
    transitions: pd.DataFrame, peaks: pd.DataFrame, by_run: Sequence[list[Extracted]]
) -> Iterator[Traces]:
    """All of a part are laid out in a few arrays by run, from which each analyte is cut."""
    fields = list(assay_fields(transitions))
    labels, ions = np.array([one["product_mz"].shape for one in fields]).T
    first_label, first_slot = (np.append(0, own.cumsum()) for own in (labels, labels * ions))
    runs, pieces = len(by_run), [(run, one) for run, own in enumerate(by_run) for one in own]
    points = max((one.intensity.shape[1] for _, one in pieces), default=2)
    values = np.zeros((2, runs, first_slot[-1], points), np.float32)
    measured, grids = np.zeros(values.shape[1:3], bool), np.zeros((3, runs, len(fields)))
    spectral_features = np.full((runs, first_label[-1], APEXES, APEX_VALUES), np.nan, np.float32)
    for row, one in pieces:
        slot = (first_slot[one.analyte] + one.label * ions[one.analyte])[one.owner] + one.transition
        values[:, row, slot, : one.intensity.shape[1]] = one.intensity, one.error_ppm
        measured[row, slot], grids[:, row, one.analyte] = True, one.grids
        spectral_features[row, first_label[one.analyte] + one.label] = one.spectral_features
    times_min, by_hand = _input_peaks(peaks, first_label, runs)
    for number, own in enumerate(fields):
        slots, label = (
            slice(*first_slot[number : number + 2]),
            slice(*first_label[number : number + 2]),
        )
        run = np.flatnonzero(grids[2, :, number])
        first_s, step_s, counts = grids[:, run, number]
        shape = len(run), labels[number], ions[number], int(counts.max(initial=2))
        yield Traces(
            runs=run,
            first_min=first_s / 60,
            step_min=step_s / 60,
            points=counts.astype(int),
            intensities=values[0, run, slots, : shape[3]].reshape(shape),
            mass_errors_ppm=values[1, run, slots, : shape[3]].reshape(shape),
            measured=measured[run, slots].reshape(shape[:3]),
            start_min=times_min[0, run, label],
            end_min=times_min[1, run, label],
            set_by_hand=by_hand[run, number],
            predicted_min=np.nan,
            spectral_features=spectral_features[run, label],
            **own,
        )


def _input_peaks(peaks: pd.DataFrame, first_label: Ints, runs: int) -> tuple[Floats, Records]:
    """(2, run, label of the part) boundaries, and (run, analyte) whether they were set by hand."""
    times_min = np.full((2, runs, first_label[-1]), np.nan)
    by_hand = np.zeros((runs, len(first_label) - 1), bool)
    peaks = peaks[peaks.MinStartTime.notna()].sort_values("set_by_hand", kind="stable")
    run, analyte = peaks.run.to_numpy(int), peaks.analyte.to_numpy(int)
    label = first_label[analyte] + peaks.label.to_numpy(int)
    times_min[:, run, label] = peaks.MinStartTime, peaks.MaxEndTime
    by_hand[run, analyte] = peaks.set_by_hand
    return times_min, by_hand


class Searched(NamedTuple):
    """What a study is made from."""

    transitions: pd.DataFrame  # numbered, and with the `number` that the search has for each
    consensus_times: Records  # of the precursors that get chromatograms, by number
    peaks: pd.DataFrame  # a document's, with the columns of NO_PEAK, by `precursor` and `run`
    least_match: float = -np.inf  # a precursor whose place has no more is given no apexes


def extract_study(
    found: SearchResult,
    searched: Searched,
    runs: pd.DataFrame,
    source: ReportFile,
    folder: Path,
    workers: Workers,
) -> Study:
    """Analytes are numbered by their isolation window, so that a part reads few of the files."""
    transitions, peaks = _by_window(searched)
    traces = transitions[transitions.window >= 0].drop_duplicates(
        ["analyte", "label", "transition"]
    )
    counts = len(runs) * np.bincount(traces.analyte, minlength=transitions.analyte.max() + 1)
    edges = part_edges(counts, counts * _USUAL_VALUES)
    store_transitions(transitions, edges, folder)
    extractor = _Extractor(
        Checkpoints(folder / "extracted"), folder, edges, len(runs), not len(peaks)
    )
    windows = extractor.plan(found, traces, _middles(found, transitions, peaks))
    work = [
        _Work(setup, window, found.times.spread_s(setup.number))
        for setup, window in product(found.setups, windows)
    ]
    list(workers.one_by_one(extractor.extract, work, "Extracting"))
    part = np.searchsorted(edges, traces.analyte, "right") - 1
    of_part = traces.window.groupby(part).unique()
    parts = [
        _Part(n, of_part.get(n, np.zeros(0, int)), peaks[peaks.analyte.between(a, b - 1)])
        for n, (a, b) in enumerate(pairwise(edges.tolist()))
    ]
    store = Store(folder, concatenate(workers.one_by_one(extractor.assemble, parts, "Sorting")))
    extractor.discard()
    identities = identities_of(transitions)
    identities = replace(identities, is_shifted=np.zeros_like(identities.is_decoy))
    locators = transitions.TransitionLocator, peaks.PrecursorResultLocator
    return Study(
        folder=folder,
        reports=[source],
        runs=runs,
        transitions=transitions,
        partition=partition_of(store, identities, len(runs), edges, workers),
        is_measured=counts > 0,
        has_peaks=bool(peaks.MinStartTime.notna().any()),
        has_mass_errors=True,
        repeated_locators=repeated([hashes_of(own[own != ""], 0) for own in locators]),
        boundary_files=[],
        from_raw_runs=True,
    )


def _by_window(searched: Searched) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Adds each precursor's `window`, or -1, and the place of its analyte's best label."""
    consensus_times = pd.DataFrame(searched.consensus_times).set_index("number")[
        ["window", "time_s", "score"]
    ]
    consensus_times["is_ruled_out"] = searched.consensus_times["match"] <= searched.least_match
    table = searched.transitions.join(consensus_times, "number").fillna({"window": -1})
    table["window"] = table.window.astype(int)
    best = table.sort_values("score", ascending=False, kind="stable").drop_duplicates("analyte")
    best = best.sort_values(["window", "analyte"]).set_index("analyte")
    best = best.assign(new=np.arange(len(best))).loc[table.analyte]
    table = table.assign(
        analyte=best.new.to_numpy(),
        grid_window=best.window.to_numpy(),
        time_s=best.time_s.to_numpy(),
        score=best.score.to_numpy(),
    ).sort_values("analyte", kind="stable", ignore_index=True)
    old = table.precursor
    table["precursor"] = pd.factorize(old)[0]
    links = table[["precursor", "analyte", "label"]].set_axis(old).drop_duplicates("precursor")
    peaks = searched.peaks.rename(columns={"precursor": "old"}).join(links, "old")
    return table, peaks.drop(columns="old")


def _middles(
    found: SearchResult, transitions: pd.DataFrame, peaks: pd.DataFrame
) -> Callable[[int], Floats]:
    """For a run, the time around which each analyte is extracted.

    A document's own peak is kept in view where it was set by hand, or where the search has found
    nothing better than a usual decoy. That can only lower a target's score.
    """
    analytes = transitions.drop_duplicates("analyte")
    common_s = analytes.time_s.fillna(0).to_numpy()
    is_unseen = (analytes.score <= analytes.score[analytes.IsDecoy].median()).to_numpy()
    kept = peaks[peaks.MinStartTime.notna() & (peaks.set_by_hand | is_unseen[peaks.analyte])]
    kept = kept.sort_values("set_by_hand", kind="stable")

    def of_run(run: int) -> Floats:
        middle_s, own = found.times.alignment.run_times_s(run, common_s), kept[kept.run == run]
        middle_s[own.analyte] = 30 * (own.MinStartTime + own.MaxEndTime)
        return middle_s

    return of_run


class _Work(NamedTuple):
    setup: RunSetup
    window: int
    spread_s: float


class _Part(NamedTuple):
    number: int
    windows: Ints
    peaks: pd.DataFrame


@dataclass(frozen=True)
class _Extractor:
    """A window of a run becomes one file, in which each part has its own stretch."""

    checkpoints: Checkpoints
    folder: Path
    edges: Ints
    runs: int
    picks_peaks: bool  # as no document brings any

    def plan(
        self, found: SearchResult, traces: pd.DataFrame, middles: Callable[[int], Floats]
    ) -> list[int]:
        """Save what the workers need. Returns the windows that have precursors."""
        for run in range(self.runs):
            self.checkpoints[f"middles-{run}"] = middles(run)
        traces = traces.assign(is_ms1=are_intact(traces.FragmentIon))
        for window, own in traces.sort_values(["analyte", "label"], kind="stable").groupby(
            "window"
        ):
            precursors = own.drop_duplicates(["analyte", "label"])
            listed = found.source.listed(precursors.number.to_numpy())
            log_prior = np.where(precursors.is_ruled_out.astype(bool), -np.inf, listed.log_prior)
            self.checkpoints[f"wanted-{window}"] = Wanted(
                listed=listed._replace(log_prior=log_prior),
                analyte=precursors.analyte.to_numpy(),
                label=precursors.label.to_numpy(),
                grid_window=precursors.grid_window.to_numpy(),
                owner=own.groupby(["analyte", "label"]).ngroup().to_numpy(),
                transition=own.transition.to_numpy(),
                mz=own.ProductMz.to_numpy(),
                is_ms1=own.is_ms1.to_numpy(),
            )
        return sorted(set(traces.window.tolist()))

    def extract(self, work: _Work) -> None:
        (setup, window, spread_s), checkpoints = work, self.checkpoints
        if (name := f"{setup.number}-{window}") not in checkpoints:
            wanted, middle_s = (
                checkpoints[f"wanted-{window}"],
                checkpoints[f"middles-{setup.number}"],
            )
            whole = trace_window(setup, window, wanted, middle_s, spread_s)
            parts = np.unique(self.edges.searchsorted(whole.analyte, "right") - 1).tolist()
            cut = (whole.of_analytes(*self.edges[part : part + 2]) for part in parts)
            starts = save_each(cut, checkpoints.folder / f"{name}.traces")
            checkpoints[name] = dict(zip(parts, starts, strict=True))

    def assemble(self, part: _Part) -> Records:
        """Save the part's chromatograms and MEASUREMENTS. Returns their addresses."""
        checkpoints = checkpoints_of(self.folder, part.number)
        if "assembled" not in checkpoints:
            transitions = checkpoints[TRANSITIONS.name]
            by_run = [self._pieces(part, run) for run in range(self.runs)]
            peaks = part.peaks.assign(analyte=part.peaks.analyte - self.edges[part.number])
            if self.picks_peaks:
                peaks = first_peaks(transitions, by_run)
            cells = product(np.unique(transitions.precursor), range(self.runs))
            rows = pd.DataFrame(cells, columns=["precursor", "run"])
            known = rows.merge(peaks[["precursor", "run", *NO_PEAK]], "left")
            checkpoints[MEASUREMENTS.name] = known.fillna(NO_PEAK).infer_objects()
            analytes = analytes_of(transitions, peaks, by_run)
            checkpoints["assembled"] = store_part(analytes, self.folder, part.number)
        return checkpoints["assembled"]

    def discard(self) -> None:
        for path in self.checkpoints.folder.glob("*.traces"):
            path.unlink(missing_ok=True)

    def _pieces(self, part: _Part, run: int) -> list[Extracted]:
        names = (f"{run}-{window}" for window in part.windows)
        return [
            load(self.checkpoints.folder / f"{n}.traces", self.checkpoints[n][part.number])
            for n in names
        ]
