"""What each row's peptide or molecule is called, from whichever columns the report has."""

import re

import pandas as pd

from skyline_tool.formats.skyline import cells

_LEVEL = r'(?:[^/"]|"[^"]*")*'  # of a locator
_MOLECULE_PATH = re.compile(rf"\w+:(/{_LEVEL}/({_LEVEL}))")
_PEPTIDE_ION = r"[abcxyz]\d"
_LOCATORS = "MoleculeLocator", "TransitionLocator", "PrecursorLocator"


def names_of(text: pd.DataFrame) -> pd.DataFrame:
    """The `name` (a sequence or a molecule's), `is_molecule`, its `adduct`, and `has_skyline_name`.

    The last is whether a boundary file can speak of it, and of no other molecule, by that name.
    """
    name = text.PeptideModifiedSequence
    name = name.mask(name.isin(cells.MISSING), text.ModifiedSequence)
    # A chromatogram export has a molecule's name and adduct in place of sequence and charge.
    adduct_for_charge = text.PrecursorCharge.str.startswith("[")
    adduct = text.PrecursorAdduct.mask(adduct_for_charge, text.PrecursorCharge)
    adduct = adduct.mask(adduct.isin(cells.MISSING), "")
    is_named = name.isin(cells.MISSING) & ~text.MoleculeName.isin(("", "#N/A"))
    name = name.mask(name.isin(cells.MISSING), text.PeptideSequence)
    name = name.mask(is_named, text.MoleculeName)

    is_blank = name.isin(cells.MISSING) & ~is_named
    is_unnamed = is_blank & ((adduct != "") | ~text.FragmentIon.str.match(_PEPTIDE_ION))
    is_molecule = is_named | is_unnamed | adduct_for_charge
    table = pd.DataFrame(
        {
            "name": name.mask(is_blank, text.MoleculeText),
            "is_molecule": is_molecule,
            "adduct": adduct.where(is_molecule, ""),
            "has_skyline_name": True,
        }
    )
    if is_unnamed.any():
        own = _name_unnamed(text[is_unnamed])
        table.loc[is_unnamed, "name"], table.loc[is_unnamed, "has_skyline_name"] = own
    return table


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
