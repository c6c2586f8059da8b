"""What the runs say of candidate peptides, whichever spectrum suggested them."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints, Records
from dia_plugins.chemistry.ladders import Ladders, Peptide
from dia_plugins.identification.spectra import NO_COMPONENT

# A b or y ion that has signal at its candidate's apex
FOUND_ION = np.dtype(
    [
        ("owner", "i4"),
        ("place", "i2"),  # among all ions of the candidate
        ("is_y", "?"),
        ("ordinal", "i1"),
        ("charge", "i1"),
        ("mz", "f8"),
        ("height", "f4"),
        ("surprise", "f4"),  # -log of the chance of so tall a peak, lessened by its mass error
        ("error_ppm", "f4"),
        ("coelution", "f4"),  # correlation with the candidate's other ions, over all scans
        ("run_agreement", "f4"),  # the same over the runs' heights
        ("peak_likeness", "f4"),  # correlation with a Gaussian peak
        ("next_isotope", "f4"),  # its height, over this one's
        ("shadow", "f4"),  # the same for a lighter peak, of which this would be an isotope; to 1
        ("in_component", "?"),
    ]
)


class Candidate(NamedTuple):
    peptide: Peptide
    charge: int
    is_decoy: bool
    hyperscore: float
    window_number: int
    time_s: float  # on the common scale
    component: int = NO_COMPONENT  # that holds most of its ions
    best_run: int = 0

    @property
    def precursor(self) -> tuple[object, ...]:
        """What no spectrum could tell apart."""
        return self.peptide.leucine_form, self.peptide.modifications, self.charge, self.is_decoy


class Evidence(NamedTuple):
    candidates: list[Candidate]
    features: dict[str, Floats]  # (candidate,) those that do not follow from the ions
    ions: Records  # of FOUND_ION, by owner and place

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        firsts = np.cumsum([0, *(len(one.candidates) for one in parts)])[:-1]
        ions = np.concatenate([np.zeros(0, FOUND_ION), *(one.ions for one in parts)])
        ions["owner"] += firsts.repeat([len(one.ions) for one in parts])
        names = parts[0].features if parts else ()
        features = {name: np.concatenate([one.features[name] for one in parts]) for name in names}
        return cls([one for part in parts for one in part.candidates], features, ions)

    def where(self, is_kept: Bools) -> Self:
        ions = self.ions[is_kept[self.ions["owner"]]]
        ions["owner"] = (is_kept.cumsum() - 1)[ions["owner"]]
        candidates = [self.candidates[row] for row in np.flatnonzero(is_kept)]
        return type(self)(candidates, {n: own[is_kept] for n, own in self.features.items()}, ions)

    def total(self, of_ions: Floats | Bools) -> Floats:
        """(candidate,)"""
        return np.bincount(self.ions["owner"], of_ions, len(self.candidates)).astype(np.float64)

    def ladders(self, rows: Ints) -> Ladders:
        return ladders_of([self.candidates[row] for row in rows])


def ladders_of(candidates: Sequence[Candidate]) -> Ladders:
    return Ladders.of([one.peptide for one in candidates], [one.charge for one in candidates])


def fragment_features(evidence: Evidence, is_free: Bools) -> dict[str, Floats]:
    """Sums over the ions that no better candidate has claimed. Roots keep their tails short."""
    ions, total = evidence.ions, evidence.total
    surprise = ions["surprise"] * is_free
    shadow, all_surprise = ions["shadow"], total(surprise) + 1e-9
    own = surprise / (1 + 2 * shadow)
    is_single, coelution = ions["charge"] == 1, np.maximum(ions["coelution"], 0)
    sums = {
        "y_ions": total(own * (is_single & ions["is_y"])),
        "b_ions": total(own * (is_single & ~ions["is_y"])),
        "double_ions": total(own * ~is_single),
        "consecutive_ions": _consecutive(evidence, surprise),
        "coeluting": total(own * coelution),
        "coeluting_count": total(is_free * coelution**2),
        "peak_like": total(own * np.maximum(ions["peak_likeness"], 0)),
        "agreeing_between_runs": total(own * np.maximum(ions["run_agreement"], 0)),
        "in_component": total(surprise * ions["in_component"]),
    }
    has_isotope = (ions["next_isotope"] > 0.1) & (ions["next_isotope"] < 1.5)
    means = {"mass_error": abs(ions["error_ppm"]), "shadow": shadow, "has_isotope": has_isotope}
    return (
        {name: np.sqrt(values) for name, values in sums.items()}
        | {name: total(surprise * values) / all_surprise for name, values in means.items()}
        | {"free_share": all_surprise / (total(ions["surprise"]) + 1e-9)}
    )


def promise(evidence: Evidence, is_free: Bools) -> Floats:
    """A fixed score, good enough to tell which candidates to keep for the trained one."""
    found = fragment_features(evidence, is_free)
    weights = {"y_ions": 4, "b_ions": 2, "double_ions": 1, "coeluting": 4, "consecutive_ions": 4}
    length = np.array([len(one.peptide.residues) for one in evidence.candidates])
    return sum(weight * found[name] ** 2 for name, weight in weights.items()) / np.sqrt(length)


def _consecutive(evidence: Evidence, surprise: Floats) -> Floats:
    """The lesser surprise of each two ions that are one residue apart."""
    ions = evidence.ions
    series = 4 * ions["owner"].astype(np.int64) + 2 * ions["is_y"] + ions["charge"] - 1
    key = 128 * series + ions["ordinal"]
    order, paired = np.argsort(key), np.zeros(len(key))
    lesser = np.minimum(surprise[order[:-1]], surprise[order[1:]])
    paired[order[:-1]] = lesser * (np.diff(key[order]) == 1)
    return evidence.total(paired)
