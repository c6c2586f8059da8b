"""The reports by which SkyDIA looks into a document."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import pyarrow as pa
import pyarrow.compute as pc

from skyline_tool.errors import InputError
from skyline_tool.formats.skyline.blocks import ReportFile
from skyline_tool.skyline import text_rows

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

    def blocks(self, path: Path) -> Iterator[pa.Table]:
        """Text by our names, without the columns that Skyline does not have.

        Columns go by their place, since headers differ between peptides and molecules.
        """
        remedy = "Choose Tools > SkyDIA > Check Skyline, and import the files by hand meanwhile"
        known: list[str] = []
        for rows in text_blocks(path, remedy, [*self.columns]):
            known = known or [name for name in self.columns if _is_found(rows[name])]
            yield pa.table(
                {n: text_rows.emptied(rows[n], text_rows.is_one_of(rows[n], "#N/A")) for n in known}
            )

    def read(self, path: Path) -> pa.Table:
        return pa.concat_tables(self.blocks(path))


def definitions_of(reports: Iterable[Report]) -> str:
    """The text of a .skyr file."""
    views = ElementTree.Element("views")
    views.extend(report.view() for report in reports)
    return ElementTree.tostring(views, "unicode")


def read_definitions(path: Path) -> dict[str, Report]:
    """A column's name is its path, but a chromatogram's lists have the readers' names."""
    reports = {}
    for view in ElementTree.parse(path).getroot():
        name, paths = view.attrib["name"], [one.attrib["name"] for one in view.iter("column")]
        columns = {one.rpartition("InterpolatedData.")[2]: one for one in paths}
        reports[name] = Report(name, view.attrib["rowsource"].removeprefix(_ENTITIES), columns)
    return reports


def text_blocks(path: Path, remedy: str, names: Sequence[str] = ()) -> Iterator[pa.Table]:
    """All columns, by their headers or else by `names`. A file with no rows is one empty block."""
    columns: dict[str, int] = {}

    def match(_: Path, headers: Sequence[str]) -> dict[str, int]:
        if names and len(headers) != len(names):
            cause = f"has {len(headers)} of the {len(names)} columns that Skyline was asked for"
            raise InputError(path, cause, remedy)
        columns.update({name: place for place, name in enumerate(names or headers)})
        return columns

    row_count = 0
    try:
        for _, rows in ReportFile(path, match).tables():
            row_count += len(rows)
            yield rows
    except InputError as error:
        raise InputError(path, error.cause, remedy, error.place) from None
    if not row_count:
        yield pa.schema(dict.fromkeys(columns, pa.string())).empty_table()


def _is_found(column: pa.Array) -> bool:
    return not pc.any(pc.starts_with(column, _NOT_FOUND)).as_py()
