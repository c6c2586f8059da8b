"""What a .sky file says: its settings and runs, and then its precursors one by one."""

from collections.abc import Container, Iterable, Iterator

from skyline_tool.formats.limits import UnusableError
from skyline_tool.formats.paths import file_name
from skyline_tool.formats.skyline.document.files import GROUPS, SAVE_ADVICE, TARGETS, sky_elements
from skyline_tool.formats.skyline.document.locators import (
    Siblings,
    adduct_mark,
    charge_mark,
    locator,
    result_levels,
)
from skyline_tool.formats.skyline.document.modifications import (
    is_rounded,
    read_labels,
    read_modifications,
    relative_time,
    with_full_masses,
)
from skyline_tool.formats.skyline.document.molecules import (
    Molecule,
    adduct_of,
    name_by_mass,
    read_molecule,
)
from skyline_tool.formats.skyline.document.peaks import PeakReader, RunKey
from skyline_tool.formats.skyline.document.records import (
    Cells,
    PrecursorRecord,
    RunRecord,
    SpectrumFilter,
)
from skyline_tool.formats.skyline.document.transitions import named, read_ions
from skyline_tool.formats.xml import Element

# The first formats that hold what Skyline shows. It works out that of older ones on opening them.
_ADDUCTS_FORMAT, _FULL_MASSES_FORMAT, _CROSSLINKS_FORMAT = 3.72, 3.73, 20.22
_FAULTS = ValueError, KeyError, IndexError, TypeError, AttributeError


class Document:
    """The settings are read at once, and the precursors as they are asked for."""

    def __init__(self, chunks: Iterable[bytes]):
        self._elements = sky_elements(chunks)
        self.runs: list[RunRecord] = []
        self.annotations: list[str] = []  # of replicates
        self.result_annotations: dict[str, bool] = {}  # SkyDIA's, and whether each is true/false
        self._run_of: dict[RunKey, int] = {}
        root, settings = next(self._elements), next(self._elements, None)
        if settings is None or settings.tag != "settings_summary":
            raise UnusableError("has no settings", SAVE_ADVICE)
        try:
            self._format = float(root.get("format_version", 0))
            self._read_settings(settings)
        except _FAULTS as error:
            raise _unreadable("settings", error, settings.sourceline) from None

    def _read_settings(self, settings: Element) -> None:
        def setting(tag: str, name: str, default: str) -> str:
            return next((one.get(name, default) for one in settings.iter(tag)), default)

        self.mz_tolerance = float(setting("transition_instrument", "mz_match_tolerance", "0.055"))
        self.has_ms1 = setting("transition_full_scan", "precursor_isotopes", "None") != "None"
        # Skyline never quantifies the fragments of a DDA document.
        is_dda = setting("transition_full_scan", "acquisition_method", "") == "DDA"
        self._ms_level = "1" if is_dda else setting("quantification", "ms_level", "")
        self._labels = read_labels(settings)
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
                "SampleDilutionFactor": replicate.get("sample_dilution_factor", ""),
            }
            self.runs.append(RunRecord(notes | cells, level))

    def precursors(
        self, columns: Container[str], transition_peaks: bool
    ) -> Iterator[PrecursorRecord]:
        """Peaks have only the wanted `columns`. Those of transitions are most of a document."""
        self._peaks = PeakReader(self._run_of, columns, self.result_annotations)
        self._transition_peaks = self._peaks if transition_peaks else None
        proteins, peptides, protein = Siblings(), Siblings(), {"ProteinName": ""}
        for element in self._elements:
            if element.tag in GROUPS:
                name = element.get("label_name") or element.get("name", "")
                protein = {"ProteinName": name, "ProteinGene": element.get("gene", "")}
                peptides = Siblings(proteins.path(name))
            elif element.tag in TARGETS:
                try:
                    yield from self._precursors_of(element, protein, peptides)
                except _FAULTS as error:
                    raise _unreadable(element.tag, error, element.sourceline) from None

    def _precursors_of(
        self, owner: Element, protein: Cells, peers: Siblings
    ) -> Iterator[PrecursorRecord]:
        molecule = read_molecule(dict(owner.items())) if owner.tag == "molecule" else None
        if molecule:
            # A locator words a mass in the user's language and number format.
            text, is_exact = (
                molecule.shown or name_by_mass(dict(owner.items())),
                bool(molecule.shown),
            )
            path = peers.path(text)
            # MoleculeLocator only tells isomers apart, and never goes back to Skyline.
            names = {"MoleculeName": molecule.name, "Molecule": text}
            names["MoleculeLocator"] = locator("Molecule", path)
        else:
            text, is_exact = self._sequence(owner)
            path, names = peers.path(text), {"PeptideModifiedSequence": text}
        shared = (
            names
            | protein
            | {
                "IsDecoy": owner.get("decoy", "false").title(),
                "StandardType": owner.get("standard_type", ""),
                "RetentionTimeCalculatorScore": owner.get("rt_calculator_score", ""),
                "PredictedRetentionTime": owner.get("explicit_retention_time")
                or owner.get("predicted_retention_time", ""),
                "ExplicitRetentionTime": owner.get("explicit_retention_time", ""),
                "ExplicitRetentionTimeWindow": owner.get("explicit_retention_time_window", ""),
                "QuantificationMsLevel": self._ms_level,
            }
        )
        siblings = Siblings(path if is_exact else None)
        for element in owner.iterfind("precursor"):
            relative = relative_time(self._labels, owner, element.get("isotope_label", "light"))
            cells = shared | {"RelativeRetentionTime": relative}
            yield self._precursor(element, cells, molecule, siblings)

    def _precursor(
        self, element: Element, shared: Cells, molecule: Molecule | None, siblings: Siblings
    ) -> PrecursorRecord:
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
        return PrecursorRecord(
            cells,
            path,
            float(cells["PrecursorMz"]),
            charge < 0,
            spectrum_filter,
            self._peaks.of_precursor(element),
            named(read_ions(element, self._transition_peaks), path, charge, molecule),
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


def _spectrum_filter(precursor: Element) -> SpectrumFilter:
    return tuple(
        tuple((one.get("column", ""), one.get("opname", ""), one.get("operand", "")) for one in of)
        for of in precursor.iterfind("spectrum_filter")
    )


def _unreadable(what: str, error: Exception, line: int) -> UnusableError:
    detail = f"{error} is missing" if isinstance(error, KeyError) else error
    return UnusableError(f"its {what} cannot be read ({detail})", SAVE_ADVICE, f"line {line}")
