"""Skyline's importer of peptide transition lists, after its source. No Skyline has confirmed it.

The rules are those of Model/Import.cs, TransitionCalc.cs, Transition.cs, TransitionGroup.cs and
Serialization/DocumentReader.cs. Like Skyline, it explains each m/z by itself and ignores the names
of ions. Masses come from pyteomics, and nothing from SkyDIA.
"""

import csv
import re
from dataclasses import dataclass, field
from itertools import combinations
from typing import NamedTuple
from xml.etree import ElementTree

import pandas as pd
from pyteomics import mass

PROTON, NEUTRON = 1.00727646, 1.003355
PRECURSOR_SHIFTS = set(range(30))  # of either sign
PRODUCT_SHIFTS = {0, 1, 2, 3, 4, 5, 8, 10}
SERIES = ("yb", "zc", "xa")  # by priority; one in the settings admits its partner
HEAVY_ATOMS = {"13C": ("C", 1.0033548), "15N": ("N", 0.9970349), "2H": ("H", 1.0062767)}
_ION_MASS = {s: mass.fast_mass("G", s) - mass.std_aa_mass["G"] for s in "abcxyz"}


class Modification(NamedTuple):
    residues: str  # empty for any
    mass: float
    terminus: str = ""
    losses: tuple[float, ...] = ()

    def fits(self, sequence, at):
        place = {"N": 0, "C": len(sequence) - 1}.get(self.terminus, at)
        return at == place and sequence[at] in (self.residues or sequence[at])


@dataclass
class Settings:
    fixed: tuple[Modification, ...] = ()
    variable: tuple[Modification, ...] = ()
    heavy: tuple[Modification, ...] = ()  # not those that are set peptide by peptide
    tolerance: float = 0.055
    instrument: tuple[float, float] = (50, 2000)
    isolation: tuple[float, float] = (0, 1e4)
    high_resolution_ms1: bool = False
    series: str = "y"
    max_losses: int = 1


class Product(NamedTuple):
    name: str
    mz: float
    shift: int | None  # None for an isotope of the precursor
    loss: float = 0.0


@dataclass
class Imported:
    rows: list[dict] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)  # any one stops SkylineCmd

    @property
    def table(self):
        return pd.DataFrame(self.rows)

    @property
    def can_be_reopened(self):
        """A saved document is refused if a transition of a decoy has no shift, not even 0."""
        return not any(row["IsDecoy"] and row["ProductShift"] is None for row in self.rows)


def import_transition_list(path, settings):
    with path.open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    if not all(row.get("LabelType", "").lower() in ("l", "h", "light", "heavy") for row in rows):
        rows = [row | {"LabelType": ""} for row in rows]  # the column is known by its content
    imported, irts = Imported(), {}
    product_column = _product_column(rows[0], settings)
    for line, row in enumerate(rows, 2):
        try:
            read = _read(row, product_column, settings)
            key = read["Sequence"], read["Label"], read["PrecursorCharge"]
            if irts.setdefault(key, row.get("iRT")) != row.get("iRT"):
                raise ValueError("one precursor has two iRT values")
            imported.rows.append(read | {"Row": line - 2})
        except ValueError as error:
            imported.errors.append(f"line {line}: {error}")
    return imported


def _product_column(row, settings):
    """Whatever the headers say: the largest plain number of the first row that is some ion."""
    numbers = {name: float(text) for name, text in row.items() if re.fullmatch(r"[\d.]+", text)}
    fits = [
        (value, name)
        for form in _precursors(row, settings)
        for name, value in numbers.items()
        if name != "PrecursorMz" and any(form.product(value, z + 1) for z in range(form.charge))
    ]
    return max(fits, default=(0, "ProductMz"))[1]


def _read(row, product_column, settings):
    for column in ("iRT", "LibraryIntensity"):
        if row.get(column) == "":
            raise ValueError(f"invalid {column}")
    forms = list(_precursors(row, settings))
    if not forms:
        raise ValueError("the precursor m/z does not fit the peptide")
    product_mz = float(row[product_column] or 0)
    for what, mz, (low, high) in (
        ("precursor", float(row["PrecursorMz"]), settings.instrument),
        ("precursor", float(row["PrecursorMz"]), settings.isolation),
        ("product", product_mz, settings.instrument),
    ):
        if not low <= mz <= high:
            raise ValueError(f"the {what} m/z is out of range")
    for form in forms:
        if product := form.product(product_mz, int(row["ProductCharge"])):
            return {
                "ProteinName": "Decoys" if form.shift else row["ProteinName"],
                "Sequence": row["PeptideModifiedSequence"],
                "Label": form.label,
                "PrecursorCharge": form.charge,
                "PrecursorMz": form.mz + form.shift,
                "IsDecoy": form.shift != 0,
                "Shift": form.shift,
                "Ion": product.name,
                "Loss": product.loss,
                "ProductMz": product.mz,
                "ProductShift": product.shift,
            }
    raise ValueError("no product ion fits")


def _precursors(row, settings):
    """The column Decoy allows a shift, and only a shift makes a decoy."""
    shifts = PRECURSOR_SHIFTS if row.get("Decoy", "").lower() == "true" else {0}
    given = {"h": ["heavy"], "l": ["light"]}.get(row["LabelType"][:1].lower(), ["light", "heavy"])
    for label in given:
        if label == "light" or settings.heavy:
            form = Form(row["PeptideModifiedSequence"], label, row["PrecursorCharge"], settings)
            form.shift = _shift(float(row["PrecursorMz"]) - form.mz, shifts, settings.tolerance)
            if form.shift is not None:
                yield form


