"""From the scores of candidate peaks to the evidence for each precursor in each run.

A place that something outside the trace points to, another label or the other runs, is likelier to
be the peak than one that had to be searched for, and gets a bonus. Decoys get it too.
"""

from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints, Records
from dia_plugins.scoring.classify import Classification

_BONUS = 2.0  # in SDs of the decoys' scores; its size bears on the yield, not on the error rate


class Evidence(NamedTuple):
    """(peak,) scores; NaN where a peak has no candidate that counts."""

    in_run: Floats  # from this run alone
    in_study: Floats  # with the agreement of the other runs
    at_expected: Floats  # `in_run`, or the bonus at the time that the other runs show
    at_control: Floats  # the same at a time that has nothing to do with the trace

    def take(self, rows: Ints) -> "Evidence":
        return Evidence(*(scores[rows] for scores in self))


class Candidates(NamedTuple):
    """The candidate peaks of a study, and what the classifier made of them."""

    places: Records  # of CANDIDATE
    result: Classification
    peak_count: int

    def evidence(self) -> Evidence:
        """Of each peak's whole trace, wherever its boundaries are."""
        scores, guided = self._scores(), self.places["is_guided"]
        counts = guided | self._is_chosen()
        in_run = self._best(scores, counts)
        in_study = self._best(scores + np.where(guided, 0, self.result.agreement), counts)
        searched = np.where(self.places["is_searched"], scores + _BONUS, np.nan)
        marked = (self._best(searched, self.places[one]) for one in ("is_expected", "is_control"))
        # Beside another label the place is known, so the other runs only vouch for presence.
        favoured = (np.where(self._has_guide(), in_run + _BONUS, one) for one in marked)
        return Evidence(in_run, in_study, *(np.fmax(in_run, one) for one in favoured))

    def inside(self, peaks: Records, whole: Evidence) -> Evidence:
        """What the boundaries hold of that evidence: never more, so no edit can improve a score."""
        own = self.places["peak"]
        apex_min, scores = self.places["apex_min"], self._scores()
        held = (apex_min >= peaks["start_min"][own]) & (apex_min <= peaks["end_min"][own])
        bonus = _BONUS * (self.places["is_expected"] | self._has_guide()[own])
        return whole._replace(
            in_run=np.minimum(whole.in_run, self._best(scores, held)),
            at_expected=np.minimum(whole.at_expected, self._best(scores + bonus, held)),
        )

    def best_apexes_min(self, whole: Evidence) -> Floats:
        """(peak,) the time of the candidate that gave the evidence in its run."""
        gave = self._scores() == whole.in_run[self.places["peak"]]
        return self._best(self.places["apex_min"], gave)

    def borrows(self) -> Bools:
        """(peak,)"""
        borrowers = self.places["peak"][self.result.chosen[self.result.borrows]]
        return np.bincount(borrowers, minlength=self.peak_count) > 0

    def _scores(self) -> Floats:
        scores = self.result.scores + _BONUS * self.places["is_guided"]
        return np.where(self.borrows()[self.places["peak"]], np.nan, scores)

    def _has_guide(self) -> Bools:
        return np.bincount(self.places["peak"], self.places["is_guided"], self.peak_count) > 0

    def _is_chosen(self) -> Bools:
        return np.bincount(self.result.chosen, minlength=len(self.places)) > 0

    def _best(self, values: Floats, counts: Bools) -> Floats:
        best = np.full(self.peak_count, np.nan)
        np.fmax.at(best, self.places["peak"][counts], values[counts])
        return best
