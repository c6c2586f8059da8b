"""What a spectral library holds."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from dia_plugins.data.arrays import Floats

BASE_PEAK = 1e4  # the tallest of relative intensities


class Entry(NamedTuple):
    """One precursor and its spectrum."""

    residues: str
    modifications: Sequence[float]  # a mass for each residue; 0 if it has none
    charge: int
    precursor_mz: float
    mz: Floats
    intensity: Floats
    time_min: float
    q_value: float
    proteins: Sequence[str]
    source_times_min: Mapping[int, float] | None = None  # by source; else `time_min` in the first
    best_source: int = 0
