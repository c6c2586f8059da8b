"""The peaks of a document's precursors and transitions, by run."""

import re
from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass

from skyline_tool.formats.skyline.document import protobuf
from skyline_tool.formats.skyline.document.records import Cells
from skyline_tool.formats.xml import Element

# A replicate and a file, by their names or by their numbers
RunKey = tuple[str | int, str | int | None]

# Column: its attribute in XML, which is also its field in a compact document
TRANSITION_PEAK = {
    "Area": "area",
    "Background": "background",
    "RetentionTime": "retention_time",
    "Fwhm": "fwhm",
}
PRECURSOR_PEAK = {
    "MinStartTime": "start_time",
    "MaxEndTime": "end_time",
    "BestRetentionTime": "retention_time",
    "MaxFwhm": "fwhm",
    "TotalArea": "area",
    "DocumentArea": "area",  # the same, under a name that no report has
    "DetectionQValue": "qvalue",
    "DetectionZScore": "zscore",
    "UserSetTotal": "user_set",
}
# A boundary import leaves its scores in these, and they win when Skyline next opens the document.
_IMPORTED_SCORES = {"annotation_QValue": "DetectionQValue", "annotation_Score": "DetectionZScore"}
_NUMBER = re.compile(r"NaN|[+-]?(\d+[.,]?\d*|[.,]\d+)([Ee][+-]?\d+)?")


@dataclass(frozen=True)
class PeakReader:
    """Gives only the wanted `columns`, and leaves out the trials of a collision energy."""

    run_of: dict[RunKey, int]
    columns: Container[str]
    annotations: dict[str, bool]  # SkyDIA's, and whether each is true/false

    def of_precursor(self, precursor: Element) -> dict[int, Cells]:
        wanted = self._wanted(PRECURSOR_PEAK)
        return {
            run: {column: peak.get(name, "") for column, name in wanted} | self._annotated(peak)
            for run, peak in self._by_run(precursor.iterfind("precursor_results/precursor_peak"))
        }

    def of_transition(self, transition: Element) -> dict[int, Cells]:
        wanted = self._wanted(TRANSITION_PEAK)
        peaks = transition.iterfind("transition_results/transition_peak")
        return {
            run: {column: peak.get(name, "") for column, name in wanted}
            for run, peak in self._by_run(peaks)
        }

    def of_compact(self, results: bytes) -> dict[int, Cells]:
        wanted = self._wanted(TRANSITION_PEAK)
        return {
            self.run_of[peak.replicate, peak.file]: {
                column: f"{getattr(peak, name):.9g}" for column, name in wanted
            }
            for peak in protobuf.parse("Peaks", results).peaks
            if peak.end_time and not peak.step
        }

    def _wanted(self, names: dict[str, str]) -> list[tuple[str, str]]:
        return [(column, name) for column, name in names.items() if column in self.columns]

    def _by_run(self, peaks: Iterable[Element]) -> Iterator[tuple[int, Element]]:
        for peak in peaks:
            if peak.get("step", "0") == "0":
                for name in ("start_time", "area"):
                    float(peak.get(name) or 0)  # refused here, where the line is known
                if peak.get("end_time"):  # Skyline may leave out a time that is 0
                    peak.set("start_time", peak.get("start_time", "0"))
                yield self.run_of[peak.attrib["replicate"], peak.get("file")], peak

    def _annotated(self, peak: Element) -> Cells:
        if not len(peak) and not self.annotations:
            return {}
        notes = {one.get("name"): (one.text or "").strip() for one in peak.iterfind("annotation")}
        cells = {
            name: str(bool(notes.get(name))) if is_flag else notes.get(name, "")
            for name, is_flag in self.annotations.items()
            if name in self.columns
        }
        for name, column in _IMPORTED_SCORES.items():
            if _NUMBER.fullmatch(notes.get(name, "")):
                cells[column] = notes[name].replace(",", ".")
        return cells
