"""Random tryptic peptides with their true masses."""

from dataclasses import dataclass

import numpy as np
from pyteomics import mass

from dia_plugins.arrays import Floats
from dia_plugins.chemistry.masses import ISOTOPE_DA
from dia_plugins.chemistry.modifications import HEAVY_DA

_INNER_RESIDUES = list("AADEEFGGHILLNPQSSTVVWY")
_MS1_IONS = "precursor", "precursor [M+1]", "precursor [M+2]"


@dataclass(frozen=True)
class Peptide:
    sequence: str
    charge: int
    ions: tuple[str, ...]
    precursor_mz: Floats  # (label,) light, heavy
    product_mz: Floats  # (label, ion)
    intensity: Floats  # (ion,) relative to the tallest fragment

    @property
    def heavy_sequence(self) -> str:
        return f"{self.sequence}[+{HEAVY_DA[self.sequence[-1]]}]"


def random_peptide(rng: np.random.Generator, fragments: int, ms1: bool) -> Peptide:
    """Singly charged ions from y4 up, then from b4 up; the label is on the last residue."""
    length = int(rng.integers(0, 6)) + max(11, min(fragments, 12) + 4, (fragments + 9) // 2)
    sequence = "".join(rng.choice(_INNER_RESIDUES, length - 1)) + str(rng.choice(list("KR")))
    charge, label_da = int(rng.choice([2, 2, 3])), np.array([0, HEAVY_DA[sequence[-1]]])
    series = [(kind, ordinal) for kind in "yb" for ordinal in range(4, length)][:fragments]
    columns = [
        mass.fast_mass(sequence[-n:] if kind == "y" else sequence[:n], ion_type=kind, charge=1)
        + label_da * (kind == "y")
        for kind, n in series
    ]
    ions = tuple(f"{kind}{ordinal}" for kind, ordinal in series)
    intensity = rng.lognormal(0, 0.7, fragments)
    intensity /= intensity.max()
    precursor_mz = mass.fast_mass(sequence, charge=charge) + label_da / charge
    if ms1:
        extra = precursor_mz[0] * charge / 1800  # mean number of heavy isotopes in such a peptide
        ions += _MS1_IONS
        columns += [precursor_mz + n * ISOTOPE_DA / charge for n in range(3)]
        intensity = np.append(intensity, 5 * np.array([1, extra, extra**2 / 2]))
    return Peptide(sequence, charge, ions, precursor_mz, np.stack(columns, 1), intensity)
