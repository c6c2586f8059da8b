"""A strict stand-in for Skyline's document, importers and command line. Standard library only.

It follows Skyline's rules, the harmful ones too: times are tried in the user's locale first, the
unit is guessed, the first file that matches wins, an annotation can be defined twice, and an
imported q-value shows only when the document is next opened. Where Skyline skips a row in silence,
this raises, since such a row is always our mistake.
"""

import copy
import csv
import math
import pickle
import re
import sys
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path, PureWindowsPath
from xml.etree import ElementTree

from skyline_reports import TARGETS, export

ARGUMENT = re.compile(r'(--[a-z-]+(?:=(?:"[^"]*"|[^\s"]+))?)(?:\s+|$)')
NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
SCORES = {"DetectionQValue": "QValue", "DetectionZScore": "Score"}  # header: reserved annotation


class Refused(Exception):
    pass


@dataclass
class Document:
    files: list  # (path, sample)
    max_time_min: float
    quantitative: dict  # transition locator: flag
    peaks: dict  # result locator: (start, end) or None
    results: dict  # (sequence, charge, is decoy, file): the locators of all labels and copies
    german: bool = False
    definitions: dict = field(default_factory=dict)  # name: (target, type)
    defined_twice: set = field(default_factory=set)
    annotations: dict = field(default_factory=dict)  # (locator, name): value
    detection: dict = field(default_factory=dict)  # (locator, "QValue" or "Score"): number
    pending: dict = field(default_factory=dict)  # the same, imported since it was opened
    user_set: dict = field(default_factory=dict)  # result locator: TRUE, IMPORTED or FALSE
    imputed: set = field(default_factory=set)  # results whose imported boundaries are overruled
    libraries: dict = field(default_factory=dict)
    steps: tuple = (0,)  # of an optimization
    lacks: tuple = ()  # report columns, as older versions do
    rows: list = field(default_factory=list)  # of the report that it was made from

    def __deepcopy__(self, memo):
        """What its lists, sets and dicts hold is never changed, so copies share that."""
        return Document(**{name: copy.copy(value) for name, value in vars(self).items()})

    @classmethod
    def from_report(cls, report, german=False):
        document = cls([], 0.0, {}, {}, {}, german)
        for row in report.itertuples(index=False):
            path, _, sample = row.FilePath.partition("|")
            file = path, sample.partition("|")[0] or getattr(row, "SampleName", "") or None
            if file not in document.files:
                document.files.append(file)
            last = float(row.InterpolatedTimes.rpartition(",")[2] or 0)
            document.max_time_min = max(document.max_time_min, last)
            document.quantitative.setdefault(row.TransitionLocator, bool(row.Quantitative))
            locator = row.PrecursorResultLocator
            peak = None if math.isnan(row.MinStartTime) else (row.MinStartTime, row.MaxEndTime)
            document.peaks[locator] = peak
            document.user_set[locator] = getattr(row, "UserSetTotal", "FALSE")
            for header, name in SCORES.items():
                if not math.isnan(value := getattr(row, header, math.nan)):
                    document.detection[locator, name] = value
            key = row.PeptideModifiedSequence, getattr(row, "PrecursorCharge", None)
            if not row.PeptideModifiedSequence or getattr(row, "MoleculeName", ""):
                key = row.MoleculeName or row.Peptide, row.PrecursorAdduct
            document.results.setdefault((*key, row.IsDecoy, file), set()).add(locator)
            cells = {k: "#N/A" if v != v else str(v) for k, v in row._asdict().items()}
            precursor = "Precursor:" + locator.partition(":")[2].rpartition("/")[0]
            document.rows.append({"PrecursorLocator": precursor} | cells)
        return document

    def reopened(self):
        """A score that is empty, or cannot be read, leaves the earlier one."""
        document = copy.deepcopy(self)
        document.detection, document.pending = self.detection | self.pending, {}
        return document

    @property
    def q_values(self):
        """As they will be once the document has been saved and opened."""
        scores = (self.detection | self.pending).items()
        return {key[0]: q for key, q in scores if key[1] == "QValue" and not math.isnan(q)}

    def define(self, name, target, kind):
        if name in self.definitions:
            self.defined_twice.add(name)
        self.definitions[name] = target, kind

    def import_boundaries(self, text, invariant=False):
        """The legacy pipe is `invariant`, and always takes minutes."""
        lines, german = text.splitlines(), self.german and not invariant
        name = "MoleculeName" if "MoleculeName" in lines[0] else "PeptideModifiedSequence"
        required = {name, "FileName", "MinStartTime", "MaxEndTime"}
        separators = ";" if german else ",", "\t", " "
        separator = next((s for s in separators if required <= set(lines[0].split(s))), None)
        if separator is None:
            raise Refused("the required headers were not found")
        rows = _rows(lines, separator)
        ends = "MinStartTime", "MaxEndTime"
        times = [[_time(row[end], german) for end in ends] for row in rows]
        starts = [start for start, _ in times if start is not None][:50]
        unit = 60 if starts and max(starts) >= self.max_time_min and not invariant else 1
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
                self.user_set[locator] = "IMPORTED"
                self.peaks[locator] = None if start is None else (start / unit, end / unit)
                self._store_scores(locator, row)

    def _store_scores(self, locator, row):
        """Skyline reads them in a locale that is not known, so they must be the same in all."""
        for header in SCORES.keys() & row.keys():
            if not row[header]:
                self.pending.pop((locator, SCORES[header]), None)
            elif not re.fullmatch(r"NaN|-?\d+(E-?\d+)?", row[header]):
                raise Refused(f"{row[header]!r} could be misread as {header}")
            else:
                self.pending[locator, SCORES[header]] = float(f"{float(row[header]):.7G}")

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

    def import_annotations(self, text):
        if self.defined_twice:
            raise Refused("An item with the same key has already been added.")
        for row in _rows(text.splitlines(), ","):
            locator = row.pop("ElementLocator")
            if locator in self.peaks and len(self.steps) > 1:
                raise Refused("An item with the same key has already been added.")
            is_known = locator in self.quantitative or locator in self.peaks
            if not is_known or "?file" in locator:  # which Skyline writes, but does not read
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
        elif kind == "true_false" and cell == "False":
            self.annotations.pop((locator, name), None)
        else:
            self.annotations[locator, name] = {"number": float, "text": str}.get(kind, bool)(cell)

    def import_transition_list(self, path):
        """Only to the list of precursors. This alone needs pandas and pyteomics."""
        from transition_list_stand_in import Settings, import_transition_list

        imported = import_transition_list(path, Settings())
        if imported.errors:
            raise Refused(imported.errors[0])
        new = [
            {"PrecursorLocator": f"Precursor:/new/{row['Sequence']}", "IsDecoy": row["IsDecoy"]}
            for row in imported.rows
        ]
        self.rows += [self.rows[0] | row for row in new]

    def cell(self, row, header):
        locator = row["PrecursorResultLocator"]
        peak = self.peaks[locator]
        match header:
            case "Quantitative":
                return self.quantitative[row["TransitionLocator"]]
            case "UserSetTotal":
                return self.user_set[locator]
            case "DetectionQValue" | "DetectionZScore":
                return str(self.detection.get((locator, SCORES[header]), "#N/A")).replace(
                    "nan", "NaN"
                )
            case "MinStartTime" | "MaxEndTime" if row.get("OptStep"):
                return "#N/A"
            case "MinStartTime" | "MaxEndTime":
                return f"{peak[header == 'MaxEndTime']:.7G}" if peak else "#N/A"
            case "BestRetentionTime":
                return f"{sum(peak) / 2:.7G}" if peak else "#N/A"
            case "ResultFile":
                return row["FilePath"]
            case "MoleculeName" if row["PeptideModifiedSequence"]:
                return f"pep_{row['PeptideModifiedSequence']}"
            case "Area":
                return _area(row, *peak) if peak else "#N/A"
            case "TotalAreaFragment":
                own = (one for one in self.rows if one["PrecursorResultLocator"] == locator)
                used = (one for one in own if self.quantitative[one["TransitionLocator"]])
                return sum(_area(one, *peak) for one in used) if peak else "#N/A"
        return row.get(header, "")

    def annotation_cell(self, locator, name):
        """A true/false annotation that was never set cannot be told from False."""
        unset = False if self.definitions[name][1] == "true_false" else ""
        value = self.annotations.get((locator, name), unset)
        return f"{value:.15G}" if isinstance(value, float) else value


