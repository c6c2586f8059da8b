"""A strict stand-in for Skyline's importers and SkylineCmd's batch files.

It follows Skyline's rules, the harmful ones too: times are tried in the user's locale first, the
unit is guessed, and the first file that matches wins. Where Skyline skips a row in silence, this
raises, since such a row is always our mistake.
"""

import copy
import csv
import re
from dataclasses import dataclass, field
from pathlib import Path, PureWindowsPath

import pandas as pd

ARGUMENT = re.compile(r'--([a-z-]+)=("[^"]*"|[^\s"]+)(?:\s+|$)')
NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
TARGETS = {"Transition": "transition", "PrecursorResult": "precursor_result"}
SCORES = {"DetectionQValue": "QValue", "DetectionZScore": "Score"}  # header: reserved annotation


class Refused(Exception):
    pass


@dataclass
class Document:
    files: list  # (path, sample)
    max_time_min: float
    quantitative: dict  # transition locator: flag
    peaks: dict  # result locator: (start, end) or None
    results: (
        dict  # (sequence, charge, is decoy, file): the result locators of all labels and copies
    )
    german: bool = False
    definitions: dict = field(default_factory=dict)
    annotations: dict = field(default_factory=dict)  # (locator, name): value
    detection: dict = field(default_factory=dict)  # (locator, "QValue" or "Score"): number

    @classmethod
    def from_report(cls, report, german=False):
        document = cls([], 0.0, {}, {}, {}, german)
        for row in report.itertuples():
            path, _, sample = row.FilePath.partition("|")
            file = path, sample.partition("|")[0] or getattr(row, "SampleName", "") or None
            if file not in document.files:
                document.files.append(file)
            last = float(row.InterpolatedTimes.rpartition(",")[2] or 0)
            document.max_time_min = max(document.max_time_min, last)
            document.quantitative.setdefault(row.TransitionLocator, bool(row.Quantitative))
            peak = None if pd.isna(row.MinStartTime) else (row.MinStartTime, row.MaxEndTime)
            document.peaks[row.PrecursorResultLocator] = peak
            charge = getattr(row, "PrecursorCharge", None)
            key = row.PeptideModifiedSequence, charge, row.IsDecoy, file
            document.results.setdefault(key, set()).add(row.PrecursorResultLocator)
        return document

    def import_boundaries(self, path):
        lines = Path(path).read_text("utf-8").splitlines()
        required = {"PeptideModifiedSequence", "FileName", "MinStartTime", "MaxEndTime"}
        separators = ";" if self.german else ",", "\t", " "
        separator = next((s for s in separators if required <= set(lines[0].split(s))), None)
        if separator is None:
            raise Refused("the required headers were not found")
        rows = _rows(lines, separator)
        times = [[self._time(row[name]) for name in ("MinStartTime", "MaxEndTime")] for row in rows]
        starts = [start for start, _ in times if start is not None][:50]
        unit = 60 if starts and max(starts) >= self.max_time_min else 1
        charges = {key[1] for key in self.results}
        for row, (start, end) in zip(rows, times, strict=True):
            if (start is None) != (end is None) or (start is not None and not start < end):
                raise Refused(f"bad boundaries: {row}")
            decoy = {"0": False, "1": True, "false": False, "true": True}[
                row.get("PrecursorIsDecoy", "0").lower()
            ]
            file = self._file(row["FileName"], row.get("SampleName"))
            # Without the column, every charge is changed.
            wanted = [int(row["PrecursorCharge"])] if "PrecursorCharge" in row else charges
            keys = [(row["PeptideModifiedSequence"], charge, decoy, file) for charge in wanted]
            locators = [locator for key in keys for locator in self.results.get(key, ())]
            if not locators:
                raise Refused(f"Skyline would skip this row: {row}")
            for locator in locators:
                self.peaks[locator] = None if start is None else (start / unit, end / unit)
                self._store_scores(locator, row)

    def _store_scores(self, locator, row):
        """Skyline reads them in a locale that is not known, so they must be the same in all."""
        for header in SCORES.keys() & row.keys():
            if not row[header]:
                self.detection.pop((locator, SCORES[header]), None)
            elif "." in row[header] or not NUMBER.fullmatch(row[header]):
                raise Refused(f"{row[header]!r} could be misread as {header}")
            else:
                self.detection[locator, SCORES[header]] = float(row[header])

    def _time(self, text):
        if text == "#N/A":
            return None
        local = text.replace(".", "").replace(",", ".") if self.german else text.replace(",", "")
        for attempt in (local, text):
            if NUMBER.fullmatch(attempt):
                return float(attempt)
        raise Refused(f"{text!r} is not a time")

    def _file(self, name, sample):
        path, _, rest = name.partition("|")
        sample = rest.partition("|")[0] or None if sample is None else sample
        if (path, sample) in self.files:
            return path, sample
        wanted = PureWindowsPath(path).stem.lower() + "."
        for file in self.files:
            own = PureWindowsPath(file[0]).stem.lower() + "."
            if (own.startswith(wanted) or wanted.startswith(own)) and sample in (None, file[1]):
                return file
        raise Refused(f"no file {name!r} with the sample {sample!r}")

    def import_annotations(self, path):
        for row in _rows(Path(path).read_text("utf-8").splitlines(), ","):
            locator = row.pop("ElementLocator")
            if locator not in self.quantitative and locator not in self.peaks:
                raise Refused(f"no element {locator}")
            for header, cell in row.items():
                if (
                    header in ("property_Quantitative", "Quantitative")
                    and locator in self.quantitative
                ):
                    if cell.lower() not in ("true", "false", ""):
                        raise Refused(f"{cell!r} is not a flag")
                    self.quantitative[locator] = cell.lower() == "true"
                else:
                    self._annotate(locator, header.removeprefix("annotation_"), cell)

    def _annotate(self, locator, name, cell):
        target, kind = self.definitions.get(name, (None, None))
        if not cell:
            self.annotations.pop((locator, name), None)
        elif target != TARGETS[locator.partition(":")[0]] or name in ("QValue", "Score"):
            raise Refused(f"{name} is not defined for {locator}")
        elif kind == "number" and not NUMBER.fullmatch(cell):
            raise Refused(f"{cell!r} is not a number")
        else:
            convert = {"number": float, "text": str, "true_false": lambda text: text != "False"}
            self.annotations[locator, name] = convert[kind](cell)


