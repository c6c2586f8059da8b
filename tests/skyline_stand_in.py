"""A strict stand-in for Skyline's importers, reports, SkylineCmd and JSON-RPC pipe.

It follows Skyline's rules, the harmful ones too: times are tried in the user's locale first, the
unit is guessed, and the first file that matches wins. Where Skyline skips a row in silence, this
raises, since such a row is always our mistake.
"""

import copy
import csv
import json
import math
import pickle
import re
import sys
import threading
from contextlib import contextmanager
from dataclasses import dataclass, field
from multiprocessing.connection import Client, Listener
from pathlib import Path, PureWindowsPath
from xml.etree import ElementTree

ARGUMENT = re.compile(r'(--[a-z-]+(?:=(?:"[^"]*"|[^\s"]+))?)(?:\s+|$)')
NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
TARGETS = {"Transition": "transition", "PrecursorResult": "precursor_result"}
SCORES = {"DetectionQValue": "QValue", "DetectionZScore": "Score"}  # header: reserved annotation
RESULT, FILE = "Results!*.Value.", "Results!*.Value.PeptideResult.ResultFile."
# For each row source and sublist, a column's path and its invariant header
HEADERS = {
    ("Transition", None): {"Locator": "TransitionLocator", "Quantitative": "Quantitative"},
    ("Precursor", "Results!*"): {
        "Peptide.ModifiedSequence": "PeptideModifiedSequence",
        "Peptide.MoleculeName": "MoleculeName",
        "Charge": "PrecursorCharge",
        "Adduct": "PrecursorAdduct",
        "IsDecoy": "IsDecoy",
        RESULT + "Locator": "PrecursorResultLocator",
        FILE + "Replicate.Name": "ReplicateName",
        **{FILE + name: name for name in ("FileName", "FilePath", "SampleName")},
        **{RESULT + name: name for name in ("MinStartTime", "MaxEndTime", "UserSetTotal")},
    },
}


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
    cells: dict = field(default_factory=dict)  # result locator: its row of the report
    imputed: set = field(default_factory=set)  # results whose imported boundaries are overruled
    libraries: dict = field(default_factory=dict)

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
            peak = None if math.isnan(row.MinStartTime) else (row.MinStartTime, row.MaxEndTime)
            document.peaks[row.PrecursorResultLocator] = peak
            charge = getattr(row, "PrecursorCharge", None)
            key = row.PeptideModifiedSequence, charge, row.IsDecoy, file
            if getattr(row, "MoleculeName", ""):
                key = row.MoleculeName, row.PrecursorAdduct, row.IsDecoy, file
            names = HEADERS["Precursor", "Results!*"].values()
            cells = {name: str(getattr(row, name, "")) for name in names}
            document.cells[row.PrecursorResultLocator] = cells
            document.results.setdefault(key, set()).add(row.PrecursorResultLocator)
        return document

    def import_boundaries(self, path):
        lines = Path(path).read_text("utf-8").splitlines()
        name = "MoleculeName" if "MoleculeName" in lines[0] else "PeptideModifiedSequence"
        required = {name, "FileName", "MinStartTime", "MaxEndTime"}
        separators = ";" if self.german else ",", "\t", " "
        separator = next((s for s in separators if required <= set(lines[0].split(s))), None)
        if separator is None:
            raise Refused("the required headers were not found")
        rows = _rows(lines, separator)
        times = [[self._time(row[end]) for end in ("MinStartTime", "MaxEndTime")] for row in rows]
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
            wanted = [row["PrecursorAdduct"]] if "PrecursorAdduct" in row else wanted
            keys = [(row[name], charge, decoy, file) for charge in wanted]
            locators = [locator for key in keys for locator in self.results.get(key, ())]
            if not locators:
                raise Refused(f"Skyline would skip this row: {row}")
            for locator in set(locators) - self.imputed:
                self.cells[locator]["UserSetTotal"] = "IMPORTED"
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

    def export(self, view, path):
        """Returns the number of rows."""
        source = view.get("rowsource").removeprefix("pwiz.Skyline.Model.Databinding.Entities.")
        known, is_results = HEADERS[source, view.get("sublist")], source == "Precursor"
        annotation = re.compile(re.escape(RESULT * is_results) + '"annotation_(.+)"')
        paths = [column.get("name") for column in view]
        names = [known.get(one) or annotation.fullmatch(one)[1] for one in paths]
        locators = self.peaks if is_results else self.quantitative
        with Path(path).open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(names)
            writer.writerows([self._cell(locator, name) for name in names] for locator in locators)
        return len(locators)

    def _cell(self, locator, name):
        if name.endswith("Locator"):
            return locator
        if name == "Quantitative":
            return self.quantitative[locator]
        if name in ("MinStartTime", "MaxEndTime"):
            peak = self.peaks[locator]
            return f"{peak[name == 'MaxEndTime']:.7G}" if peak else "#N/A"
        if name in self.cells.get(locator, ()):
            return self.cells[locator][name]
        target, kind = self.definitions.get(name, (None, None))
        if target != TARGETS[locator.partition(":")[0]]:
            return f"#COLUMN {name} NOT FOUND#"
        value = self.annotations.get((locator, name), False if kind == "true_false" else "")
        return f"{value:.15G}" if isinstance(value, float) else value