def _shift(difference, allowed, tolerance):
    """The tolerance is one-sided, so up to half a unit short of a shift passes for that shift."""
    whole = round(abs(difference))
    if abs(difference) - whole <= tolerance and whole in allowed:
        return whole if difference > 0 else -whole
    return None


class Form:
    """A peptide with one label and charge."""

    def __init__(self, sequence, label, charge, settings):
        self.label, self.charge, self.settings, self.shift = label, int(charge), settings, 0
        parts = re.findall(r"([A-Z])(?:\[([^]]+)\])?", sequence)
        letters = "".join(letter for letter, _ in parts)
        self.masses, self.losses = [], []
        for at, (letter, written) in enumerate(parts):
            mods = _modifications(letters, at, float(written or 0), settings)
            mods += [m for m in settings.heavy if label == "heavy" and m.fits(letters, at)]
            self.masses.append(mass.std_aa_mass[letter] + sum(m.mass for m in mods))
            self.losses.append([loss for m in mods for loss in m.losses])
        self.mz = (sum(self.masses) + _ION_MASS["y"]) / self.charge + PROTON

    def product(self, mz, charge):
        if self.settings.high_resolution_ms1 and charge == self.charge:
            for index in range(-1, 7):  # never shifted
                if abs(mz - (own := self.mz + index * NEUTRON / charge)) <= self.settings.tolerance:
                    return Product("precursor", own, None)
        whole = [("precursor", "y", slice(None))] if charge == self.charge else []
        pairs = [pair for pair in SERIES if set(pair) & set(self.settings.series)]
        found = []
        for ions in (whole, *map(self._ions, pairs)):
            found += [one for ion in ions for one in self._fits(*ion, mz, charge)]
            found.sort(key=lambda one: (one.shift != 0, one.loss != 0, abs(one.mz - mz)))
            if found and abs(found[0].mz - mz) <= self.settings.tolerance:
                break
        return found[0] if found else None

    def ladder(self):
        """The m/z of the b and y ions with one or two charges."""
        return [
            (sum(self.masses[part]) + _ION_MASS[series]) / charge + PROTON
            for _, series, part in self._ions("yb")
            for charge in range(1, min(self.charge, 2) + 1)
        ]

    def _ions(self, pair):
        return [
            (f"{series}{n}", series, slice(n) if series in "abc" else slice(-n, None))
            for series in pair
            for n in range(1, len(self.masses))
        ]

    def _fits(self, name, series, part, mz, charge):
        possible = [loss for own in self.losses[part] for loss in own]
        counts = range(self.settings.max_losses + 1)
        for loss in {sum(some) for count in counts for some in combinations(possible, count)}:
            own = (sum(self.masses[part]) + _ION_MASS[series] - loss) / charge + PROTON
            shift = _shift(mz - own, PRODUCT_SHIFTS if self.shift else {0}, self.settings.tolerance)
            if shift is not None:
                yield Product(name, own + shift, shift, loss)


def _modifications(letters, at, written, settings):
    """Skyline would look in Unimod for a mass that the document lacks; here it is as written."""
    fixed = [m for m in settings.fixed if m.fits(letters, at)]
    rest = written - sum(m.mass for m in fixed)
    if not written or abs(rest) < 0.06:
        return fixed
    known = (m for m in settings.variable if m.fits(letters, at) and abs(m.mass - rest) < 0.06)
    return [*fixed, next(known, Modification("", rest))]


def settings_of(sky):
    """From an open .sky file."""
    root = next(e for _, e in ElementTree.iterparse(sky) if e.tag == "settings_summary")

    def value(tag, name, default):
        return next((one.get(name, default) for one in root.iter(tag)), default)

    def modifications(path, wanted):
        return tuple(m for e in root.iterfind(path) if wanted(e) for m in _declared(e))

    def is_implicit(element):
        return "true" not in (element.get("variable"), element.get("explicit_decl"))

    analyzer = value("transition_full_scan", "precursor_mass_analyzer", "qit")
    heavy = [e for e in root.iter("heavy_modifications") if e.get("isotope_label") is None]
    return Settings(
        fixed=modifications(".//static_modifications/*", is_implicit),
        variable=modifications(".//static_modifications/*", lambda e: not is_implicit(e)),
        heavy=tuple(m for one in heavy for e in one if is_implicit(e) for m in _declared(e)),
        tolerance=float(value("transition_instrument", "mz_match_tolerance", 0.055)),
        instrument=tuple(float(value("transition_instrument", n, 0)) for n in ("min_mz", "max_mz")),
        high_resolution_ms1=analyzer != "qit",
        series=value("transition_filter", "fragment_types", "y"),
        max_losses=int(value("peptide_modifications", "max_neutral_losses", 1)),
    )


def _declared(element):
    residues, terminus = element.get("aminoacid", "").replace(", ", ""), element.get("terminus", "")
    losses = tuple(float(loss.get("massdiff_monoisotopic")) for loss in element)
    if atoms := [atom for label, atom in HEAVY_ATOMS.items() if element.get(f"label_{label}")]:
        for one in residues or "ACDEFGHIKLMNPQRSTVWY":
            gain = sum(mass.std_aa_comp[one][atom] * more for atom, more in atoms)
            yield Modification(one, gain, terminus)
    else:
        formula = element.get("formula", "").replace("H'", "H[2]").replace("C'", "C[13]")
        gained, _, lost = formula.replace("N'", "N[15]").replace(" ", "").partition("-")
        change = mass.calculate_mass(formula=gained) - mass.calculate_mass(formula=lost)
        change += float(element.get("massdiff_monoisotopic", 0)) * (not formula)
        yield Modification(residues, change, terminus, losses)
