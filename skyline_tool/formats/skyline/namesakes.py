"""Tell apart precursors that have one name: by their m/z, and by their place in the document.

| They differ in | They are |
|---|---|
| Nothing but their protein | Copies of one precursor |
| The m/z of the first label, or their explicit time | Analytes of their own |
| The m/z of a later label | Labels of one analyte, such as two heavy forms |
| Their place alone, if they are molecules | Analytes of their own: they may be isomers |
"""

import numpy as np
import pandas as pd

from skyline_tool.formats.skyline.numbering import numbered

NAME = ["peptide", "PrecursorCharge", "IsDecoy", "is_molecule", "adduct"]
LABEL = ["is_heavy", "IsotopeLabelType", "PrecursorAdduct", "SpectrumFilter"]
_OWN = ["report", "node", "ProteinName", "PrecursorMz", "ModifiedSequence", "ExplicitRetentionTime"]

_SAME_MZ = 5e-4  # within one report; 13C for 15N makes 0.002 at charge 3
# Between reports, which may be rounded. A molecule's m/z is often typed in.
_SAME_PEPTIDE_MZ, _SAME_MOLECULE_MZ = 0.006, 0.5
_ALONE: dict[str, int | str] = {"form": 0, "variant": 0, "Form": "", "shares_name": False}


def tell_apart(transitions: pd.DataFrame) -> pd.DataFrame:
    """For each row: its `form` among the analytes of its NAME, its `variant` among the precursors
    of its LABEL, the `Form` that tables show, and whether its report has several such analytes."""
    name = numbered(transitions, NAME)
    rows = transitions[_OWN].assign(
        name=name, label=numbered(transitions, LABEL), is_molecule=transitions.is_molecule
    )
    precursor = numbered(rows, ["name", "label", *_OWN])
    rows = rows.assign(precursor=precursor).drop_duplicates("precursor").set_index("precursor")
    rows = rows[rows["name"].isin(rows["name"][rows.duplicated(["name", "label"])])]
    found = _told_apart(rows) if len(rows) else pd.DataFrame([_ALONE])[:0]
    columns = {key: found[key].reindex(precursor, fill_value=x) for key, x in _ALONE.items()}
    return pd.DataFrame(columns).set_axis(transitions.index)


def _told_apart(rows: pd.DataFrame) -> pd.DataFrame:
    rows = rows.assign(variant=_variants(rows))
    rows["place"] = _places(rows)
    rows["form"] = _forms(rows)
    rows["variant"] = numbered(rows, ["variant"], ["name", "form", "label"])
    twin = numbered(rows, ["form", "variant"], ["name", "label"])
    number = twin.groupby([rows["name"], rows.label]).transform("max").gt(0) * (twin + 1)
    shares_name = rows.groupby(["name", "report"]).form.transform("nunique") > 1
    return rows.assign(Form=number.astype(str).replace("0", ""), shares_name=shares_name)


def _variants(rows: pd.DataFrame) -> "pd.Series[int]":
    """The rank of each m/z in its label. Without m/z, that of the labelled sequence."""

    def clusters(keys: list[str], tolerance: "pd.Series[float] | float") -> "pd.Series[int]":
        ordered = rows.assign(tolerance=tolerance).sort_values([*keys, "PrecursorMz"])
        is_new = ordered.groupby(keys).PrecursorMz.diff() > ordered.tolerance
        return (
            is_new.astype(int).groupby([ordered[key] for key in keys]).cumsum().reindex(rows.index)
        )

    label = [rows["name"], rows.label]
    has_two = clusters(["name", "label", "report"], _SAME_MZ).groupby(label).transform("max") > 0
    between = rows.is_molecule.map({True: _SAME_MOLECULE_MZ, False: _SAME_PEPTIDE_MZ})
    by_mz = clusters(["name", "label"], between.mask(has_two, _SAME_MZ))
    by_text = numbered(rows, ["ModifiedSequence"], ["name", "label", "report"])
    return by_mz.where(rows.PrecursorMz.notna(), by_text)


def _places(rows: pd.DataFrame) -> "pd.Series[int]":
    """Ranks among the precursors of one m/z. A peptide may repeat in a protein, with that m/z."""
    alike = ["name", "label", "variant", "report"]
    time_min = rows.ExplicitRetentionTime
    time_min = time_min.fillna(rows.groupby(alike).ExplicitRetentionTime.transform("min"))
    twin = rows.node.str.extract(r"(\?index=\d+)$")[0].fillna("").where(rows.PrecursorMz.isna(), "")
    place = twin.mask(rows.is_molecule, rows.ProteinName + rows.node)
    return numbered(rows.assign(time_min=time_min, place=place), ["time_min", "place"], alike)


def _forms(rows: pd.DataFrame) -> "pd.Series[int]":
    """The first label decides. A later one joins the first that it stands beside in the document;
    else the only form; else the form of its own rank, if it has as many as the first."""
    own = numbered(rows, ["variant", "place"], ["name", "label"])
    is_first = rows.label == rows.groupby("name").label.transform("min")
    first = own.where(is_first)
    beside = first.groupby([rows[key] for key in ("name", "report", "ProteinName", "node")])
    forms = first.groupby(rows["name"]).transform("max") + 1
    as_many = own.groupby([rows["name"], rows.label]).transform("max") + 1 == forms
    form = np.select(
        [is_first, beside.transform("nunique") == 1, forms == 1, as_many],
        [own, beside.transform("min"), 0, own],
        forms + own,
    )
    return pd.Series(form, rows.index).astype(int)
