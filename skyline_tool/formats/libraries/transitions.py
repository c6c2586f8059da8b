"""The precursors of a search as the rows of transitions that a report would give."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dia_plugins.chemistry.ladders import Ladders
from dia_plugins.chemistry.masses import ISOTOPE_DA
from dia_plugins.data.arrays import Ints, Records
from dia_plugins.data.traces import ISOTOPE_IONS, RELATIVE_TIMES
from dia_plugins.search.library import Listed, are_decoys
from skyline_tool.formats.libraries.blib import modified_sequence

DECOY_PREFIX = "DECOY_"
_ALIKE: dict[str, Any] = {
    **dict.fromkeys(("TransitionLocator", "SpectrumFilter", "StandardType", "PrecursorAdduct"), ""),
    **dict.fromkeys(("ExplicitRetentionTime", "ExplicitRetentionTimeWindow"), np.nan),
    **{"IsotopeLabelType": "light", "RelativeRetentionTime": RELATIVE_TIMES[0]},
    **{"is_molecule": False, "is_heavy": False, "has_skyline_name": True, "Quantitative": True},
    **{"QuantificationMsLevel": 2.0, "Form": "", "adducts": ""},
    **dict.fromkeys(("report", "label", "form", "namesake"), 0),
}


def transition_table(
    listed: Listed, proteins: Sequence[tuple[str, ...]], fragments: int, has_ms1: bool
) -> pd.DataFrame:
    """Numbered, with each precursor under every protein that holds it, and with its `number`."""
    library, is_decoy = listed.library.tallest(fragments), are_decoys(listed.number)
    sequence = sequences_of(library.peptides)
    precursors = pd.DataFrame(
        {
            "number": listed.number,
            **dict.fromkeys(("PeptideModifiedSequence", "ModifiedSequence", "peptide"), sequence),
            "PrecursorCharge": pd.array(library.peptides.charge, "Int64"),
            "PrecursorMz": library.precursor_mz.round(6),
            "IsDecoy": is_decoy,
            "RetentionTimeCalculatorScore": library.retention,
            "ProteinName": [own or (name,) for own, name in zip(proteins, sequence, strict=True)],
        }
    )
    precursors = precursors.rename_axis("analyte").explode("ProteinName").reset_index()
    names = precursors.ProteinName.astype(str)
    precursors["ProteinName"] = names.mask(precursors.IsDecoy, DECOY_PREFIX + names)
    ions = _ion_rows(library.owner, library.ions)
    if has_ms1:
        ions = pd.concat([ions, _isotope_rows(library.precursor_mz, library.peptides.charge)])
    ions["transition"] = ions.groupby("analyte").cumcount()
    table = precursors.rename_axis("precursor").reset_index().merge(ions, on="analyte")
    table = table.sort_values(["precursor", "transition"], ignore_index=True)
    return table.assign(ProductCharge=table.ProductCharge.astype("Int64"), **_ALIKE)


def sequences_of(peptides: Ladders) -> list[str]:
    return [modified_sequence(*one) for one in peptides]


def _ion_rows(owner: Ints, ions: Records) -> pd.DataFrame:
    kinds = pd.DataFrame({name: ions[name] for name in ("series", "ordinal", "loss_da")})
    kind = kinds.groupby([*kinds.columns], sort=False).ngroup()
    names = [
        f"{chr(series)}{ordinal}" + (f" -{round(loss_da, 1):g}" if loss_da else "")
        for series, ordinal, loss_da in kinds.drop_duplicates().itertuples(index=False)
    ]
    columns = {
        "analyte": owner,
        "FragmentIon": pd.array(names, str).take(kind.to_numpy()),
        "ProductCharge": ions["charge"].astype(np.int64),
        "ProductMz": ions["mz"].round(6),
        "LibraryIntensity": ions["intensity"].astype(float),
    }
    return pd.DataFrame(columns)


def _isotope_rows(precursor_mz: Records, charge: Ints) -> pd.DataFrame:
    step, analyte = np.divmod(np.arange(len(ISOTOPE_IONS) * len(charge)), len(charge))
    columns = {
        "analyte": analyte,
        "FragmentIon": pd.array(list(ISOTOPE_IONS), str).take(step),
        "ProductCharge": charge[analyte],
        "ProductMz": (precursor_mz[analyte] + step * ISOTOPE_DA / charge[analyte]).round(6),
    }
    return pd.DataFrame(columns)
