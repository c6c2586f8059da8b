"""What a .sky file says: its runs, and its precursors with their transitions and peaks.

Capitalised keys are Skyline's report columns, and their values are the text of a cell.
"""

import base64
import re
from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

from skyline_tool.reading.columns import file_name
from skyline_tool.reading.document import protobuf
from skyline_tool.reading.document.elements import SAVE_ADVICE, stream_elements
from skyline_tool.reading.document.locators import Siblings, charge_mark, result_levels
from skyline_tool.reading.document.modifications import read_modifications, with_full_masses
from skyline_tool.reading.limits import UnusableError

Cells = dict[str, str]
SpectrumFilter = tuple[tuple[tuple[str, str, str], ...], ...]  # any of: all of: column, test, value

# Column: its attribute in XML, and its field in a compact document
TRANSITION_PEAK = {
    "Area": ("area", 9),
    "Background": ("background", 10),
    "RetentionTime": ("retention_time", 4),
    "Fwhm": ("fwhm", 12),
}
PRECURSOR_PEAK = {
    "MinStartTime": "start_time",
    "MaxEndTime": "end_time",
    "BestRetentionTime": "retention_time",
    "MaxFwhm": "fwhm",
    "TotalArea": "area",
    "DetectionQValue": "qvalue",
    "DetectionZScore": "zscore",
    "UserSetTotal": "user_set",
}
# A boundary import leaves its scores in these, and they win when Skyline next opens the document.
_IMPORTED_SCORES = {"annotation_QValue": "DetectionQValue", "annotation_Score": "DetectionZScore"}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([Ee][+-]?\d+)?")
_ION_TYPES = "", "a", "b", "c", "x", "y", "z", "precursor", "custom", "zh", "zhh"
_ADDUCT = re.compile(r"\[\d*M[^\[\]]*\]$")
_FAULTS = ValueError, KeyError, IndexError, TypeError, AttributeError


class Run(NamedTuple):
    cells: Cells
    result_level: str  # of a locator


class Transition(NamedTuple):
    cells: Cells
    product_mz: float
    is_precursor: bool
    peaks: dict[int, Cells]  # by run


@dataclass(frozen=True)
class Precursor:
    cells: Cells
    path: str  # its locator without the type
    mz: float
    is_negative: bool
    spectrum_filter: SpectrumFilter
    peaks: dict[int, Cells]  # by run; one that was removed has no times
    transitions: list[Transition]


class _Ion(NamedTuple):
    """A transition as either form of document gives it."""

    kind: str
    ordinal: int
    isotope: int
    charge: str
    own_name: str  # of a molecule's fragment or a reporter ion
    product_mz: float
    library_intensity: str
    quantitative: bool
    peaks: dict[int, Cells]


