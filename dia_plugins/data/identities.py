"""Who each analyte is. Only the steps that come after peak picking get to see this."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from dia_plugins.data.arrays import Bools, Floats, Ints


@dataclass(frozen=True, kw_only=True)
class Identities:
    """Every field has one value per analyte."""

    residues: tuple[str, ...]  # the sequence without modifications
    peptide: Ints  # the same number for all charges of a modified sequence
    charge: Floats  # NaN if unknown
    precursor_mz: Floats  # of the first label; NaN if unknown
    is_decoy: Bools
    is_molecule: Bools  # then `residues` is its name
    proteins: tuple[tuple[str, ...], ...]  # all that it stands under
    labels: tuple[tuple[str, ...], ...]  # the isotope label of each of its precursors
    is_shifted: Bools  # a decoy with MS1 traces, whose m/z is not that of its sequence

    def __post_init__(self) -> None:
        if len({len(getattr(self, one.name)) for one in fields(self)}) > 1:
            raise ValueError("every field needs one value per analyte")

    def __getitem__(self, analytes: slice) -> "Identities":
        return Identities(**{one.name: getattr(self, one.name)[analytes] for one in fields(self)})

    @cached_property
    def first_precursor(self) -> Ints:
        """(analyte + 1,) Precursors are numbered by analyte, then by label."""
        return np.cumsum([0, *map(len, self.labels)])

    @cached_property
    def analyte_of_precursor(self) -> Ints:
        return np.arange(len(self.labels)).repeat(np.diff(self.first_precursor))

    @property
    def family(self) -> Ints:
        """Analytes of one composition: a peptide's charges, forms and rearranged decoys."""
        compositions = ["".join(sorted(residues)) for residues in self.residues]
        return np.unique(compositions, return_inverse=True)[1]
