"""A spectral library of a simulated study, as if it came from another laboratory."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from dia_plugins.chemistry import masses
from dia_plugins.simulation.dia_runs import DiaStudy, Planted
from dia_plugins.simulation.precursors import PlantedPrecursor, tryptic_peptides

_LADDERS = ("y", 1), ("b", 1), ("y", 2)
_SHORTEST = 3  # shorter ions are shared by too many peptides, and libraries leave them out
_IRT_RANGE = -30.0, 130.0


class LibraryFragment(NamedTuple):
    series: str
    ordinal: int
    charge: int
    mz: float
    intensity: float  # over the tallest


class LibraryEntry(NamedTuple):
    precursor: PlantedPrecursor
    proteins: tuple[str, ...]
    irt: float
    fragments: list[LibraryFragment]  # the tallest first


def simulate_library(
    study: DiaStudy, *, fragments: int = 12, intensity_error: float = 0.25, irt_error: float = 1.0
) -> list[LibraryEntry]:
    """The planted and the absent precursors, in order of m/z. Errors are standard deviations."""
    rng = np.random.default_rng([study.design.seed, 5])
    listed = sorted((*study.planted, *study.absent), key=lambda one: one.mz)
    holders = _holders(study.proteins, {one.residues for one in listed})
    irts = {  # the charge states of a peptide share one
        one.residues: _irt(one.apex_s / study.design.gradient_s) + rng.normal(0, irt_error)
        for one in listed
    }
    return [
        LibraryEntry(
            PlantedPrecursor(one.residues, one.modifications, one.charge, one.mz),
            tuple(holders[one.residues]),
            irts[one.residues],
            _tallest_fragments(rng, one, fragments, intensity_error),
        )
        for one in listed
    ]


def _holders(proteins: dict[str, str], peptides: set[str]) -> dict[str, list[str]]:
    holders = defaultdict[str, list[str]](list)
    for name, sequence in proteins.items():
        for peptide in peptides.intersection(one for one, _ in tryptic_peptides(sequence)):
            holders[peptide].append(name)
    return holders


def _irt(progress: float) -> float:
    """Rising, and up to 5% of the gradient away from a straight line."""
    bent = progress - 0.03 * np.sin(np.pi * progress) + 0.02 * np.sin(2 * np.pi * progress)
    return float(_IRT_RANGE[0] + bent * (_IRT_RANGE[1] - _IRT_RANGE[0]))


def _tallest_fragments(
    rng: np.random.Generator, one: Planted, count: int, error: float
) -> list[LibraryFragment]:
    residue_da = masses.residue_masses(one.residues, one.modifications)
    ions = [(series, n, z) for series, z in _LADDERS for n in range(_SHORTEST, len(residue_da))]
    mz = np.concatenate([masses.fragment_mz(residue_da, *own)[_SHORTEST - 1 :] for own in _LADDERS])
    heights = (abs(mz[:, None] - one.fragments[:, 0]) < 1e-6) @ one.fragments[:, 1]
    heights *= rng.lognormal(0, error, len(heights))
    heights /= heights.max()
    kept = [int(n) for n in np.argsort(-heights)[:count] if heights[n]]
    return [LibraryFragment(*ions[n], float(mz[n]), float(heights[n])) for n in kept]
