"""Library spectra from the best identified peak of each precursor."""

from typing import Any

import numpy as np
import pandas as pd

from dia_plugins.chemistry import sequences
from dia_plugins.chromatograms.alignment import Alignment
from dia_plugins.identities import Identities
from skyline_tool.formats.libraries.blib import Entry
from skyline_tool.ledger import Ledger

_MIN_CORRELATION = 0.5
_B_ION_PENALTY = 0.1
_MIN_FRAGMENTS = 3


def library_entries(
    fragments: pd.DataFrame, alignment: Alignment, identities: Identities, ledger: Ledger
) -> list[Entry]:
    """`fragments` are those of the best peaks. Times go on the study's common scale."""
    molecules = fragments.peak[fragments.is_molecule].nunique()
    ledger.skip("precursors not in the library: small molecules", molecules)
    fragments = fragments[~fragments.is_molecule]
    if not len(fragments):
        return []
    merit = fragments.correlation - _B_ION_PENALTY * fragments.FragmentIon.str.startswith("b")
    is_clean = (merit >= _MIN_CORRELATION) & (fragments.quantity > 0) & fragments.ProductMz.notna()
    good = (is_clean & ~fragments.FragmentIon.str.startswith("precursor")).to_numpy()
    mz, quantity = fragments.ProductMz.to_numpy(), fragments.quantity.to_numpy()
    rows_of: Any = fragments.groupby("peak").indices
    entries = {}
    peak: Any
    for peak in (
        fragments.drop_duplicates("peak").sort_values("StudyQValue", kind="stable").itertuples()
    ):
        rows = rows_of[peak.peak][good[rows_of[peak.peak]]]
        residues = sequences.residues(peak.ModifiedSequence)
        masses = [sequences.modification_mass(*residue) for residue in residues]
        key = peak.ModifiedSequence, peak.PrecursorCharge
        if len(rows) < _MIN_FRAGMENTS or np.isnan(peak.PrecursorMz):
            ledger.skip("precursors not in the library: under three clean fragments, or no m/z", 1)
        elif np.isnan(masses).any():
            ledger.skip("precursors not in the library: a modification of unknown mass", 1)
        elif key in entries:
            ledger.skip("precursors not in the library: another label has the same sequence", 1)
        else:
            rows = rows[np.argsort(mz[rows])]
            entries[key] = Entry(
                residues="".join(letter for letter, _ in residues),
                modifications=masses,
                charge=peak.PrecursorCharge,
                precursor_mz=peak.PrecursorMz,
                mz=mz[rows],
                intensity=1e4 * quantity[rows] / quantity[rows].max(),
                time_min=alignment.to_common(
                    np.array([peak.run]), np.array([[peak.RetentionTime]])
                ).item(),
                q_value=peak.StudyQValue,
                proteins=list(identities.proteins[peak.analyte]),
            )
    return [entries[key] for key in sorted(entries)]
