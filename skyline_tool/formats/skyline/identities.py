"""Which analytes, labels and transitions the rows of the reports speak of.

Everything is numbered in sorted order, so that the order of the rows cannot matter.
"""

import re
from collections import defaultdict

import numpy as np
import pandas as pd
import pyarrow as pa

from dia_plugins.chemistry import sequences
from dia_plugins.chemistry.masses import PROTON_DA
from dia_plugins.data.arrays import Bools
from dia_plugins.data.identities import Identities
from dia_plugins.data.traces import RELATIVE_TIMES, is_intact
from skyline_tool.formats.skyline import cells
from skyline_tool.formats.skyline.cells import RowError, refuse
from skyline_tool.formats.skyline.names import ion_names, names_of, with_precursor_text
from skyline_tool.formats.skyline.namesakes import LABEL, NAME, tell_apart
from skyline_tool.formats.skyline.numbering import natural_rank, numbered

_LAST_LEVEL = r'/(?:[^/"]|"[^"]*")*$'  # of a locator
_ADDUCT_LABEL = r"(?<=M)(?:\([^)]*\)|[^+\-\]]*)"  # 6C13 in [M6C13+H]
_TRIMMED = "PeptideModifiedSequence", "ModifiedSequence", "IsotopeLabelType", "FragmentIon"
_KEPT_AS_TEXT = "ProteinName", "FragmentIon", "TransitionLocator", "SpectrumFilter", "StandardType"
_UNSHIFTED_MZ = 0.2  # allows for rounded modifications
_NO_NAME = "Export PeptideModifiedSequence, and MoleculeName and Peptide for small molecules"


def parse_transitions(text: pd.DataFrame) -> pd.DataFrame:
    """Typed columns from the text of distinct transitions. A RowError counts in these rows."""

    def column(name: str) -> pa.Array:
        return pa.array(text[name].tolist(), pa.string())

    text = text.assign(**{name: text[name].str.strip() for name in _TRIMMED})
    text = with_precursor_text(text).assign(FragmentIon=ion_names(text))
    names = names_of(text)
    sequence, is_molecule, label = names["name"], names.is_molecule, text.IsotopeLabelType
    check_sequences(sequence.mask(is_molecule & (sequence != ""), "K"))
    refuse((text.FragmentIon == "").to_numpy(), "FragmentIon", "the ion has no name")
    relative = text.RelativeRetentionTime.str.lower()
    table = text[list(_KEPT_AS_TEXT)].assign(
        PeptideModifiedSequence=sequence,
        ModifiedSequence=_labelled(text.ModifiedSequence, sequence),
        RelativeRetentionTime=relative.where(relative.isin(RELATIVE_TIMES), RELATIVE_TIMES[0]),
        ProteinGene=text.ProteinGene.str.strip().replace("#N/A", ""),
        is_molecule=is_molecule,
        node=names.node,
        has_skyline_name=names.has_skyline_name,
        PrecursorAdduct=names.adduct,
        IsotopeLabelType=label.mask(label.str.lower().isin(("", "#n/a", "light")), "light"),
        IsDecoy=cells.flags(column("IsDecoy"), "IsDecoy", default=False),
        Quantitative=cells.flags(column("Quantitative"), "Quantitative", default=True),
        **{
            name: cells.numbers(column(name), name)
            for name in (
                "PrecursorMz",
                "ProductMz",
                "LibraryIntensity",
                "RetentionTimeCalculatorScore",
                "ExplicitRetentionTime",
                "ExplicitRetentionTimeWindow",
                "QuantificationMsLevel",
            )
        },
    )
    table["ProductCharge"] = _charges(column("ProductCharge"), "ProductCharge")
    table["PrecursorCharge"] = _charges(column("PrecursorCharge"), "PrecursorCharge")
    _fill_charges(table)
    labelled = text.PeptideModifiedSequence.isin(cells.MISSING) & (
        table.IsotopeLabelType != "light"
    )
    table["peptide"] = _without_labels(sequence, (labelled & ~is_molecule).to_numpy())
    return table


