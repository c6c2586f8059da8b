"""The features of a candidate peak, each declared once, and the table that holds them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from dia_plugins.data.arrays import Bools, Floats, Ints, Records
from dia_plugins.scoring.spectral_features import APEX


class Scope(Enum):
    """What a feature is computed from."""

    ASSAY = "assay"  # the precursor and its transitions, with no signal
    RUN = "run"  # the traces of one run
    STUDY = "study"  # other runs too, so it is kept out of the run score


class FixedTerm(NamedTuple):
    """A feature's part in the score that needs no training."""

    weight: float
    if_unknown: float = 0.0  # the value that stands for NaN


class Feature(NamedTuple):
    """One score of a candidate peak, and what the classifiers may do with it."""

    name: str
    scope: Scope = Scope.RUN
    sign: int = 0  # 1 or -1 where a trained linear weight must have that sign
    networks_only: bool = False  # it only helps in combination with others
    fixed: FixedTerm | None = None


def _series(name: str, count: int, *, sign: int = 0, linear: int = 0) -> list[Feature]:
    """name_1 to name_count, of which the first `linear` also serve the linear classifier."""
    return [Feature(f"{name}_{n + 1}", sign=sign, networks_only=n >= linear) for n in range(count)]


def _single(*features: Feature | str) -> dict[str, list[Feature]]:
    declared = (Feature(one) if isinstance(one, str) else one for one in features)
    return {one.name: [one] for one in declared}


# The fields of FEATURE_ROW, with the features in each
_FIELDS = {
    **_single(
        Feature("coelution", fixed=FixedTerm(0.5)),
        *("coelution_spike_proof", "coelution_tight", "coelution_tighter"),
    ),
    "correlations": _series("correlation", 12),
    **_single(
        Feature("further_sum", networks_only=True), Feature("further_mean", networks_only=True)
    ),
    **_single(
        "b_series",
        "library_match",
        Feature("library_match_cubed", fixed=FixedTerm(0.6, 0.5)),
        "signal",
    ),
    "shares": _series("share", 6, linear=5),  # they sum to 1
    "mass_errors": _series("mass_error", 6, sign=-1, linear=6),
    "shapes": _series("shape", 5),
    **_single(
        Feature("ms1_coelution", fixed=FixedTerm(0.5, 0.3)),
        *("ms1_tight", "ms1_tighter", "ms1_isotopes", "ms1_isotopes_tight", "ms1_isotopes_tighter"),
        *("lead_over_rivals", "share_of_evidence", "mean_log_snr"),
        Feature("least_log_snr", fixed=FixedTerm(1.0)),
        Feature("coeluting_snr", fixed=FixedTerm(1.0)),
        Feature("peak_likeness", fixed=FixedTerm(0.8)),
        Feature("library_above_baseline", fixed=FixedTerm(2.0, 0.85)),
        Feature("library_log_scatter", fixed=FixedTerm(-0.8, 0.6)),
        Feature("mean_mass_error", sign=-1, fixed=FixedTerm(-2.0, 0.3)),
        Feature("weighted_likeness", fixed=FixedTerm(1.6)),
        *("matched_filter", "weakest_link"),
        Feature("misfit", fixed=FixedTerm(-0.4, 1.0)),
        "completeness",
        Feature("retention_error", sign=-1, fixed=FixedTerm(-9.0, 0.1)),
        Feature("study_time_error", Scope.STUDY, sign=-1, fixed=FixedTerm(-0.3, 1.0)),
        Feature("study_spectrum_match", Scope.STUDY, fixed=FixedTerm(2.0, 0.85)),
    ),
}
# Only a search has these: the fields of APEX after its time. A search makes its decoys like its
# targets, so those of the assay cannot give the label away.
_OF_SPECTRA = _single(*(APEX.names or ())[1:]) | {
    "shadows": _series("shadow", 6),
    **_single(
        Feature("match", fixed=FixedTerm(0.3)),
        *(Feature(name, sign=-1) for name in ("ion_mass_error", "time_error")),
        *(Feature(name, Scope.ASSAY) for name in ("log_prior", "ion_count", "charge")),
    ),
}
CHROMATOGRAM_FEATURES, SPECTRAL_FEATURES = (
    tuple(feature.name for field in fields.values() for feature in field)
    for fields in (_FIELDS, _OF_SPECTRA)
)
_FIELDS |= _OF_SPECTRA
FEATURES = tuple(feature for field in _FIELDS.values() for feature in field)
FEATURE_ROW = np.dtype(
    [(name, np.float32, len(field) if len(field) > 1 else ()) for name, field in _FIELDS.items()]
)

# Models of format 1 may name these. They tell of the assay or its edits, and count as unknown.
RETIRED_FEATURES = (
    *(f"library_{n}" for n in range(2, 13)),
    *("fragment_count", "retention_position", "precursor_mz", "precursor_charge"),
    *("precursor_length", "curation_shape", "curation_library", "curation_mass"),
    *("study_label_coelution", "study_label_match", "study_charge_agreement"),
)


def by_name(values: Floats) -> Records:
    """A (row, FEATURES) float32 matrix as records of FEATURE_ROW, in the same memory."""
    return values.view(FEATURE_ROW)[:, 0]


def feature_named(name: str) -> Feature:
    """The declaration behind a name in a saved model. Other programs' features are of one run."""
    return next((feature for feature in FEATURES if feature.name == name), Feature(name))


def of_own_run(features: Iterable[Feature]) -> Bools:
    """(feature,) False for those that compare a peak with other runs."""
    return np.array([feature.scope is not Scope.STUDY for feature in features], bool)


@dataclass(frozen=True, kw_only=True)
class FeatureTable:
    """One row per candidate peak; those of a measurement (a precursor in a run) lie together."""

    features: tuple[Feature, ...]
    values: Floats  # (row, feature); NaN if unknown
    is_independent: Bools  # the other rows are scored, but neither learned from nor chosen
    measurement: Ints
    is_decoy: Bools
    family: Ints  # rows that must share a fold
    likeness: Floats  # a target and a decoy with like values are paired

    def __post_init__(self) -> None:
        is_sorted = (np.diff(self.measurement) >= 0).all()
        if not is_sorted or self.values.shape != (len(self), len(self.features)):
            raise ValueError("rows must be sorted by measurement, with a value for every feature")

    def __len__(self) -> int:
        return len(self.measurement)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(feature.name for feature in self.features)

    def column(self, name: str) -> Floats:
        return self.values[:, self.names.index(name)]

    def take(self, rows: Ints | Bools) -> "FeatureTable":
        arrays: dict[str, Any] = {
            key: own for key, own in vars(self).items() if isinstance(own, np.ndarray)
        }
        return replace(self, **{key: own[rows] for key, own in arrays.items()})

    def choose(self, scores: Floats) -> Ints:
        """The row of each measurement's best searched candidate; the first on a tie."""
        scores = np.where(self.is_independent, scores, -np.inf)
        is_first = np.diff(self.measurement, prepend=-1) != 0
        starts, group = np.flatnonzero(is_first), is_first.cumsum() - 1
        if not len(starts):
            return starts
        is_best = scores == np.maximum.reduceat(scores, starts)[group]
        rows = np.minimum.reduceat(np.where(is_best, np.arange(len(self)), len(self)), starts)
        return rows[self.is_independent[rows]]
