"""A review of one result folder: what the page may ask for, with no word of HTTP."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path

import numpy as np
from pydantic import BaseModel, NonNegativeInt

from dia_plugins.quantification.dropouts import DROPOUT
from skyline_tool.errors import InputError
from skyline_tool.exports.folder import read_record
from skyline_tool.formats.decisions import Journal, Step, Undo
from skyline_tool.store.archive import Archive
from skyline_tool.store.decided import History, TargetsByName, run_keys
from skyline_tool.web.review.actions import Action, carry_out
from skyline_tool.web.review.case import Case
from skyline_tool.web.review.listing import Listing
from skyline_tool.web.review.view import Json, view_of

_PARTS_IN_MEMORY = 8


class Place(BaseModel):
    """Where the page is, and how it looks at the study."""

    analyte: NonNegativeInt | None = None  # None: the first of the list
    run: NonNegativeInt | None = None  # None: the one that most needs a look
    words: str = ""
    undecided: bool = False  # list only those
    whole: bool = False  # chromatograms, and not only the stretch around the peaks


class Session:
    def __init__(self, results: Path):
        self.results, self._stamp = results, Archive.stamp_of(results)
        self._archive, self._journal = Archive.open(results), Journal.read(results)
        if not len(precursors := self._archive.precursors):
            raise InputError(results, "has no target with a chromatogram", "Analyse the targets")
        self._listing, self._targets = Listing(precursors), TargetsByName(precursors)
        self._runs = run_keys(self._archive.runs)
        lost = read_record(results).get("dropouts", ())
        self._dropouts = np.array([(d["run"], d["start_min"], d["end_min"]) for d in lost], DROPOUT)
        self._part = lru_cache(_PARTS_IN_MEMORY)(self._archive.part)
        self._lock = threading.Lock()

    def decisions_sha256(self) -> str:
        return self._journal.sha256

    def warm_up(self) -> None:
        """Load the compiled loops, so that the first key need not wait for them. Saves nothing."""
        analyte = self.show(Place())["analyte"]
        traces = (case := self._case(analyte)).traces
        middle_min = traces.time_at(traces.points / 2)[0]
        action = Action(kind="draw", all_runs=True, bounds_min=(middle_min, middle_min))
        step = Step(precursor=self._targets.precursor(analyte), peaks=carry_out(action, case).peaks)
        view_of(self._case(analyte, History([step])), None, False)

    def show(self, place: Place) -> Json:
        with self._turn():
            return self._shown(place)

    def act(self, place: Place, action: Action) -> Json:
        with self._turn():
            if place.analyte is None or place.analyte not in self._listing:
                raise InputError(self.results, "has no such precursor", "Reload the page")
            peaks, transitions, notice = carry_out(action, self._case(place.analyte))
            if peaks or transitions:
                precursor = self._targets.precursor(place.analyte)
                self._journal.add(Step(precursor=precursor, peaks=peaks, transitions=transitions))
            return self._shown(place, notice)

    def undo(self, place: Place) -> Json:
        """Shows the precursor whose step was taken back."""
        with self._turn():
            if not self._journal.steps:
                return self._shown(place, "There is nothing to undo.")
            self._journal.add(Undo(undo=True))
            step = self._journal.undone[-1]
            if (analyte := self._targets.find(step.precursor)) not in (None, place.analyte):
                place = place.model_copy(update={"analyte": analyte, "run": None})
            return self._shown(place, f"Undid a decision on {step.precursor.name}.")

    @contextmanager
    def _turn(self) -> Iterator[None]:
        """One request at a time, on the study that the page was opened with."""
        with self._lock:
            if Archive.stamp_of(self.results) != self._stamp:
                remedy = "Press Finish, and start the review again. Your decisions are kept"
                raise InputError(self.results, "has been analysed anew, or moved", remedy)
            self._journal.refresh()
            yield

    def _shown(self, place: Place, notice: str = "") -> Json:
        analyte = self._chosen(place)
        return {
            "analyte": analyte,
            "list": self._listing.page(analyte, place.words, self._hidden(place), self._decided()),
            "precursor": view_of(self._case(analyte), place.run, place.whole),
            "notice": notice,
        }

    def _chosen(self, place: Place) -> int:
        if place.analyte is not None and place.analyte in self._listing:
            return place.analyte
        first = self._listing.first(place.words, self._hidden(place))
        return self._chosen(Place()) if first is None else first

    def _decided(self) -> set[int]:
        found = (self._targets.find(step.precursor) for step in self._journal.steps)
        return {analyte for analyte in found if analyte is not None}

    def _hidden(self, place: Place) -> set[int]:
        return self._decided() if place.undecided else set()

    def _case(self, analyte: int, history: History | None = None) -> Case:
        archive, part = self._archive, self._archive.part_of(analyte)
        return Case.of(
            archive.traces(analyte),
            self._part(part),
            analyte - archive.first_analytes[part],
            self._runs,
            history or self._targets.histories(self._journal).get(analyte, History()),
            archive.overlay,
            self._dropouts if archive.head["job"]["quantify"] else None,
        )