def check_sequences(column: "pd.Series[str]") -> None:
    for one in column.unique():
        if not sequences.is_valid(one):
            row = int((column == one).argmax())
            if one in ("", "#N/A"):
                raise RowError(row, "PeptideModifiedSequence", "is empty", _NO_NAME)
            cause = f"{cells.short(one)} is not a peptide sequence with closed brackets"
            raise RowError(row, "PeptideModifiedSequence", cause, "Write it like PEPC[+57]TIDEK")


def _charges(text: pa.Array, column: str) -> pd.arrays.IntegerArray:
    values = cells.charges(text, column)
    return pd.arrays.IntegerArray(np.nan_to_num(values).astype(np.int64), np.isnan(values))


def _labelled(given: "pd.Series[str]", unlabelled: "pd.Series[str]") -> "pd.Series[str]":
    """The sequence with its labels, where the report has one with the same residues."""
    pairs = list(zip(given.tolist(), unlabelled.tolist(), strict=True))
    fits = {
        pair: pair[0] == pair[1] or sequences.bare(pair[0]) == sequences.bare(pair[1])
        for pair in set(pairs)
    }
    return given.where(np.array([fits[pair] for pair in pairs], bool), unlabelled)


def _fill_charges(table: pd.DataFrame) -> None:
    unknown = table.PrecursorCharge.isna() & ~table.is_molecule
    refuse((unknown & table.PrecursorMz.isna()).to_numpy(), "PrecursorCharge", "is empty")
    if unknown.any():
        given = table.PeptideModifiedSequence[unknown], table.PrecursorMz[unknown]
        table.loc[unknown, "PrecursorCharge"] = list(map(sequences.charge_from_mz, *given))
        cause = "is empty, and cannot be computed since a modification's name is not in Unimod"
        refuse((unknown & table.PrecursorCharge.isna()).to_numpy(), "PrecursorCharge", cause)


def _without_labels(sequence: "pd.Series[str]", labelled: Bools) -> "pd.Series[str]":
    """Where a report has only the labelled sequence, find the light form that it belongs to."""
    if not labelled.any():
        return sequence
    light = defaultdict(list)
    for one in sequence[~labelled].unique():
        light[sequences.bare(one)].append(one)
    forms = {
        s: sequences.light_form(s, light[sequences.bare(s)]) for s in sequence[labelled].unique()
    }
    return sequence.where(~labelled, sequence.map(forms))


def number_transitions(table: pd.DataFrame) -> pd.DataFrame:
    """Sort, and add the numbers of analyte, label, transition (within analyte) and precursor.

    The index keeps each row's place in the input. Copies of a peptide, under two proteins or in
    two reports, are one analyte but different precursors. `namesake` numbers the precursors that
    have one name, charge and label type.
    """
    parent = table.TransitionLocator.str.replace(_LAST_LEVEL, "", regex=True)
    last = [own[len(up) :] for own, up in zip(table.TransitionLocator, parent, strict=True)]
    table = table.assign(
        is_heavy=table.IsotopeLabelType != "light",
        parent=parent,
        adduct=table.PrecursorAdduct.str.replace(re.compile(_ADDUCT_LABEL), "", n=1, regex=True),
        # Losses and some isotopes share an ion's name; m/z or else the locator tells them apart.
        mz=table.ProductMz.round(3),
        last=np.where(table.ProductMz.isna(), last, ""),
    )
    table = table.join(tell_apart(table))
    table["has_skyline_name"] &= ~table.pop("shares_name")
    table["analyte"] = numbered(table, [*NAME, "form"])
    # Precursors that differ in their spectrum filter share their peak, as labels do.
    table["label"] = numbered(table, [*LABEL, "variant"], within=["analyte"])
    table["namesake"] = numbered(
        table, ["analyte", "label"], within=[*NAME[:3], "IsotopeLabelType"]
    )
    table["ion"] = natural_rank(_linking_names(table))
    table["twin"] = numbered(
        table, ["mz", "last"], within=["analyte", "label", "ion", "ProductCharge"]
    )
    table["transition"] = numbered(table, ["ion", "ProductCharge", "twin"], within=["analyte"])
    table["precursor"] = numbered(table, ["analyte", "report", "ProteinName", "label", "parent"])
    table["adducts"] = _adducts_of_analyte(table)
    order = ["precursor", "transition", "TransitionLocator", "ProductMz", "LibraryIntensity"]
    return table.sort_values([*order, "Quantitative"]).drop(
        columns=["parent", "adduct", "mz", "last", "twin", "node", "variant"]
    )


