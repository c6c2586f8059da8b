"""What a document holds, as Skyline exports it, and which of it our import files speak of."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from dia_plugins.chemistry import sequences
from skyline_tool.errors import InputError
from skyline_tool.exports.annotations import DEFINITIONS, saved_definitions
from skyline_tool.formats.paths import file_stem
from skyline_tool.link.documents import PRECURSORS, Document, SavedDocument, mz_edges
from skyline_tool.link.reports import Report

TIMES = ["MinStartTime", "MaxEndTime"]
SCORES = ["DetectionQValue", "DetectionZScore"]
_RESULT, _FILE = "Results!*.Value", "Results!*.Value.PeptideResult.ResultFile"
_TRANSITION_COLUMNS = {
    "locator": "Locator",
    "precursor": "Precursor.Locator",
    "Quantitative": "Quantitative",
}
_RESULT_COLUMNS = {
    "locator": f"{_RESULT}.Locator",
    "precursor": "Locator",
    "PeptideModifiedSequence": "Peptide.ModifiedSequence",
    "MoleculeName": "Peptide.MoleculeName",
    "Molecule": "Peptide",
    "PrecursorCharge": "Charge",
    "PrecursorAdduct": "Adduct",
    "IsDecoy": "IsDecoy",
    "ReplicateName": f"{_FILE}.Replicate.Name",
    **{name: f"{_FILE}.{name}" for name in ("FileName", "FilePath", "SampleName")},
    **{name: f"{_RESULT}.{name}" for name in (*TIMES, *SCORES, "UserSetTotal", "OptStep")},
    "ResultFile": _FILE,  # its path, in the versions that have no FilePath
}
_OPTIONAL = {*DEFINITIONS, "FilePath"}
_RUN = ["ReplicateName", "FileName", "FilePath", "SampleName"]


@dataclass
class State:
    """Tables of text, by locator; what is missing is empty."""

    transitions: pd.DataFrame
    results: pd.DataFrame
    # The SCORES in `results` may include imported ones, which Skyline shows only once reopened.
    shown_scores: pd.DataFrame
    is_reopened: bool
    has_trials: bool  # of a collision energy, say: they share their locator with the central step

    @property
    def annotations(self) -> set[str]:
        """Those of SkyDIA's that the document defines."""
        return DEFINITIONS.keys() & {*self.transitions.columns, *self.results.columns}

    @cached_property
    def runs(self) -> pd.DataFrame:
        return self.results[_RUN].drop_duplicates(ignore_index=True)

    def has_run(self, replicate: str, file: str) -> bool:
        """A replicate can be renamed, so its file counts, where the results know it."""
        return file_stem(file) in self._stems if file else replicate in self._replicates

    def peaks_of(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The precursor results that a boundary file would change, each with its `row`."""
        results = self._addressed
        is_molecules = "MoleculeName" in rows
        name = "MoleculeName" if is_molecules else "PeptideModifiedSequence"
        wanted = pd.DataFrame(
            {
                "row": np.arange(len(rows)),
                name: rows[name] if is_molecules else _respelled(rows[name], results[name]),
                "run": self._run_numbers(rows),
                "decoy": rows.PrecursorIsDecoy == "1",
                **{key: rows[key] for key in ("PrecursorCharge", "PrecursorAdduct") if key in rows},
            }
        )
        keys = [key for key in wanted.columns if key != "row"]
        return wanted.merge(results[[*keys, "locator", *TIMES, *SCORES, "UserSetTotal"]], on=keys)

    @cached_property
    def _addressed(self) -> pd.DataFrame:
        results = self.results.reset_index()
        run = results.groupby(_RUN, sort=False).ngroup()
        return results.assign(run=run, decoy=results.IsDecoy == "True")

    @cached_property
    def _stems(self) -> set[str]:
        return set(map(file_stem, self.runs.FileName))

    @cached_property
    def _replicates(self) -> set[str]:
        return set(self.runs.ReplicateName)

    def _run_numbers(self, rows: pd.DataFrame) -> list[int]:
        """Skyline takes the full path, or else the first file of that name."""
        known: dict[tuple[str, str, str], int] = {}
        for number, run in enumerate(self.runs.itertuples(index=False, name=None)):
            replicate, file, path, sample = run
            for one in (sample, ""):
                for kind, name in (("run", replicate), ("path", path), ("stem", file_stem(file))):
                    known.setdefault((kind, name, one), number)

        def number_of(name: str, sample: str) -> int:
            if "FileName" not in rows:
                return known.get(("run", name, sample), -1)
            by_name = known.get(("stem", file_stem(name), sample), -1)
            return known.get(("path", name, sample), by_name)

        names = rows["FileName" if "FileName" in rows else "ReplicateName"].tolist()
        samples = rows.SampleName.tolist() if "SampleName" in rows else [""] * len(rows)
        pairs = list(zip(names, samples, strict=True))
        numbers = {pair: number_of(*pair) for pair in set(pairs)}
        return [numbers[pair] for pair in pairs]


def export_state(document: Document, annotations: Collection[str] | None = None) -> State:
    """With those of `annotations` that the document has. None asks for all of SkyDIA's."""
    reports = _reports(_likely_annotations(document) if annotations is None else annotations)
    transitions, results = map(_checked, reports, document.tables(*reports))
    is_trial = ~results.OptStep.isin(("", "0"))
    transitions, results = _by_locator(transitions), _by_locator(results[~is_trial])
    results["FilePath"] = results.get("FilePath", results.ResultFile)
    results["MoleculeName"] = results.MoleculeName.mask(
        results.MoleculeName == "", results.Molecule
    )
    # Skyline leaves out a start time of 0.
    results.loc[(results.MinStartTime == "") & (results.MaxEndTime != ""), "MinStartTime"] = "0"
    results[SCORES] = results[SCORES].replace("NaN", "")
    is_reopened = isinstance(document, SavedDocument)
    return State(transitions, results, results[SCORES].copy(), is_reopened, bool(is_trial.any()))


def _reports(annotations: Collection[str]) -> tuple[Report, Report]:
    def columns(target: str, parent: str) -> dict[str, str]:
        own = (name for name in sorted(annotations) if DEFINITIONS[name][0] == target)
        return {name: f'{parent}"annotation_{name}"' for name in own}

    of_results = _RESULT_COLUMNS | columns("precursor_result", f"{_RESULT}.")
    return (
        Report(
            "SkyDIA_CheckTransitions", "Transition", _TRANSITION_COLUMNS | columns("transition", "")
        ),
        Report("SkyDIA_CheckResults", "Precursor", of_results),
    )


def _likely_annotations(document: Document) -> Collection[str]:
    """One that is not defined fills every row with a long complaint, so ask a few rows first."""
    if isinstance(document, SavedDocument):
        saved = saved_definitions(document.path)
        return saved.counts if saved else DEFINITIONS
    edges = mz_edges(document.tables(PRECURSORS)[0], 1)
    reports = (replace(one, below_mz=min(edges, default=None)) for one in _reports(DEFINITIONS))
    return DEFINITIONS.keys() & {name for table in document.tables(*reports) for name in table}


def _checked(report: Report, table: pd.DataFrame) -> pd.DataFrame:
    for name, path in report.columns.items():
        if name not in table and name not in _OPTIONAL:
            remedy = "Update Skyline, or import the files by hand"
            raise InputError("Skyline", f"has no report column {path}", remedy)
    return table


def _by_locator(table: pd.DataFrame) -> pd.DataFrame:
    return table[table.locator != ""].drop_duplicates("locator").set_index("locator")


def _respelled(names: "pd.Series[str]", known: "pd.Series[str]") -> "pd.Series[str]":
    """Sequences in the document's own notation, as Skyline's modification matcher finds them."""
    own = set(known.unique())
    spelling = {name: name for name in names.unique()}
    form: Callable[[str], object]
    for form in (sequences.plain_form, _modified_places):
        if foreign := [name for name, found in spelling.items() if found not in own]:
            forms = {form(name): name for name in sorted(own)}
            spelling |= {name: forms.get(form(name), name) for name in foreign}
    return names.map(spelling)


def _modified_places(sequence: str) -> tuple[tuple[str, bool], ...]:
    """For modifications whose names we cannot turn into masses."""
    return tuple((letter, bool(mods)) for letter, mods in sequences.residues(sequence))