class Document:
    """The settings are read at once, and the precursors as they are asked for."""

    def __init__(self, chunks: Iterable[bytes]):
        self._ignored = {"sequence", "instrument_info_list", "views", "peptide_results"}
        self._elements = stream_elements(chunks, self._ignored)
        self.runs: list[Run] = []
        self.annotations: list[str] = []  # of replicates
        self._run_of: dict[tuple[str | int, str | int | None], int] = {}
        settings, line = next(self._elements)
        if settings.tag != "settings_summary":
            raise UnusableError("has no settings", SAVE_ADVICE, f"line {line}")
        try:
            self._read_settings(settings)
        except _FAULTS as error:
            raise _unreadable("settings", error, line) from None

    def _read_settings(self, settings: Element) -> None:
        def setting(tag: str, name: str, default: str) -> str:
            return next((one.get(name, default) for one in settings.iter(tag)), default)

        self.mz_tolerance = float(setting("transition_instrument", "mz_match_tolerance", "0.055"))
        self.has_ms1 = setting("transition_full_scan", "precursor_isotopes", "None") != "None"
        self._modifications = read_modifications(
            settings.iterfind(".//static_modifications/static_modification")
        )
        for number, replicate in enumerate(settings.iterfind("measured_results/replicate")):
            self._add_replicate(number, replicate)

    def _add_replicate(self, number: int, replicate: Element) -> None:
        name, files = replicate.attrib["name"], replicate.findall("sample_file")
        notes = {one.attrib["name"]: one.text or "" for one in replicate.iterfind("annotation")}
        self.annotations += [note for note in notes if note not in self.annotations]
        kind = replicate.get("sample_type", "unknown").replace("qc", "quality_control")
        paths = [file.attrib["file_path"] for file in files]
        for n, (file, level) in enumerate(zip(files, result_levels(name, paths), strict=True)):
            for key in ((name, file.get("id")), (number, n), (name, None)):
                self._run_of.setdefault(key, len(self.runs))
            cells = {
                "ReplicateName": name,
                "FileName": file_name(paths[n]),
                "FilePath": paths[n],
                "SampleName": file.get("sample_name", ""),
                "AcquiredTime": file.get("acquired_time", ""),
                "TotalIonCurrentArea": file.get("tic_area", ""),
                "SampleType": kind.replace("_", " ").title(),
                "BatchName": replicate.get("batch_name", ""),
                "AnalyteConcentration": replicate.get("analyte_concentration", ""),
            }
            self.runs.append(Run(notes | cells, level))

    def precursors(self, columns: Container[str], transition_peaks: bool) -> Iterator[Precursor]:
        """Peaks have only the wanted `columns`. Those of transitions are most of a document."""
        self._columns, self._transition_peaks = columns, transition_peaks
        if not transition_peaks:
            self._ignored |= {"transition_results", "results_data"}
        proteins, peptides, protein = Siblings(), Siblings(), ""
        for element, line in self._elements:
            if element.tag in ("protein", "peptide_list", "protein_group"):
                protein = element.get("label_name") or element.get("name", "")
                peptides = Siblings(proteins.path(protein))
            elif element.tag in ("peptide", "molecule"):
                try:
                    yield from self._precursors_of(element, protein, peptides)
                except _FAULTS as error:
                    raise _unreadable(element.tag, error, line) from None

    def _precursors_of(self, owner: Element, protein: str, peers: Siblings) -> Iterator[Precursor]:
        is_molecule = owner.tag == "molecule"
        name = _molecule_name(owner.attrib, "Molecule") if is_molecule else self._sequence(owner)
        shared = {
            "ProteinName": protein,
            "MoleculeName" if is_molecule else "PeptideModifiedSequence": name,
            "IsDecoy": owner.get("decoy", "false").title(),
            "StandardType": owner.get("standard_type", ""),
            "RetentionTimeCalculatorScore": owner.get("rt_calculator_score", ""),
            "PredictedRetentionTime": owner.get("explicit_retention_time")
            or owner.get("predicted_retention_time", ""),
        }
        siblings = Siblings(peers.path(name))
        for element in owner.iterfind("precursor"):
            label, charge = element.get("isotope_label", "light"), int(element.attrib["charge"])
            adduct = _adduct(element.get("ion_formula", "")) if is_molecule else ""
            charge_only = not adduct or re.fullmatch(r"\[M[+-]\d*\]", adduct)
            path = siblings.path(label + (charge_mark(charge) if charge_only else adduct))
            spectrum_filter = _spectrum_filter(element)
            cells = shared | {
                "ModifiedSequence": element.get("modified_sequence", ""),
                "IsotopeLabelType": label,
                "PrecursorCharge": str(charge),
                "PrecursorAdduct": adduct,
                "PrecursorMz": element.attrib["precursor_mz"],
                "SpectrumFilter": " or ".join(
                    " and ".join(map(" ".join, tests)) for tests in spectrum_filter
                ),
                "PrecursorLocator": f"Precursor:{path}",
            }
            yield Precursor(
                cells,
                path,
                float(cells["PrecursorMz"]),
                charge < 0,
                spectrum_filter,
                self._peaks(element.iterfind("precursor_results/precursor_peak"), PRECURSOR_PEAK),
                _named(self._ions(element), path, charge),
            )

    def _sequence(self, peptide: Element) -> str:
        sequence = peptide.get("modified_sequence") or peptide.attrib["sequence"]
        return with_full_masses(sequence, self._modifications)

    def _peaks(self, elements: Iterable[Element], attributes: dict[str, str]) -> dict[int, Cells]:
        wanted = [(column, name) for column, name in attributes.items() if column in self._columns]
        peaks = {}
        for peak in elements:
            if peak.get("step", "0") == "0":  # the others are trials of a collision energy
                for name in ("start_time", "area"):
                    float(peak.get(name) or 0)  # refused here, where the line is known
                run = self._run_of[peak.attrib["replicate"], peak.get("file")]
                peaks[run] = {column: peak.get(name, "") for column, name in wanted}
                if len(peak) and attributes is PRECURSOR_PEAK:
                    peaks[run] |= _imported_scores(peak)
        return peaks

    def _ions(self, precursor: Element) -> list[_Ion]:
        if (compact := precursor.findtext("transition_data")) is not None:
            return list(map(self._compact_ion, protobuf.repeated(base64.b64decode(compact), 1)))
        return list(map(self._written_ion, precursor.iterfind("transition")))

    def _written_ion(self, element: Element) -> _Ion:
        peaks, library = {}, element.find("transition_lib_info")
        if self._transition_peaks:
            names = {column: name for column, (name, _) in TRANSITION_PEAK.items()}
            peaks = self._peaks(element.iterfind("transition_results/transition_peak"), names)
            if packed := element.findtext("results_data"):
                peaks = self._compact_peaks(base64.b64decode(packed))
        return _Ion(
            kind=element.get("fragment_type", "custom"),
            ordinal=int(element.get("fragment_ordinal", 0)),
            isotope=int(element.get("mass_index", 0)),
            charge=element.get("product_charge", ""),
            own_name=element.get("measured_ion_name") or _molecule_name(element.attrib, ""),
            product_mz=float(element.findtext("product_mz", "")),
            library_intensity="" if library is None else library.get("intensity", ""),
            quantitative=element.get("quantitative") != "false",
            peaks=peaks,
        )

    def _compact_ion(self, message: bytes) -> _Ion:
        field = dict(protobuf.fields(message))
        library = f"{dict(protobuf.fields(field[25])).get(2, 0):.9g}" if 25 in field else ""
        names = (protobuf.unwrapped(field.get(number)) for number in (7, 6, 1))
        return _Ion(
            kind=_ION_TYPES[field.get(24, 0)],
            ordinal=protobuf.zigzag(field.get(13, 0)),
            isotope=protobuf.zigzag(field.get(9, 0)),
            charge=str(protobuf.zigzag(field.get(15, 0)) or ""),
            own_name=_ADDUCT.sub("", next(filter(None, names), "")),
            product_mz=float(field[20]),
            library_intensity=library,
            quantitative=not field.get(31),
            peaks=self._compact_peaks(field.get(26, b"")) if self._transition_peaks else {},
        )

    def _compact_peaks(self, results: bytes) -> dict[int, Cells]:
        wanted = [(name, n) for name, (_, n) in TRANSITION_PEAK.items() if name in self._columns]
        peaks = {}
        for message in protobuf.repeated(results, 1):
            field = dict(protobuf.fields(message))
            if field.get(6) and not field.get(23):  # it has an end, and is not a trial
                run = self._run_of[field.get(1, 0), field.get(2, 0)]
                peaks[run] = {name: f"{field.get(number, 0):.9g}" for name, number in wanted}
        return peaks