def _linking_names(table: pd.DataFrame) -> "pd.Series[str]":
    """A molecule's fragments may be named by their mass, which a label changes.

    Those that are not in every label get one name, so that the order of their m/z links them.
    """
    own = table[table.is_molecule & ~table.FragmentIon.str.startswith("precursor")]
    labels = own.groupby("analyte").label.transform("nunique")
    unshared = own.groupby(["analyte", "FragmentIon"]).label.transform("nunique") < labels
    return table.FragmentIon.mask(table.index.isin(own.index[unshared]), "")


def _adducts_of_analyte(table: pd.DataFrame) -> "pd.Series[str]":
    """For a molecule, the adduct or else the charge of each label, joined by tabs; else empty."""
    own = table[table.is_molecule]
    marks = own.PrecursorAdduct.mask(own.PrecursorAdduct == "", own.PrecursorCharge.astype(str))
    joined = marks.groupby(own.analyte).agg(lambda all_: "\t".join(sorted(set(all_.fillna("")))))
    return joined.astype(str).reindex(table.analyte, fill_value="").set_axis(table.index)


def are_intact(ions: "pd.Series[str]") -> "pd.Series[bool]":
    return ions.isin(list(filter(is_intact, ions.unique())))


def identities_of(table: pd.DataFrame) -> Identities:
    """From any table whose rows are sorted by the number of their analyte."""
    analytes = table.drop_duplicates("analyte")
    return Identities(
        residues=tuple(
            name if is_molecule else sequences.bare(name)
            for name, is_molecule in zip(analytes.peptide, analytes.is_molecule, strict=True)
        ),
        peptide=analytes.groupby(["peptide", "form"], sort=False).ngroup().to_numpy(),
        charge=analytes.PrecursorCharge.to_numpy(float, na_value=np.nan),
        precursor_mz=analytes.PrecursorMz.to_numpy(float),
        is_decoy=analytes.IsDecoy.to_numpy(bool),
        is_molecule=analytes.is_molecule.to_numpy(bool),
        proteins=_of_each_analyte(table, "ProteinName", "ProteinName"),
        labels=_of_each_analyte(table, "label", "IsotopeLabelType"),
        is_shifted=analytes.analyte.isin(_shifted_decoys(table)).to_numpy(),
    )


def _of_each_analyte(table: pd.DataFrame, key: str, column: str) -> tuple[tuple[str, ...], ...]:
    rows = table.drop_duplicates(["analyte", key]).sort_values(["analyte", key])
    edges = np.flatnonzero(np.diff(rows.analyte)) + 1
    return tuple(map(tuple, np.split(rows[column].to_numpy(object), edges)))


def _shifted_decoys(table: pd.DataFrame) -> list[int]:
    """Those with MS1 traces. Skyline shifts its decoys' m/z, so that is assumed if unknown."""
    if "FragmentIon" not in table:
        return []
    rows = table[table.IsDecoy & are_intact(table.FragmentIon)]
    rows = rows.drop_duplicates("analyte")
    masses = np.array([sequences.mass_of(one) for one in rows.ModifiedSequence])
    own_mz = masses / rows.PrecursorCharge.to_numpy(float, na_value=np.nan) + PROTON_DA
    return rows.analyte[~(abs(rows.PrecursorMz - own_mz) < _UNSHIFTED_MZ)].tolist()


def lighter_twins(transitions: pd.DataFrame) -> dict[int, int]:
    """For each deamidated analyte whose unmodified form is in the study too, that form's number."""
    analytes = transitions[~transitions.is_molecule].drop_duplicates("analyte")
    # Looking up a modification's name is slow at first, and only these can have a twin.
    plain = analytes.assign(peptide=analytes.peptide.map(sequences.bare))
    analytes = analytes[plain.duplicated(["peptide", "PrecursorCharge", "IsDecoy"], keep=False)]
    keys = zip(analytes.peptide, analytes.PrecursorCharge, analytes.IsDecoy, strict=True)
    numbers = dict(zip(keys, analytes.analyte, strict=True))
    twins = {
        n: numbers.get((sequences.without_deamidation(s), z, decoy), n)
        for (s, z, decoy), n in numbers.items()
    }
    return {number: twin for number, twin in twins.items() if twin != number}