def _rows(lines, separator):
    header, *rows = csv.reader(lines, delimiter=separator, strict=True)
    if any(len(row) != len(header) for row in rows):
        raise Refused("a blank line or a wrong number of fields")
    return [dict(zip(header, row, strict=True)) for row in rows]


def run_batch(path, disk):
    """Run a batch file on `disk`, a {path: Document}, and return the document that it saved."""
    document = saved = None
    for number, line in enumerate(Path(path).read_text("utf-8").splitlines()):
        found = ARGUMENT.findall(line)
        arguments = {name: value.strip('"') for name, value in found}
        if (
            ARGUMENT.sub("", line)
            or len(arguments) < len(found)
            or ("in" in arguments) != (number == 0)
        ):
            raise Refused(f"bad line: {line}")
        # The order is Skyline's, whatever the order on the line.
        if source := arguments.pop("in", None):
            document = copy.deepcopy(disk[Path(source)])
        if name := arguments.pop("annotation-name", None):
            target, kind = arguments.pop("annotation-targets"), arguments.pop("annotation-type")
            if target not in TARGETS.values() or kind not in ("number", "text", "true_false"):
                raise Refused(f"bad definition: {line}")
            document.definitions[name] = target, kind
        if file := arguments.pop("import-annotations", None):
            document.import_annotations(file)
        if file := arguments.pop("import-peak-boundaries", None):
            document.import_boundaries(file)
        if target := arguments.pop("out", None):
            if Path(target) in disk:
                raise Refused(f"{target} exists")
            saved = disk[Path(target)] = document
        if arguments:
            raise Refused(f"unknown arguments: {arguments}")
    return saved
