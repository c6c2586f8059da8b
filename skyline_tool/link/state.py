"""What a document holds, as Skyline exports it, and which of it our import files speak of."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PureWindowsPath
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from dia_plugins.arrays import Bools
from skyline_tool.errors import InputError
from skyline_tool.link.documents import OpenDocument, SavedDocument
from skyline_tool.reading import sequences

_RESULT, _FILE = "Results!*.Value", "Results!*.Value.PeptideResult.ResultFile"
# Invariant header: path
_TRANSITION_COLUMNS = {"TransitionLocator": "Locator", "Quantitative": "Quantitative"}
_RESULT_COLUMNS = {
    "PrecursorResultLocator": f"{_RESULT}.Locator",
    "PeptideModifiedSequence": "Peptide.ModifiedSequence",
    "MoleculeName": "Peptide.MoleculeName",
    "PrecursorCharge": "Charge",
    "PrecursorAdduct": "Adduct",
    "IsDecoy": "IsDecoy",
    "ReplicateName": f"{_FILE}.Replicate.Name",
    "FileName": f"{_FILE}.FileName",
    "FilePath": f"{_FILE}.FilePath",
    "SampleName": f"{_FILE}.SampleName",
    **{name: f"{_RESULT}.{name}" for name in ("MinStartTime", "MaxEndTime", "UserSetTotal")},
}
_RUN = ["ReplicateName", "FileName", "FilePath", "SampleName"]
TIMES = ["MinStartTime", "MaxEndTime"]


@dataclass
class State:
    """Tables of text; what is missing is empty."""

    transitions: pd.DataFrame  # by locator
    results: pd.DataFrame  # by locator

    @cached_property
    def runs(self) -> pd.DataFrame:
        return self.results[_RUN].drop_duplicates(ignore_index=True)

    def has_run(self, replicate: str, file: str) -> bool:
        """A replicate can be renamed, so its file counts, where the results know it."""
        return file_stem(file) in self._stems if file else replicate in self._replicates

    def peaks_of(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The precursor results that a boundary file would change, each with its `row`."""
        results = self.results.reset_index(drop=True)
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
        results = results.assign(
            run=results.groupby(_RUN, sort=False).ngroup(), decoy=results.IsDecoy == "True"
        )
        keys = [key for key in wanted.columns if key != "row"]
        return wanted.merge(results[[*keys, *TIMES, "UserSetTotal"]], on=keys)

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


def export_state(
    document: OpenDocument | SavedDocument,
    scratch: Path,
    transition_annotations: Iterable[str] = (),
    result_annotations: Iterable[str] = (),
) -> State:
    reports = {
        "SkyDIA_CheckTransitions": _TRANSITION_COLUMNS
        | {name: f'"annotation_{name}"' for name in transition_annotations},
        "SkyDIA_CheckResults": _RESULT_COLUMNS
        | {name: f'{_RESULT}."annotation_{name}"' for name in result_annotations},
    }
    files = {name: scratch / f"{name}.csv" for name in reports}
    for file in files.values():
        file.unlink(missing_ok=True)  # an earlier export must not pass for this one
    _write_definitions(reports, scratch / "SkyDIA_Check.skyr")
    document.export(scratch / "SkyDIA_Check.skyr", files)
    return State(*(_read_export(files[name], list(reports[name])) for name in reports))


def read_text_table(path: Path, remedy: str) -> pd.DataFrame:
    try:
        separator = "\t" if path.suffix == ".tsv" else ","
        return pd.read_csv(path, sep=separator, dtype=str, na_filter=False, encoding="utf-8-sig")
    except OSError as error:
        raise InputError(path, f"cannot be read ({error.strerror})", remedy) from None
    except ValueError as error:
        raise InputError(path, f"is damaged ({str(error).strip()})", remedy) from None


def file_path(path: str) -> str:
    """Without the sample or the reading options that Skyline may write after it."""
    return re.split(r"\||\?\w+=", path)[0]


def file_stem(path: str) -> str:
    return PureWindowsPath(file_path(path)).stem.casefold()


def _write_definitions(reports: Mapping[str, Mapping[str, str]], path: Path) -> None:
    views = ElementTree.Element("views")
    for name, columns in reports.items():
        has_results = "PrecursorResultLocator" in columns
        entity = "Precursor" if has_results else "Transition"
        source = f"pwiz.Skyline.Model.Databinding.Entities.{entity}"
        view = ElementTree.SubElement(
            views, "view", name=name, rowsource=source, uimode="proteomic"
        )
        if has_results:
            view.set("sublist", "Results!*")
        for column in columns.values():
            ElementTree.SubElement(view, "column", name=column)
    ElementTree.ElementTree(views).write(path, "utf-8", xml_declaration=True)


def _read_export(path: Path, headers: list[str]) -> pd.DataFrame:
    """Indexed by the first column, the locator."""
    remedy = "Update Skyline, or import the files by hand"
    table = read_text_table(path, remedy).reindex(columns=headers, fill_value="")
    for name in headers:
        is_blank: Bools = table[name].str.match("#N/A$|#COLUMN ").to_numpy(bool)
        table[name] = table[name].mask(is_blank, "")
    table = table[table[headers[0]] != ""]
    return table.drop_duplicates(headers[0]).set_index(headers[0])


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