def _imported_scores(peak: Element) -> Cells:
    return {
        column: text.replace(",", ".")
        for note in peak.iterfind("annotation")
        if (column := _IMPORTED_SCORES.get(note.get("name", "")))
        and _NUMBER.fullmatch(text := (note.text or "").strip())
    }


def _named(ions: list[_Ion], path: str, precursor_charge: int) -> list[Transition]:
    siblings, transitions = Siblings(path), []
    for place, ion in enumerate(ions):
        is_precursor = ion.kind == "precursor"
        charge = ion.charge or (str(precursor_charge) if is_precursor else "")
        if ion.kind in ("custom", ""):
            name, level = ion.own_name or f"Ion [{ion.product_mz:.4f}]", ion.own_name or str(place)
        else:
            isotope = f" [M{ion.isotope:+d}]" if ion.isotope else ""
            name = ion.kind + (isotope if is_precursor else str(ion.ordinal))
            level = ion.own_name or name + charge_mark(int(charge or 1))
        cells = {
            "FragmentIon": name,
            "ProductCharge": charge,
            "ProductMz": f"{ion.product_mz:.6f}",
            "LibraryIntensity": ion.library_intensity,
            "Quantitative": str(ion.quantitative),
            "TransitionLocator": f"Transition:{siblings.path(level)}",
        }
        transitions.append(Transition(cells, ion.product_mz, is_precursor, ion.peaks))
    return transitions


def _molecule_name(given: dict[str, Any], unnamed: str) -> str:
    """Its name, else its formula, else the word `unnamed` (if there is one) with its masses."""
    formula = given.get("neutral_formula") or given.get("ion_formula") or given.get("formula", "")
    if name := given.get("custom_ion_name") or _ADDUCT.sub("", formula.strip()):
        return name
    masses = (
        float(given.get(f"neutral_mass_{kind}") or given.get(f"mass_{kind}", 0))
        for kind in ("monoisotopic", "average")
    )
    return unnamed and "{} [{:.6f}/{:.6f}]".format(unnamed, *masses)


def _adduct(formula: str) -> str:
    return found[0] if (found := _ADDUCT.search(formula.strip())) else ""


def _spectrum_filter(precursor: Element) -> SpectrumFilter:
    return tuple(
        tuple((one.get("column", ""), one.get("opname", ""), one.get("operand", "")) for one in of)
        for of in precursor.iterfind("spectrum_filter")
    )


def _unreadable(what: str, error: Exception, line: int) -> UnusableError:
    detail = f"{error} is missing" if isinstance(error, KeyError) else error
    return UnusableError(f"its {what} cannot be read ({detail})", SAVE_ADVICE, f"line {line}")
