"""The reports by which SkyDIA looks into a document."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import pandas as pd

from skyline_tool.errors import InputError

_ENTITIES = "pwiz.Skyline.Model.Databinding.Entities."
_NOT_FOUND = "#COLUMN "


@dataclass(frozen=True)
class Report:
    name: str
    entity: str  # Transition, Precursor or Replicate
    columns: Mapping[str, str]  # our name: its path
    from_mz: float | None = None  # of the precursors that it holds
    below_mz: float | None = None

    @property
    def has_results(self) -> bool:
        return any(path.startswith("Results!*") for path in self.columns.values())

    def view(self) -> ElementTree.Element:
        source = _ENTITIES + self.entity
        view = ElementTree.Element("view", name=self.name, rowsource=source, uimode="proteomic")
        if self.has_results:
            view.set("sublist", "Results!*")
        for path in self.columns.values():
            ElementTree.SubElement(view, "column", name=path)
        column = "Mz" if self.entity == "Precursor" else "Precursor.Mz"
        for test, mz in ((">=", self.from_mz), ("<", self.below_mz)):
            if mz is not None:
                ElementTree.SubElement(view, "filter", column=column, opname=test, operand=str(mz))
        return view

    def read(self, path: Path) -> pd.DataFrame:
        """Text by our names, without the columns that Skyline does not have.

        Columns go by their place, since headers differ between peptides and molecules.
        """
        remedy = "Choose Tools > SkyDIA > Check Skyline, and import the files by hand meanwhile"
        table = read_text_table(path, remedy)
        if len(table.columns) != len(self.columns):
            cause = f"exported {len(table.columns)} of the {len(self.columns)} columns asked for"
            raise InputError("Skyline", cause, remedy, self.name)
        table.columns = pd.Index(self.columns)
        unknown = [name for name in self.columns if table[name].str.startswith(_NOT_FOUND).any()]
        return table.drop(columns=unknown).replace("#N/A", "")


def definitions_of(reports: Iterable[Report]) -> str:
    """The text of a .skyr file."""
    views = ElementTree.Element("views")
    views.extend(report.view() for report in reports)
    return ElementTree.tostring(views, "unicode")


def read_definitions(path: Path) -> dict[str, Report]:
    """A column's name is its path."""
    reports = {}
    for view in ElementTree.parse(path).getroot():
        name, paths = view.attrib["name"], [one.attrib["name"] for one in view.iter("column")]
        entity = view.attrib["rowsource"].removeprefix(_ENTITIES)
        reports[name] = Report(name, entity, dict(zip(paths, paths, strict=True)))
    return reports


def read_text_table(path: Path, remedy: str) -> pd.DataFrame:
    try:
        separator = "\t" if path.suffix == ".tsv" else ","
        return pd.read_csv(path, sep=separator, dtype=str, na_filter=False, encoding="utf-8-sig")
    except OSError as error:
        raise InputError(path, f"cannot be read ({error.strerror})", remedy) from None
    except ValueError as error:
        raise InputError(path, f"is damaged ({str(error).strip()})", remedy) from None
