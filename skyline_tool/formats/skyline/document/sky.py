"""What a .sky file says: its runs, and its precursors with their transitions and peaks.

Capitalised keys are Skyline's report columns, and their values are the text of a cell.
"""

import base64
import re
from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple
from xml.etree.ElementTree import Element

from skyline_tool.formats.limits import UnusableError
from skyline_tool.formats.paths import file_name
from skyline_tool.formats.skyline.document import protobuf
from skyline_tool.formats.skyline.document.elements import SAVE_ADVICE, stream_elements
from skyline_tool.formats.skyline.document.locators import (
    Siblings,
    adduct_mark,
    charge_mark,
    locator,
    result_levels,
)
from skyline_tool.formats.skyline.document.modifications import (
    is_rounded,
    read_modifications,
    with_full_masses,
)
from skyline_tool.formats.skyline.document.molecules import (
    Molecule,
    adduct_of,
    molecule_of,
    name_by_mass,
    read_molecule,
)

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
_NUMBER = re.compile(r"NaN|[+-]?(\d+[.,]?\d*|[.,]\d+)([Ee][+-]?\d+)?")
_ION_TYPES = "", "a", "b", "c", "x", "y", "z", "precursor", "custom", "zh", "zhh"
# The first formats that hold what Skyline shows. It works out that of older ones on opening them.
_ADDUCTS_FORMAT, _FULL_MASSES_FORMAT, _CROSSLINKS_FORMAT = 3.72, 3.73, 20.22
_FAULTS = ValueError, KeyError, IndexError, TypeError, AttributeError


class Run(NamedTuple):
    cells: Cells
    result_level: str | None  # of a locator


class Transition(NamedTuple):
    cells: Cells
    product_mz: float
    is_precursor: bool
    peaks: dict[int, Cells]  # by run


