"""What each row's peptide or molecule, and its ion, are called, in any of the report's columns."""

import re
from functools import cache

import numpy as np
import pandas as pd

from skyline_tool.formats.skyline import cells
from skyline_tool.formats.skyline.columns import ION_PARTS

DECOY_LIST = r"Decoys\d*"  # the name that Skyline gives the list of its decoys
_LEVEL = r'(?:[^/"]|"[^"]*")*'  # of a locator
_MOLECULE_PATH = re.compile(rf"\w+:(/{_LEVEL}/({_LEVEL}))")
_PEPTIDE_ION = r"[abcxyz]\d"
_UNNAMED_ION = "Ion ["  # as Skyline shows a molecule's fragment
_LOCAL_PRECURSOR = "^(?:プリカーサー|母离子|Precursor)"
_BRACKETED = r"\[[^\]]*\]+|\([^)]*\)+"
_SHOWN_PRECURSOR = r"^(\d+[.,]\d+)(\++|-+|, [+-]\d+|\[.*\]\S*)(?: \((.+)\))?"  # 487.2567++ (heavy)
_LOCATORS = "MoleculeLocator", "TransitionLocator", "PrecursorLocator"


def names_of(text: pd.DataFrame) -> pd.DataFrame:
    """The `name` (a sequence or a molecule's), `is_molecule`, its `adduct`, and `has_skyline_name`.

    The last is whether a boundary file can speak of it, and of no other molecule, by that name.
    `node` is its path in the document, if the report has a locator.
    """
    name = text.PeptideModifiedSequence
    name = name.mask(name.isin(cells.MISSING), text.ModifiedSequence)
    # A chromatogram export has a molecule's name and adduct in place of sequence and charge.
    adduct_for_charge = text.PrecursorCharge.str.startswith("[")
    adduct = text.PrecursorAdduct.mask(adduct_for_charge, text.PrecursorCharge)
    adduct = adduct.mask(adduct.isin(cells.MISSING), "")
    is_named = name.isin(cells.MISSING) & ~text.MoleculeName.isin(("", "#N/A"))
    is_shown = name.isin(cells.MISSING) & ~text.PeptideSequence.isin(cells.MISSING)
    name = name.mask(name.isin(cells.MISSING), text.PeptideSequence)
    name = name.mask(is_named, text.MoleculeName)

    is_blank = name.isin(cells.MISSING) & ~is_named
    is_unnamed = is_blank & ((adduct != "") | ~text.FragmentIon.str.match(_PEPTIDE_ION))
    is_molecule = is_named | is_unnamed | adduct_for_charge | _is_no_peptide(name, text, is_shown)
    table = pd.DataFrame(
        {
            "name": name.mask(is_blank, text.MoleculeText),
            "is_molecule": is_molecule,
            "adduct": adduct.where(is_molecule, ""),
            "has_skyline_name": True,
            "node": _nodes(text),
        }
    )
    if is_unnamed.any():
        own = _name_unnamed(text[is_unnamed])
        table.loc[is_unnamed, "name"], table.loc[is_unnamed, "has_skyline_name"] = own
    return table


def _is_no_peptide(
    name: "pd.Series[str]", text: pd.DataFrame, is_shown: "pd.Series[bool]"
) -> "pd.Series[bool]":
    """Skyline also shows molecules under the caption Peptide, where a peptide has only capitals."""
    is_other = ~name.str.replace(_BRACKETED, "", regex=True).str.fullmatch("[A-Z]*")
    by_name = is_shown & is_other & ~text.FragmentIon.str.match(_PEPTIDE_ION)
    has_own_ions = name.isin(name[text.FragmentIon.str.startswith(_UNNAMED_ION)])
    has_backbone = name.isin(name[text.FragmentIon.str.match(_PEPTIDE_ION)])
    return by_name | (has_own_ions & ~has_backbone & (is_shown | is_other))


def _nodes(text: pd.DataFrame) -> "pd.Series[str]":
    nodes = pd.Series("", text.index)
    for name in text.columns.intersection(list(_LOCATORS)):
        own = text[name].where(text[name].str.match(_MOLECULE_PATH.pattern), "")
        nodes = nodes.mask(
            nodes == "", own.str.replace(_MOLECULE_PATH.pattern + ".*", r"\1", regex=True)
        )
    return nodes


def _name_unnamed(text: pd.DataFrame) -> tuple["pd.Series[str]", "pd.Series[bool]"]:
    """Skyline shows an accession, a formula or masses instead, and puts that in locators too."""
    locators = text.filter(_LOCATORS).to_numpy().tolist()
    found = pd.DataFrame(list(map(_molecule_in, locators)), text.index, ["path", "name"])
    name = text.MoleculeText.mask(text.MoleculeText.isin(("", "#N/A")), found["name"])
    has_text = name != ""
    has_mz = ~text.PrecursorMz.isin(cells.MISSING)
    name = name.mask(~has_text & has_mz, "Molecule at m/z " + text.PrecursorMz)
    # Isomers have the same text, but are not copies of one another.
    place = found.path.groupby(name).rank("dense").astype(int)
    is_shared = place.groupby(name).transform("max") > 1
    return name.mask(is_shared, name + " (" + place.astype(str) + ")"), has_text & ~is_shared


def _molecule_in(locators: list[str]) -> tuple[str, str]:
    """The molecule's path and its name, from the first locator that has them."""
    for found in filter(None, map(_MOLECULE_PATH.match, locators)):
        name = re.sub(r"\?index=\d+$", "", found[2])
        return found[1], name[1:-1].replace('""', '"') if name.startswith('"') else name
    return "", ""


def ion_names(text: pd.DataFrame) -> "pd.Series[str]":
    """As Skyline's invariant FragmentIon, which is put together where a report has its parts."""
    name = text.FragmentIon
    if (lacking := name == "").any():
        parts = text.loc[lacking, list(ION_PARTS)].to_numpy(object)
        name = name.mask(
            lacking, pd.Series([_ion_name(*one) for one in parts], name.index[lacking])
        )
        name = name.mask(name == "", text.Transition)
    return name.str.replace(_LOCAL_PRECURSOR, "precursor", regex=True)


@cache
def _ion_name(kind: str, *numbers: str) -> str:
    if kind in cells.MISSING:
        return ""
    values = pd.to_numeric([one.replace(",", ".") for one in numbers], errors="coerce")
    ordinal, loss_da, isotope = np.nan_to_num(values)
    name = f"{kind}{ordinal:g}" if re.fullmatch("[abcxyz].{0,2}", kind) else kind
    return name + f" -{round(loss_da, 1):g}" * bool(loss_da) + f" [M{isotope:+g}]" * bool(isotope)


def with_precursor_text(text: pd.DataFrame) -> pd.DataFrame:
    """The column Precursor stands in for a lacking m/z, charge and label."""
    if (text.Precursor == "").all():
        return text
    mz, mark, label = (part for _, part in text.Precursor.str.extract(_SHOWN_PRECURSOR).items())
    signs = (mark.str.count(r"\+") - mark.str.count("-")).astype("Int64").astype(str)
    charge = mark.str.removeprefix(", ").where(mark.str.contains(r"[\d\[]"), signs)
    found = {"PrecursorMz": mz, "PrecursorCharge": charge, "IsotopeLabelType": label}
    return text.assign(
        **{
            name: text[name].mask((text[name] == "") & own.notna(), own)
            for name, own in found.items()
        }
    )
