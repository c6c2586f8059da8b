"""The transitions of any report that lists them, and their peptides' residues and ions."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dia_plugins.chemistry import sequences
from dia_plugins.chemistry.decoy_assays import (
    PRECURSOR,
    AssayIon,
    AssayPeptide,
    AssayPrecursor,
    Form,
    ion_at_mz,
    is_isotope,
    masses_at_mz,
)
from skyline_tool.formats.skyline.blocks import ReportFile
from skyline_tool.formats.skyline.columns import TRANSITION_COLUMNS, find_columns, require_columns
from skyline_tool.formats.skyline.identities import parse_transitions
from skyline_tool.ledger import Ledger

_NEEDED = (
    ("PeptideModifiedSequence", "ModifiedSequence", "MoleculeName"),
    ("PrecursorMz",),
    ("FragmentIon",),
    ("ProductMz",),
)
_WANTED = set(TRANSITION_COLUMNS) - {"TransitionLocator"}

_ION = re.compile(r"([abcxyz])(\d+)|precursor")
_SAME_MZ = 0.002
_UNKNOWN = "transitions with an unknown ion, residue, m/z or modification"
_ISOTOPES = "precursor isotopes: Skyline imports only the monoisotopic ion of a decoy"


def read_transition_list(path: Path, ledger: Ledger) -> tuple[ReportFile, pd.DataFrame]:
    report = ReportFile(path, _match, ledger)
    text = report.whole().to_pandas().reindex(columns=list(TRANSITION_COLUMNS), fill_value="")
    text = text[(text != "").any(axis=1)].drop_duplicates()
    with report.locating(text.index.to_numpy()):
        return report, parse_transitions(text.reset_index(drop=True))


def _match(path: Path, headers: Sequence[str]) -> dict[str, int]:
    found = find_columns(headers)
    require_columns(path, found, _NEEDED)
    return {name: at for name, at in found.items() if name in _WANTED}


def peptides_of(table: pd.DataFrame, ledger: Ledger) -> Iterator[AssayPeptide]:
    """Copies of a peptide, as under two proteins, are merged."""
    grouped: dict[str, dict[tuple[int, bool], list[Any]]] = defaultdict(lambda: defaultdict(list))
    row: Any
    for row in table.itertuples():
        grouped[row.peptide][row.PrecursorCharge, row.IsotopeLabelType != "light"].append(row)
    for sequence, groups in sorted(grouped.items()):
        made = (_form(rows, ledger) for _, rows in sorted(groups.items()))
        if forms := [form for form in made if form.precursor.products]:
            modifications = [text for _, text in sequences.residues(sequence)]
            yield AssayPeptide(sequences.bare(sequence), modifications, forms)


def _form(rows: list[Any], ledger: Ledger) -> Form:
    first, intensity, irts = rows[0], {}, []
    mz, charge = first.PrecursorMz, int(first.PrecursorCharge)
    precursor = AssayPrecursor(masses_at_mz(first.ModifiedSequence, mz, charge), charge, mz, {})
    for row in rows:
        if abs(row.PrecursorMz - mz) > _SAME_MZ:
            ledger.skip("transitions of a second precursor with the same name and charge", 1)
        elif not (ion := _ion(row, precursor)):
            ledger.skip(_UNKNOWN, 1)
        elif is_isotope(ion, row.ProductMz, precursor):
            ledger.skip(_ISOTOPES, 1)
        elif ion in precursor.products:
            ledger.skip("transitions that are listed twice, and need one decoy", 1)
        else:
            precursor.products[ion], intensity[ion] = row.ProductMz, row.LibraryIntensity
            irts.append(row.RetentionTimeCalculatorScore)
    return Form(first.IsotopeLabelType, precursor, intensity, next(filter(pd.notna, irts), np.nan))


def _ion(row: Any, precursor: AssayPrecursor) -> AssayIon | None:
    if not (name := _ION.match(row.FragmentIon)):
        return None
    usual_charge = 1 if name[1] else precursor.charge
    charge = int(usual_charge if pd.isna(row.ProductCharge) else row.ProductCharge)
    ion = AssayIon(name[1] or PRECURSOR, int(name[2] or len(precursor.masses)), charge)
    return ion_at_mz(ion, row.ProductMz, precursor)