@dataclass(frozen=True)
class Precursor:
    cells: Cells
    path: str | None  # its locator without the type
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
    molecule: Molecule  # of a molecule's fragment or a reporter ion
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
        self.result_annotations: dict[str, bool] = {}  # SkyDIA's, and whether each is true/false
        self._run_of: dict[tuple[str | int, str | int | None], int] = {}
        (root, _), (settings, line) = next(self._elements), next(self._elements)
        if settings.tag != "settings_summary":
            raise UnusableError("has no settings", SAVE_ADVICE, f"line {line}")
        try:
            self._format = float(root.get("format_version", 0))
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
        self._is_average = setting("transition_prediction", "precursor_mass_type", "") == "Average"
        for one in settings.iterfind("data_settings/annotation"):
            name, targets = one.get("name", ""), one.get("targets", "")
            if name.startswith("SkyDIA_") and "precursor_result" in targets:
                self.result_annotations[name] = one.get("type") == "true_false"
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
        molecule = read_molecule(owner.attrib) if owner.tag == "molecule" else None
        if molecule:
            # A locator words a mass in the user's language and number format.
            text, is_exact = molecule.shown or name_by_mass(owner.attrib), bool(molecule.shown)
            path = peers.path(text)
            # MoleculeLocator only tells isomers apart, and never goes back to Skyline.
            names = {"MoleculeName": molecule.name, "Molecule": text}
            names["MoleculeLocator"] = locator("Molecule", path)
        else:
            text, is_exact = self._sequence(owner)
            path, names = peers.path(text), {"PeptideModifiedSequence": text}
        shared = names | {
            "ProteinName": protein,
            "IsDecoy": owner.get("decoy", "false").title(),
            "StandardType": owner.get("standard_type", ""),
            "RetentionTimeCalculatorScore": owner.get("rt_calculator_score", ""),
            "PredictedRetentionTime": owner.get("explicit_retention_time")
            or owner.get("predicted_retention_time", ""),
        }
        siblings = Siblings(path if is_exact else None)
        for element in owner.iterfind("precursor"):
            yield self._precursor(element, shared, molecule, siblings)

    def _precursor(
        self, element: Element, shared: Cells, molecule: Molecule | None, siblings: Siblings
    ) -> Precursor:
        label, charge = element.get("isotope_label", "light"), int(element.attrib["charge"])
        adduct = adduct_of(element.get("ion_formula", "")) if molecule else ""
        if not molecule:
            path = siblings.path(label + charge_mark(charge))
        elif adduct and self._format >= _ADDUCTS_FORMAT:
            path = siblings.path(label + adduct_mark(adduct, charge))
        else:
            path = None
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
            "PrecursorLocator": locator("Precursor", path),
        }
        return Precursor(
            cells,
            path,
            float(cells["PrecursorMz"]),
            charge < 0,
            spectrum_filter,
            self._peaks(element.iterfind("precursor_results/precursor_peak"), PRECURSOR_PEAK),
            _named(self._ions(element), path, charge, molecule),
        )

    def _sequence(self, peptide: Element) -> tuple[str, bool]:
        """The modified sequence, and whether it is surely the one in Skyline's locators."""
        if not (sequence := peptide.get("modified_sequence")):
            return peptide.attrib["sequence"], not self._modifications
        if self._format >= _FULL_MASSES_FORMAT:
            is_linked = "@" in sequence or peptide.find(".//linked_peptide") is not None
            return sequence, self._format >= _CROSSLINKS_FORMAT or not is_linked
        restored = with_full_masses(sequence, self._modifications)
        return restored, not is_rounded(sequence if self._is_average else restored)

    def _peaks(self, elements: Iterable[Element], attributes: dict[str, str]) -> dict[int, Cells]:
        wanted = [(column, name) for column, name in attributes.items() if column in self._columns]
        peaks = {}
        for peak in elements:
            if peak.get("step", "0") == "0":  # the others are trials of a collision energy
                for name in ("start_time", "area"):
                    float(peak.get(name) or 0)  # refused here, where the line is known
                run = self._run_of[peak.attrib["replicate"], peak.get("file")]
                peaks[run] = {column: peak.get(name, "") for column, name in wanted}
                if attributes is PRECURSOR_PEAK and (len(peak) or self.result_annotations):
                    peaks[run] |= self._annotated(peak)
        return peaks

    def _annotated(self, peak: Element) -> Cells:
        notes = {one.get("name"): (one.text or "").strip() for one in peak.iterfind("annotation")}
        cells = {
            name: str(bool(notes.get(name))) if is_flag else notes.get(name, "")
            for name, is_flag in self.result_annotations.items()
            if name in self._columns
        }
        for name, column in _IMPORTED_SCORES.items():
            if _NUMBER.fullmatch(notes.get(name, "")):
                cells[column] = notes[name].replace(",", ".")
        return cells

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
            molecule=read_molecule(element.attrib),
            product_mz=float(element.findtext("product_mz", "")),
            library_intensity="" if library is None else library.get("intensity", ""),
            quantitative=element.get("quantitative") != "false",
            peaks=peaks,
        )

    def _compact_ion(self, message: bytes) -> _Ion:
        field = dict(protobuf.fields(message))
        library = f"{dict(protobuf.fields(field[25])).get(2, 0):.9g}" if 25 in field else ""
        reporter, name, *others = (protobuf.unwrapped(field.get(n)) for n in (7, 6, 30, 1))
        return _Ion(
            kind=_ION_TYPES[field.get(24, 0)],
            ordinal=protobuf.zigzag(field.get(13, 0)),
            isotope=protobuf.zigzag(field.get(9, 0)),
            charge=str(protobuf.zigzag(field.get(15, 0)) or ""),
            molecule=molecule_of(reporter or name, *others),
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


def _named(
    ions: list[_Ion], path: str | None, precursor_charge: int, owner: Molecule | None
) -> list[Transition]:
    molecules = [owner if ion.kind == "precursor" else _custom(ion) for ion in ions]
    # Skyline takes the labels out of a formula, which may then equal that of any sibling.
    formulas_stay = all(one.key or one.has_plain_formula for one in molecules if one)
    siblings, transitions = Siblings(path), []
    for place, (ion, molecule) in enumerate(zip(ions, molecules, strict=True)):
        is_precursor = ion.kind == "precursor"
        name, charge = _ion_name(ion), ion.charge or (str(precursor_charge) if is_precursor else "")
        level: str | None
        if not molecule:
            level = name + charge_mark(int(charge or 1))
        elif molecule.key or not molecule.formula:
            level = molecule.key or str(place)
        else:
            level = molecule.formula if formulas_stay else None
        cells = {
            "FragmentIon": name,
            "ProductCharge": charge,
            "ProductMz": f"{ion.product_mz:.6f}",
            "LibraryIntensity": ion.library_intensity,
            "Quantitative": str(ion.quantitative),
            "TransitionLocator": locator("Transition", siblings.path(level)),
        }
        transitions.append(Transition(cells, ion.product_mz, is_precursor, ion.peaks))
    return transitions


def _custom(ion: _Ion) -> Molecule | None:
    return ion.molecule if ion.kind in ("custom", "") else None


def _ion_name(ion: _Ion) -> str:
    if molecule := _custom(ion):
        return molecule.shown or f"Ion [{ion.product_mz:.4f}]"
    if ion.kind == "precursor":
        return ion.kind + (f" [M{ion.isotope:+d}]" if ion.isotope else "")
    return f"{ion.kind}{ion.ordinal}"


def _spectrum_filter(precursor: Element) -> SpectrumFilter:
    return tuple(
        tuple((one.get("column", ""), one.get("opname", ""), one.get("operand", "")) for one in of)
        for of in precursor.iterfind("spectrum_filter")
    )


def _unreadable(what: str, error: Exception, line: int) -> UnusableError:
    detail = f"{error} is missing" if isinstance(error, KeyError) else error
    return UnusableError(f"its {what} cannot be read ({detail})", SAVE_ADVICE, f"line {line}")
