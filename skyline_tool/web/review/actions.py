"""From a key or a drag in the page to the step that is saved."""

import math
from itertools import compress
from typing import Literal, NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict, NonNegativeInt

from dia_plugins.curation.decisions import are_same, has_led, shared_bounds, snapped
from dia_plugins.data.arrays import Bools, Floats
from dia_plugins.data.tables import Decision, Findings, Status
from skyline_tool.formats.decisions import Peak, Transition, Word
from skyline_tool.web.review.case import Case


class Action(BaseModel):
    """Runs, labels and transitions count along the precursor's own axes."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    kind: Literal["accept", "reject", "clear", "use", "exclude", "draw", "tick"]
    run: NonNegativeInt = 0
    all_runs: bool = False
    label: NonNegativeInt = 0
    transition: NonNegativeInt = 0
    bounds_min: tuple[float, float] = (0, 0)


class Outcome(NamedTuple):
    """With neither peaks nor transitions, nothing is saved, and the notice says why."""

    peaks: tuple[Peak, ...] = ()
    transitions: tuple[Transition, ...] = ()
    notice: str = ""


def carry_out(action: Action, case: Case) -> Outcome:
    place = action.run, action.label, action.transition
    if (np.array(place, object) >= case.traces.measured.shape).any():
        return Outcome(notice="This precursor has no such run, label or transition.")
    chosen = (np.arange(len(case.traces.runs)) == action.run) | action.all_runs
    ways = {"accept": _accept, "reject": _reject, "clear": _clear, "draw": _draw, "tick": _tick}
    return ways.get(action.kind, _mark)(action, case, chosen)


def _accept(action: Action, case: Case, chosen: Bools) -> Outcome:
    """For all runs, it leaves what has been decided otherwise."""
    decided, ions = case.decisions.runs["decision"], case.decisions.transitions["decision"]
    chosen = chosen & (
        decided == Decision.NONE if action.all_runs else decided != Decision.ACCEPTED
    )
    open_ions = (ions == Decision.NONE) & case.is_quantifiable & action.all_runs
    return Outcome(
        _peaks(case, chosen, "accepted", shared_bounds(case.proposed_min)),
        _transitions(case, open_ions, "accepted", case.flags),
    )


def _reject(action: Action, case: Case, chosen: Bools) -> Outcome:
    given = case.traces.quantitative
    peaks = _peaks(case, chosen & case.is_changed, "rejected", shared_bounds(case.given_min))
    ions = _transitions(case, (case.flags != given) & action.all_runs, "rejected", given)
    return Outcome(peaks, ions, "" if peaks or ions else "This is as the document had it.")


def _clear(action: Action, case: Case, chosen: Bools) -> Outcome:
    runs, ions = (
        own["decision"] != Decision.NONE
        for own in (case.decisions.runs, case.decisions.transitions)
    )
    nowhere = np.full((len(runs), 2), np.nan)
    peaks = _peaks(case, chosen & runs, "cleared", nowhere)
    cleared = _transitions(case, ions & action.all_runs, "cleared", case.flags)
    return Outcome(peaks, cleared, "" if peaks or cleared else "Nothing has been decided here.")


def _mark(action: Action, case: Case, chosen: Bools) -> Outcome:
    """In one run, the same key again takes the mark away."""
    mark, marks = float(action.kind == "use"), case.decisions.marked.copy()
    is_repeat = not action.all_runs and marks[action.run, action.label] == mark
    marks[chosen, action.label] = np.nan if is_repeat else mark
    chosen = chosen & np.isfinite(case.current_min[:, action.label, 0])
    bounds_min = shared_bounds(case.current_min)
    is_rejected = case.decisions.runs["decision"] == Decision.REJECTED
    peaks = _peaks(case, chosen & is_rejected, "rejected", bounds_min, marks)
    peaks += _peaks(case, chosen & ~is_rejected, "corrected", bounds_min, marks)
    return Outcome(peaks, notice="" if peaks else "There is no peak here to mark.")


def _draw(action: Action, case: Case, chosen: Bools) -> Outcome:
    if (case.proposed.peaks["status"] == Status.LABELS_APART).any():
        notice = "These labels elute apart, and an import would give them one pair of boundaries."
        return Outcome(notice=f"{notice} Set them in Skyline.")
    drawn = snapped(case.traces, np.tile(sorted(action.bounds_min), (len(chosen), 1)))
    if action.all_runs:
        drawn = case.spread(action.run, drawn[action.run])
    left = {
        "set by hand in Skyline, so only Skyline can move it": chosen & case.is_locked,
        "outside the chromatogram": chosen & ~case.is_locked & np.isnan(drawn[:, 0]),
    }
    notices = (
        f"Left in {own.sum():,} of the runs: {why}." for why, own in left.items() if own.any()
    )
    chosen = chosen & ~np.any(list(left.values()), 0)
    return Outcome(_peaks(case, chosen, "corrected", drawn), notice=" ".join(notices))


def _tick(action: Action, case: Case, chosen: Bools) -> Outcome:
    traces, number = case.traces, action.transition
    is_ticked = np.arange(len(case.flags)) == number
    flags, counts = case.flags ^ is_ticked, case.is_quantifiable
    if counts[number] and not (flags & counts).any():
        return Outcome(notice="One transition must stay. To drop a peak, mark it as not usable.")
    word: Word = "rejected" if flags[number] == traces.quantitative[number] else "corrected"
    if flags[number] == case.proposed.transitions["quantitative"][number]:
        word = "accepted"
    return Outcome(transitions=_transitions(case, is_ticked, word, flags))


def _peaks(
    case: Case, chosen: Bools, word: Word, bounds_min: Floats, marks: Floats | None = None
) -> tuple[Peak, ...]:
    def holds(findings: Findings) -> Bools:
        apex_min = case.apexes_min(findings)
        return (bounds_min[:, :1] <= apex_min) & (apex_min <= bounds_min[:, 1:])

    if marks is None:  # a mark is of one peak, and does not follow the boundaries to another
        marks = np.where(holds(case.current), case.decisions.marked, np.nan)
    is_new = ~are_same(bounds_min, shared_bounds(case.proposed_min))
    is_other = (is_new & ~holds(case.proposed).any(1)) | has_led(case.traces, case.decisions.runs)
    rows = zip(case.axes.runs, bounds_min.round(6).tolist(), marks.tolist(), is_other, strict=True)
    return tuple(
        Peak(
            replicate=replicate,
            file=file,
            sample=sample,
            twin=twin,
            decision=word,
            bounds_min=None if math.isnan(ends[0]) else ends,
            usable={n: bool(m) for n, m in zip(case.axes.labels, own, strict=True) if m >= 0},
            is_other_peak=bool(other) and word == "corrected",
        )
        for (replicate, file, sample, twin), ends, own, other in compress(rows, chosen)
    )


def _transitions(case: Case, chosen: Bools, word: Word, flags: Bools) -> tuple[Transition, ...]:
    return tuple(
        Transition(ion=ion, charge=charge, twin=twin, decision=word, quantitative=bool(flag))
        for (ion, charge, twin), flag, is_chosen in zip(case.axes.ions, flags, chosen, strict=True)
        if is_chosen
    )
