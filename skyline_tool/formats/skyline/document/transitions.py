"""A precursor's transitions, from XML or from the compact format, under Skyline's names."""

import base64
from typing import Any, NamedTuple

from skyline_tool.formats.skyline.document import protobuf
from skyline_tool.formats.skyline.document.locators import Siblings, charge_mark, locator
from skyline_tool.formats.skyline.document.molecules import Molecule, molecule_of, read_molecule
from skyline_tool.formats.skyline.document.peaks import PeakReader
from skyline_tool.formats.skyline.document.records import Cells, TransitionRecord
from skyline_tool.formats.xml import Element

_ION_TYPES = "", "a", "b", "c", "x", "y", "z", "precursor", "custom", "zh", "zhh"


class Ion(NamedTuple):
    """A transition as either form of document gives it."""

    kind: str
    ordinal: int
    isotope: int
    loss_da: float
    charge: str
    molecule: Molecule  # of a molecule's fragment or a reporter ion
    product_mz: float
    library_intensity: str
    quantitative: bool
    peaks: dict[int, Cells]


def read_ions(precursor: Element, reader: PeakReader | None) -> list[Ion]:
    """Without a `reader`, they have no peaks."""
    if (compact := precursor.findtext("transition_data")) is not None:
        transitions = protobuf.parse("Transitions", base64.b64decode(compact)).transitions
        return [_compact_ion(one, reader) for one in transitions]
    return [_written_ion(one, reader) for one in precursor.iterfind("transition")]


def _written_ion(element: Element, reader: PeakReader | None) -> Ion:
    peaks, library = {}, element.find("transition_lib_info")
    if reader and (packed := element.findtext("results_data")):
        peaks = reader.of_compact(base64.b64decode(packed))
    elif reader:
        peaks = reader.of_transition(element)
    return Ion(
        kind=element.get("fragment_type", "custom"),
        ordinal=int(element.get("fragment_ordinal", 0)),
        isotope=int(element.get("mass_index", 0)),
        loss_da=float(element.get("loss_neutral_mass", 0)),
        charge=element.get("product_charge", ""),
        molecule=read_molecule(dict(element.items())),
        product_mz=float(element.findtext("product_mz", "")),
        library_intensity="" if library is None else library.get("intensity", ""),
        quantitative=element.get("quantitative") != "false",
        peaks=peaks,
    )


def _compact_ion(message: Any, reader: PeakReader | None) -> Ion:
    if not message.product_mz:
        raise ValueError("a transition has no product m/z")
    name = message.reporter_name.value or message.custom_name.value
    return Ion(
        kind=_ION_TYPES[message.ion_type],
        ordinal=message.ordinal,
        isotope=message.isotope,
        loss_da=message.lost_mass,
        charge=str(message.charge or ""),
        molecule=molecule_of(name, message.molecule_id.value, message.formula.value),
        product_mz=message.product_mz,
        library_intensity=f"{message.library.intensity:.9g}" if message.HasField("library") else "",
        quantitative=not message.not_quantitative,
        peaks=reader.of_compact(message.results) if reader else {},
    )


def named(
    ions: list[Ion], path: str | None, precursor_charge: int, owner: Molecule | None
) -> list[TransitionRecord]:
    """The transitions of the precursor at `path`; `owner` is its molecule, if it is no peptide."""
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
            "FragmentIon": name + (f" -{round(ion.loss_da, 1):g}" if ion.loss_da else ""),
            "ProductCharge": charge,
            "ProductMz": f"{ion.product_mz:.6f}",
            "LibraryIntensity": ion.library_intensity,
            "Quantitative": str(ion.quantitative),
            "TransitionLocator": locator("Transition", siblings.path(level)),
        }
        is_intact = is_precursor and not ion.loss_da
        transitions.append(TransitionRecord(cells, ion.product_mz, is_intact, ion.peaks))
    return transitions


def _custom(ion: Ion) -> Molecule | None:
    return ion.molecule if ion.kind in ("custom", "") else None


def _ion_name(ion: Ion) -> str:
    if molecule := _custom(ion):
        return molecule.shown or f"Ion [{ion.product_mz:.4f}]"
    if ion.kind == "precursor":
        return ion.kind + (f" [M{ion.isotope:+d}]" if ion.isotope else "")
    return f"{ion.kind}{ion.ordinal}"
