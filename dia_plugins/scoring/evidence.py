"""From the scores of candidate peaks to the evidence for each precursor in each run.

A place that something outside the trace points to, another label or the other runs, is likelier to
be the peak than one that had to be searched for, and gets a bonus. Decoys get it too.
"""

from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Bools, Floats, Records
from dia_plugins.scoring.classifier import Scores
from dia_plugins.tables import EVIDENCE, table_of

_BONUS = 2.0  # in SDs of the decoys' scores; its size bears on the yield, not on the error rate


class Candidates(NamedTuple):
    """The candidate peaks of some analytes, and what the classifier made of them."""

    places: Records  # of CANDIDATE
    scores: Scores
    peak_count: int

    def evidence(self, peaks: Records | None = None) -> Records:
        """Of each peak's whole trace, and as much of it as the boundaries of `peaks` hold.

        That is never more, so no edit of the boundaries can improve a score.
        """
        places, scores, in_run = self.places, self._with_bonus(), self._in_run()
        agreement = np.where(places["is_guided"], 0, self.scores.agreement)
        searched = np.where(places["is_searched"], scores + _BONUS, np.nan)
        has_guide = np.bincount(places["peak"], places["is_guided"], self.peak_count) > 0

        def favoured(is_near: Bools) -> Floats:
            """Beside another label the place is known, and other runs only vouch for presence."""
            there = np.where(has_guide, in_run + _BONUS, self._best(searched, is_near))
            return np.fmax(in_run, there)

        columns = {
            "in_run": in_run,
            "in_study": self._best(scores + agreement, self._counts()),
            "at_expected": favoured(places["is_expected"]),
            "at_control": favoured(places["is_control"]),
        }
        columns |= {"held_in_run": in_run, "held_at_expected": columns["at_expected"]}
        if peaks is not None:
            own, apex_min = places["peak"], places["apex_min"]
            is_held = (apex_min >= peaks["start_min"][own]) & (apex_min <= peaks["end_min"][own])
            bonus = _BONUS * (places["is_expected"] | has_guide[own])
            for name, held in (("held_in_run", scores), ("held_at_expected", scores + bonus)):
                columns[name] = np.minimum(columns[name], self._best(held, is_held))
        # Rounded as in the tables, so that a threshold read from them gives the same counts
        rounded = {name: values.round(6) for name, values in columns.items()}
        return table_of(EVIDENCE, self.peak_count, **rounded)

    def best(self) -> tuple[Floats, Floats]:
        """(peak,) the evidence in its run, and the time of the candidate that gave it."""
        in_run = self._in_run()
        gave = self._with_bonus() == in_run[self.places["peak"]]
        return in_run, self._best(self.places["apex_min"], gave)

    def _in_run(self) -> Floats:
        return self._best(self._with_bonus(), self._counts())

    def _with_bonus(self) -> Floats:
        return self.scores.of_run + _BONUS * self.places["is_guided"]

    def _counts(self) -> Bools:
        is_chosen = np.bincount(self.scores.chosen, minlength=len(self.places)) > 0
        return is_chosen | self.places["is_guided"]

    def _best(self, values: Floats, counts: Bools) -> Floats:
        best = np.full(self.peak_count, np.nan)
        np.fmax.at(best, self.places["peak"][counts], values[counts])
        return best