def _area(row, start_min, end_min):
    return _sum_between(
        row["InterpolatedTimes"], row["InterpolatedIntensities"], start_min, end_min
    )


@cache
def _sum_between(times, intensities, start_min, end_min):
    points = zip(times.split(","), intensities.split(","), strict=True)
    return sum(float(y) for x, y in points if start_min <= float(x) <= end_min)


def _time(text, german):
    if text == "#N/A":
        return None
    local = text.replace(".", "").replace(",", ".") if german else text.replace(",", "")
    for attempt in (local, text):
        if NUMBER.fullmatch(attempt):
            return float(attempt)
    raise Refused(f"{text!r} is not a time")


def _rows(lines, separator):
    header, *rows = csv.reader(lines, delimiter=separator, strict=True)
    if any(len(row) != len(header) for row in rows):
        raise Refused("a blank line or a wrong number of fields")
    return [dict(zip(header, row, strict=True)) for row in rows]


@dataclass
class Skyline:
    """The command line, which serves batch files and the JSON pipe's RunCommand alike."""

    disk: dict  # path: Document
    document: Document | None = None
    path: Path | None = None
    saved: Document | None = None
    reports: dict = field(default_factory=dict)  # name: its <view>
    output: list = field(default_factory=list)
    can_define: bool = True  # older versions cannot

    def run(self, words):
        arguments = dict(word.removeprefix("--").partition("=")[::2] for word in words)
        if len(arguments) < len(words):
            raise Refused(f"an argument is repeated: {words}")
        if "annotation-name" in arguments and not self.can_define:
            raise Refused("Unexpected argument --annotation-name")
        # The order is Skyline's, whatever the order on the line.
        if file := arguments.pop("report-add", None):
            views = {view.get("name"): view for view in ElementTree.parse(file).getroot()}
            overwrites = arguments.pop("report-conflict-resolution", None) == "overwrite"
            if views.keys() & self.reports.keys() and not overwrites:
                raise Refused("a report of that name exists")
            self.reports |= views
        if source := arguments.pop("in", None):
            self.path = Path(source)
            self.document = self.disk[self.path].reopened()
        if file := arguments.pop("add-library-path", None):
            name = arguments.pop("add-library-name")
            if name in self.document.libraries or not Path(file).is_file():
                raise Refused(f"the library {name} exists, or its file does not")
            self.document.libraries[name] = file
        if name := arguments.pop("annotation-name", None):
            self._define(name, arguments)
        if file := arguments.pop("import-transition-list", None):
            self.document.import_transition_list(Path(file))
        for kind, take in (("annotations", "annotations"), ("peak-boundaries", "boundaries")):
            if file := arguments.pop(f"import-{kind}", None):
                try:
                    getattr(self.document, f"import_{take}")(Path(file).read_text("utf-8"))
                except Refused as cause:
                    raise Refused(f"Failed while reading {kind}.\r\n{cause}") from None
        if target := arguments.pop("out", None):
            if Path(target) in self.disk:
                raise Refused(f"{target} exists")
            self.saved = self.disk[Path(target)] = self.document
        if arguments.pop("save", None) is not None:
            self.saved = self.disk[self.path] = self.document
        if name := arguments.pop("report-name", None):
            if arguments.pop("report-invariant", None) is None:
                raise Refused("the report would be localized")
            self.export(name, arguments.pop("report-file"))
        if arguments:
            raise Refused(f"unknown arguments: {arguments}")

    def _define(self, name, arguments):
        """Installing the tool has put its annotations into the user's own list."""
        target, kind = arguments.pop("annotation-targets"), arguments.pop("annotation-type")
        if target not in TARGETS.values() or kind not in ("number", "text", "true_false"):
            raise Refused(f"bad definition of {name}")
        if arguments.pop("annotation-conflict-resolution", None) not in ("skip", "overwrite"):
            raise Refused(f'The annotation "{name}" conflicts with one that exists.')
        self.output.append(f'Warning: The annotation "{name}" was overwritten.')
        self.document.define(name, target, kind)

    def export(self, name, path):
        if name not in self.reports:
            raise Refused(f"no report {name}")
        Path(path).write_bytes(export(self.document, self.reports[name]).encode())


