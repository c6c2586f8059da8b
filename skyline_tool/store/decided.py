"""From the names in the analyst's decisions to the numbers of a study, and back."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dia_plugins.chemistry import sequences
from dia_plugins.curation.decisions import Decisions
from dia_plugins.data.tables import Decision
from dia_plugins.data.traces import Traces
from skyline_tool.formats.decisions import IonKey, Journal, Precursor, RunKey, Step, Word

DECISION_OF: dict[Word, Decision] = {
    "accepted": Decision.ACCEPTED,
    "rejected": Decision.REJECTED,
    "corrected": Decision.CORRECTED,
    "cleared": Decision.NONE,
}
_CHANGES = "rejected", "corrected"
_SAME_MZ = 0.006  # reports may be rounded
_OF_PRECURSOR = (
    "PeptideModifiedSequence",
    "PrecursorCharge",
    "PrecursorAdduct",
    "Form",
    "PrecursorMz",
)


@dataclass
class History:
    """Of one analyte."""

    steps: list[Step] = field(default_factory=list)
    undone: list[Step] = field(default_factory=list)


class TargetsByName:
    """The target analytes of a study, by name."""

    def __init__(self, transitions: pd.DataFrame):
        """Or any table with a row for each analyte, its first label first."""
        rows = transitions[~transitions.IsDecoy].sort_values(["analyte", "label"], kind="stable")
        self._rows = rows.drop_duplicates("analyte").set_index("analyte")[list(_OF_PRECURSOR)]
        self._by_letters = defaultdict[str, list[int]](list)
        for analyte, name in self._rows.PeptideModifiedSequence.items():
            self._by_letters[sequences.bare(name)].append(analyte)  # type: ignore[arg-type]
        self._found: dict[Precursor, int | None] = {}

    def precursor(self, analyte: int) -> Precursor:
        name, charge, adduct, form, mz = map(
            _plain, (self._rows.at[analyte, name] for name in _OF_PRECURSOR)
        )
        return Precursor(name=name, charge=charge, adduct=adduct, form=form, mz=mz)

    def find(self, precursor: Precursor) -> int | None:
        """None unless exactly one fits. Inputs differ in how they write modifications."""
        if precursor not in self._found:
            near = self._by_letters.get(sequences.bare(precursor.name), ())
            named = {analyte: self.precursor(analyte) for analyte in near}
            fits = [n for n, own in named.items() if own == precursor]
            fits = fits or [n for n, own in named.items() if _are_alike(own, precursor)]
            self._found[precursor] = fits[0] if len(fits) == 1 else None
        return self._found[precursor]

    def histories(self, journal: Journal) -> dict[int | None, History]:
        """By analyte. Under None are the steps whose precursor the study lacks."""
        found = defaultdict[int | None, History](History)
        for step in journal.steps:
            found[self.find(step.precursor)].steps.append(step)
        for step in journal.undone:
            found[self.find(step.precursor)].undone.append(step)
        return dict(found)


def _are_alike(one: Precursor, other: Precursor) -> bool:
    if (one.charge, one.adduct, one.form) != (other.charge, other.adduct, other.form):
        return False
    if one.mz and other.mz and abs(one.mz - other.mz) > _SAME_MZ:
        return False
    if one.name == other.name:
        return True
    names = one.name, other.name
    return all(map(sequences.is_valid, names)) and len(set(map(sequences.plain_form, names))) == 1


def run_keys(runs: pd.DataFrame) -> list[RunKey]:
    """By run number."""
    names = ["ReplicateName", "FileName", "SampleName"]
    keys = runs[names].assign(twin=runs.groupby(names).cumcount())
    return list(keys.itertuples(index=False, name=None))


class Axes(NamedTuple):
    """The names along the axes of one analyte's Traces."""

    runs: list[RunKey]
    labels: list[str]
    ions: list[IonKey]

    @classmethod
    def of(cls, traces: Traces, rows: pd.DataFrame, runs: list[RunKey]) -> "Axes":
        """`rows` are its transitions, and `runs` those of the study."""
        labels = rows.drop_duplicates("label").sort_values("label")
        names = (labels.IsotopeLabelType + " " + labels.SpectrumFilter).str.strip().tolist()
        ions = rows.drop_duplicates("transition").sort_values("transition")
        pairs = list(zip(ions.FragmentIon, map(_plain, ions.ProductCharge.tolist()), strict=True))
        return cls(
            [runs[number] for number in traces.runs.tolist()],
            [name + f" {twin + 1}" * bool(twin) for name, twin in _with_twins(names)],
            [(ion, charge, twin) for (ion, charge), twin in _with_twins(pairs)],
        )


def _with_twins(names: list[Any]) -> Iterator[tuple[Any, int]]:
    return ((name, names[:n].count(name)) for n, name in enumerate(names))


class Resolved(NamedTuple):
    decisions: Decisions
    lost: int  # decisions on runs, labels and transitions that have no such chromatogram here


def resolve(history: History, traces: Traces, axes: Axes) -> Resolved:
    """The last word on each peak and transition holds."""
    found, lost, every = Decisions.none(traces), 0, [*history.undone, *history.steps]
    changed = {one.key for step in every for one in step.entries if one.decision in _CHANGES}
    found.runs["was_changed"] = [key in changed for key in axes.runs]
    found.transitions["was_changed"] = [key in changed for key in axes.ions]

    run_at = {key: n for n, key in enumerate(axes.runs)}
    for key, peak in {one.key: one for step in history.steps for one in step.peaks}.items():
        if (run := run_at.get(key)) is None or not _is_within(traces, run, peak.bounds_min):
            lost += peak.decision != "cleared"
            continue
        row = found.runs[run]
        row["decision"], row["bounds_min"] = DECISION_OF[peak.decision], peak.bounds_min or np.nan
        row["is_other_peak"] = peak.is_other_peak
        found.marked[run] = [peak.usable.get(name, np.nan) for name in axes.labels]
        lost += len(peak.usable.keys() - axes.labels)
    for name, ion in {one.key: one for step in history.steps for one in step.transitions}.items():
        if name in axes.ions:
            row = found.transitions[axes.ions.index(name)]
            row["decision"], row["quantitative"] = DECISION_OF[ion.decision], ion.quantitative
        else:
            lost += ion.decision != "cleared"
    return Resolved(found, lost)


def _is_within(traces: Traces, run: int, bounds_min: tuple[float, float] | None) -> bool:
    """A new import or search may have extracted another stretch of time."""
    first_min = traces.first_min[run]
    last_min = first_min + (traces.points[run] - 1) * traces.step_min[run]
    return not bounds_min or bool(bounds_min[0] <= last_min and bounds_min[1] >= first_min)


def _plain(cell: Any) -> Any:
    if isinstance(cell, np.generic):
        cell = cell.item()
    return None if pd.isna(cell) else cell
