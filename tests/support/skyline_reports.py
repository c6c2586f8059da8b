"""The stand-in's reports: a view's paths are followed through Skyline's entities, one by one."""

import csv
import io
import operator
import re
from xml.etree import ElementTree

# A property leads to another entity, or is a column with this invariant header.
LINKS = {
    "Transition": {"Precursor": "Precursor", "Results!*": "TransitionResults"},
    "Precursor": {"Peptide": "Peptide", "Results!*": "PrecursorResults"},
    "Peptide": {"Protein": "Protein"},
    "TransitionResults": {"Value": "TransitionResult"},
    "PrecursorResults": {"Value": "PrecursorResult"},
    "TransitionResult": {"PrecursorResult": "PrecursorResult", "Chromatogram": "Chromatogram"},
    "Chromatogram": {"InterpolatedData": "Data"},
    "PrecursorResult": {"PeptideResult": "PeptideResult"},
    "PeptideResult": {"ResultFile": "ResultFile"},
    "ResultFile": {"Replicate": "Replicate"},
}


def _columns(plain, prefix="", prefixed=""):
    return {name: name for name in plain.split()} | {n: prefix + n for n in prefixed.split()}


COLUMNS = {
    "Protein": _columns("", "Protein", "Name Gene"),
    "Peptide": _columns(
        "MoleculeName StandardType PredictedRetentionTime RetentionTimeCalculatorScore "
        "ExplicitRetentionTime ExplicitRetentionTimeWindow",
        "Peptide",
        "ModifiedSequence",
    ),
    "Precursor": _columns(
        "Peptide ModifiedSequence IsotopeLabelType IsDecoy SpectrumFilter",
        "Precursor",
        "Charge Mz Adduct Locator",
    ),
    "Transition": _columns(
        "FragmentIon ProductCharge ProductMz LibraryIntensity Quantitative", "Transition", "Locator"
    ),
    "TransitionResult": _columns("Area OptStep"),
    "PeptideResult": _columns("ResultFile"),
    "Data": _columns("", "Interpolated", "Times Intensities MassErrors"),
    "PrecursorResult": _columns(
        "MinStartTime MaxEndTime UserSetTotal DetectionQValue DetectionZScore TotalAreaFragment "
        "TotalAreaMs1 BestRetentionTime CountTruncated OptStep",
        "PrecursorResult",
        "Locator",
    ),
    "ResultFile": _columns("FileName FilePath SampleName AcquiredTime"),
    "Replicate": _columns(
        "SampleType AnalyteConcentration SampleDilutionFactor BatchName", "Replicate", "Name"
    ),
}
TARGETS = {"Transition": "transition", "PrecursorResult": "precursor_result"}
# What makes a row, for a row source with and without its results
ROW_KEYS = {
    ("Transition", None): ["TransitionLocator"],
    ("Transition", "Results!*"): ["TransitionLocator", "PrecursorResultLocator"],
    ("Precursor", None): ["PrecursorLocator"],
    ("Precursor", "Results!*"): ["PrecursorResultLocator"],
    ("Replicate", None): ["ReplicateName"],
}
TESTS = {">=": operator.ge, "<": operator.lt}


def export(document, view):
    """The text of an invariant report."""
    if isinstance(view, str):
        (view,) = ElementTree.fromstring(view.encode())
    source = view.get("rowsource").removeprefix("pwiz.Skyline.Model.Databinding.Entities.")
    key_of = operator.itemgetter(*ROW_KEYS[source, view.get("sublist")])
    rows = list({key_of(row): row for row in document.rows}.values())
    if view.get("sublist"):
        rows = [row | {"OptStep": step} for row in rows for step in document.steps]
    for test in view.iterfind("filter"):
        _, cell = _column(document, source, test.get("column"))
        compare, operand = TESTS[test.get("opname")], float(test.get("operand"))
        rows = [row for row in rows if compare(float(cell(row)), operand)]
    columns = [_column(document, source, one.get("name")) for one in view.iterfind("column")]
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(header for header, _ in columns)
    writer.writerows([cell(row) for _, cell in columns] for row in rows)
    return text.getvalue()


def _column(document, entity, path):
    """Its header, and a function from a row to its cell."""
    *steps, last = re.findall(r'"[^"]+"|[^.]+', path)
    for step in steps:
        entity = LINKS.get(entity, {}).get(step)
    if (header := COLUMNS.get(entity, {}).get(last)) and header not in document.lacks:
        return header, lambda row: document.cell(row, header)
    name = last.strip('"').removeprefix("annotation_")
    is_defined = name in document.definitions and last.startswith('"annotation_')
    if is_defined and document.definitions[name][0] == TARGETS.get(entity):
        return name, lambda row: document.annotation_cell(row[f"{entity}Locator"], name)
    return path, lambda row: f"#COLUMN {path} NOT FOUND#"