def run_batch(path, disk, skyline=None):
    """Run a batch file on `disk`, a {path: Document}. Returns what it saved, opened again."""
    skyline = skyline or Skyline(disk)
    for number, line in enumerate(Path(path).read_text("utf-8").splitlines()):
        words = [word.replace('"', "") for word in ARGUMENT.findall(line)]
        if ARGUMENT.sub("", line) or any(w.startswith("--in=") for w in words) != (number == 0):
            raise Refused(f"bad line: {line}")
        skyline.run(words)
    return skyline.saved and skyline.saved.reopened()


class Files:
    """A real disk. A saved document has its settings as Skyline writes them, and then a pickle."""

    def __contains__(self, path):
        return path.exists()

    def __getitem__(self, path):
        return pickle.loads(bytes.fromhex(ElementTree.parse(path).findtext("stand_in")))

    def __setitem__(self, path, document):
        root = ElementTree.Element("srm_settings", format_version="24.1")
        settings = ElementTree.SubElement(root, "settings_summary")
        data = ElementTree.SubElement(settings, "data_settings")
        for name, (target, kind) in document.definitions.items():
            for _ in range(1 + (name in document.defined_twice)):
                ElementTree.SubElement(data, "annotation", name=name, targets=target, type=kind)
        runs = ElementTree.SubElement(settings, "measured_results")
        for number, (file, _) in enumerate(document.files):
            replicate = ElementTree.SubElement(runs, "replicate", name=str(number))
            ElementTree.SubElement(replicate, "sample_file", file_path=file)
        ElementTree.SubElement(root, "stand_in").text = pickle.dumps(document).hex()
        ElementTree.ElementTree(root).write(path, "utf-8", xml_declaration=True)


def skyline_cmd(**options):
    """SkylineCmd.exe, as far as batch files go."""
    (argument,) = sys.argv[1:]
    if argument == "--version":
        return print("Skyline (64-bit) 24.1.0.199")
    skyline = Skyline(Files(), **options)
    try:
        run_batch(argument.removeprefix("--batch-commands="), skyline.disk, skyline)
    except Refused as error:
        print(*skyline.output, f"Error: {error}", "Exiting...", sep="\n")
        sys.exit(2)
    return print(*skyline.output, sep="\n")