def _rows(lines, separator):
    header, *rows = csv.reader(lines, delimiter=separator, strict=True)
    if any(len(row) != len(header) for row in rows):
        raise Refused("a blank line or a wrong number of fields")
    return [dict(zip(header, row, strict=True)) for row in rows]


@dataclass
class Skyline:
    """The command line, which serves batch files and the pipe's RunCommand alike."""

    disk: dict  # path: Document
    document: Document | None = None
    saved: Document | None = None
    reports: dict = field(default_factory=dict)  # name: its <view>

    def run(self, words):
        arguments = dict(word.removeprefix("--").partition("=")[::2] for word in words)
        if len(arguments) < len(words):
            raise Refused(f"an argument is repeated: {words}")
        # The order is Skyline's, whatever the order on the line.
        if file := arguments.pop("report-add", None):
            views = {view.get("name"): view for view in ElementTree.parse(file).getroot()}
            overwrites = arguments.pop("report-conflict-resolution", None) == "overwrite"
            if views.keys() & self.reports.keys() and not overwrites:
                raise Refused("a report of that name exists")
            self.reports |= views
        if source := arguments.pop("in", None):
            self.document = copy.deepcopy(self.disk[Path(source)])
        if file := arguments.pop("add-library-path", None):
            name = arguments.pop("add-library-name")
            if name in self.document.libraries or not Path(file).is_file():
                raise Refused(f"the library {name} exists, or its file does not")
            self.document.libraries[name] = file
        if name := arguments.pop("annotation-name", None):
            target, kind = arguments.pop("annotation-targets"), arguments.pop("annotation-type")
            if target not in TARGETS.values() or kind not in ("number", "text", "true_false"):
                raise Refused(f"bad definition: {words}")
            self.document.definitions[name] = target, kind
        if file := arguments.pop("import-annotations", None):
            self.document.import_annotations(file)
        if file := arguments.pop("import-peak-boundaries", None):
            self.document.import_boundaries(file)
        if target := arguments.pop("out", None):
            if Path(target) in self.disk:
                raise Refused(f"{target} exists")
            self.saved = self.disk[Path(target)] = self.document
        if name := arguments.pop("report-name", None):
            if arguments.pop("report-invariant", None) is None:
                raise Refused("the report would be localized")
            self.export(name, arguments.pop("report-file"))
        if arguments:
            raise Refused(f"unknown arguments: {arguments}")

    def export(self, name, path):
        if name not in self.reports:
            raise Refused(f"no report {name}")
        return self.document.export(self.reports[name], path)


def run_batch(path, disk):
    """Run a batch file on `disk`, a {path: Document}, and return the document that it saved."""
    skyline = Skyline(disk)
    for number, line in enumerate(Path(path).read_text("utf-8").splitlines()):
        words = [word.replace('"', "") for word in ARGUMENT.findall(line)]
        if ARGUMENT.sub("", line) or any(w.startswith("--in=") for w in words) != (number == 0):
            raise Refused(f"bad line: {line}")
        skyline.run(words)
    return skyline.saved


class Files:
    """A real disk. A saved document has its runs as Skyline writes them, and then a pickle."""

    def __contains__(self, path):
        return path.exists()

    def __getitem__(self, path):
        return pickle.loads(bytes.fromhex(ElementTree.parse(path).findtext("stand_in")))

    def __setitem__(self, path, document):
        root = ElementTree.Element("srm_settings", format_version="24.1")
        runs = ElementTree.SubElement(root, "settings_summary")
        runs = ElementTree.SubElement(runs, "measured_results")
        for number, (file, _) in enumerate(document.files):
            replicate = ElementTree.SubElement(runs, "replicate", name=str(number))
            ElementTree.SubElement(replicate, "sample_file", file_path=file)
        ElementTree.SubElement(root, "stand_in").text = pickle.dumps(document).hex()
        ElementTree.ElementTree(root).write(path, "utf-8", xml_declaration=True)


def skyline_cmd():
    """SkylineCmd.exe, as far as batch files go."""
    (argument,) = sys.argv[1:]
    try:
        run_batch(argument.removeprefix("--batch-commands="), Files())
    except Refused as error:
        print(f"Error: {error}")
        sys.exit(2)


@dataclass
class Window:
    """A running Skyline: JSON-RPC, one message each way for each connection."""

    skyline: Skyline
    path: Path | None
    commands: list = field(default_factory=list)
    error_word: str = "Error:"

    @contextmanager
    def serving(self, address):
        def serve():
            while True:
                with listener.accept() as connection:
                    if (message := connection.recv_bytes()) == b"stop":
                        return
                    connection.send_bytes(json.dumps(self.answer(message)).encode())

        with Listener(address) as listener:
            thread = threading.Thread(target=serve, daemon=True)
            thread.start()
            try:
                yield self
            finally:
                with Client(address) as connection:
                    connection.send_bytes(b"stop")
                    thread.join()

    def answer(self, message):
        request = json.loads(message.decode())
        reply = {"jsonrpc": "2.0", "id": request.get("id")}
        is_valid = request.get("jsonrpc") == "2.0" and type(request.get("id")) is int
        if not is_valid or not isinstance(request.get("params", []), list):
            return reply | {"error": {"code": -32600, "message": "Invalid request"}}
        if request["method"] not in ("GetDocumentPath", "RunCommand", "ExportReport"):
            return reply | {"error": {"code": -32601, "message": "Unknown method"}}
        try:
            return reply | {"result": getattr(self, request["method"])(*request.get("params", []))}
        except Exception as error:
            return reply | {"error": {"code": -32603, "message": repr(error)}}

    def GetDocumentPath(self):
        return self.path and str(self.path)

    def RunCommand(self, words):
        """A failure is still a result, and leaves the document as it was."""
        assert isinstance(words, list) and not any('="' in word for word in words)
        assert not any(word.startswith(("--in=", "--out=", "--save")) for word in words)
        self.commands.append(words)
        before = copy.deepcopy(self.skyline.document)
        try:
            self.skyline.run(words)
        except Refused as error:
            self.skyline.document = before
            return f"Working\r\n[12:00:00]\t{self.error_word} {error}\r\n"
        return "Warning: the annotation MassError: 1 was overwritten\r\n"

    def ExportReport(self, name, path, culture):
        assert culture == "invariant" and path.endswith(".csv") and Path(path).is_absolute()
        return {"file_path": path, "row_count": self.skyline.export(name, path)}
