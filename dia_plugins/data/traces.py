"""The chromatograms of one analyte over all runs."""

import re
from dataclasses import dataclass
from enum import Enum
from functools import cached_property, lru_cache

import numpy as np

from dia_plugins.data.arrays import Bools, Floats, Ints, Records
from dia_plugins.data.compiled import compiled

RELATIVE_TIMES = "matching", "overlapping", "preceding", "unknown"  # as Skyline calls them
MATCHING, _, PRECEDING, UNKNOWN_TIME = range(len(RELATIVE_TIMES))
# What a transition's name says
ION = np.dtype(
    [
        ("is_ms1", bool),  # of the unfragmented precursor
        ("is_reporter", bool),  # of a peptide, but not of its backbone, such as a TMT channel
        ("is_b", bool),
        ("ordinal", np.int32),  # of a b or y ion; else 0
        ("isotope", np.int8),  # its place in ISOTOPE_IONS, or -1
    ]
)
ISOTOPE_IONS = "precursor", "precursor [M+1]", "precursor [M+2]"
_BACKBONE_ION = re.compile(r"[abcxyz]\W*\d|zhh?\d|precursor")
_INTACT_ION = re.compile(r"precursor(?! *- *\d)")
_ORDINAL = re.compile(r"[by](\d{1,9})")
_KNOWN_REPORTER = re.compile("TMT|iTRAQ", re.IGNORECASE)


@dataclass(frozen=True, kw_only=True)
class Traces:
    """One peptide at one charge: every run, isotope label and transition.

    Within a run all traces share one even time grid; runs with fewer points are padded with
    zeros. Unknown numbers are NaN. Whether the analyte is a decoy is deliberately absent, so
    nothing that chooses peaks or transitions can depend on it.
    """

    runs: Ints  # (run,) the run's number in the study
    first_min: Floats  # (run,) time of the first point
    step_min: Floats  # (run,) time between points
    points: Ints  # (run,)
    intensities: Floats  # (run, label, transition, point)
    mass_errors_ppm: Floats | None  # like intensities
    measured: Bools  # (run, label, transition) whether the trace exists
    start_min: Floats  # (run, label) the peak as it was picked
    end_min: Floats  # (run, label)
    set_by_hand: Bools  # (run,)
    predicted_min: float
    ions: tuple[str, ...]  # (transition,) "y7", "b4 -98", "precursor [M+1]"
    product_mz: Floats  # (label, transition)
    library: Floats  # (transition,) library intensity
    quantitative: Bools  # (transition,)
    is_heavy: Bools  # (label,)

    # What the document may say
    is_molecule: bool = False
    ms_level: int = 0  # that it quantifies on; 0 if it does not say
    explicit_min: float = np.nan
    explicit_window_min: float = np.nan  # its full width
    relative_times: tuple[str, ...] = ()  # (label,) of RELATIVE_TIMES; none means "matching"

    # From a search: (run, label, apex, field of APEX). As records they would be slow to load.
    spectral_features: Floats | None = None

    # From a document whose times are uneven: its own points, which Skyline integrates
    scan_min: Floats | None = None  # (run, label, scan) infinite after the last
    scan_intensities: Floats | None = None  # (run, label, transition, scan)
    saved_area: Floats | None = None  # (run, label) the precursor's total

    def __post_init__(self) -> None:
        if self.intensities.ndim != 4:
            raise ValueError("intensities must have the axes (run, label, transition, point)")
        runs, labels, transitions, points = self.intensities.shape
        self._fix(np.float32, (runs, labels, transitions, points), "intensities")
        if self.mass_errors_ppm is not None:
            self._fix(np.float32, self.intensities.shape, "mass_errors_ppm")
        self._fix(np.int64, (runs,), "runs", "points")
        self._fix(np.float64, (runs,), "first_min", "step_min")
        self._fix(np.float64, (runs, labels), "start_min", "end_min")
        self._fix(np.float64, (labels, transitions), "product_mz")
        self._fix(np.float64, (transitions,), "library")
        self._fix(np.bool_, (runs, labels, transitions), "measured")
        self._fix(np.bool_, (runs,), "set_by_hand")
        self._fix(np.bool_, (transitions,), "quantitative")
        self._fix(np.bool_, (labels,), "is_heavy")
        if self.spectral_features is not None:
            shape = runs, labels, *self.spectral_features.shape[-2:]
            self._fix(np.float32, shape, "spectral_features")
        if self.scan_min is not None:
            self._fix(np.float32, (runs, labels, scans := self.scan_min.shape[-1]), "scan_min")
            self._fix(np.float32, (runs, labels, transitions, scans), "scan_intensities")
            self._fix(np.float64, (runs, labels), "saved_area")
        if len(self.ions) != transitions:
            raise ValueError(f"ions has {len(self.ions)} names for {transitions} transitions")
        if self.relative_times and (
            len(self.relative_times) != labels or set(self.relative_times) - set(RELATIVE_TIMES)
        ):
            raise ValueError(f"relative_times needs one of {RELATIVE_TIMES} for each label")
        if not ((self.points >= 2) & (self.points <= points) & (self.step_min > 0)).all():
            raise ValueError(f"every run needs 2 to {points} points and a positive time step")
        if (np.diff(self.runs) <= 0).any():
            raise ValueError("runs must rise")
        if runs and not (self.intensities.min() >= 0 and np.isfinite(self.intensities.max())):
            raise ValueError("intensities must be finite and not negative")

    def _fix(self, dtype: type, shape: tuple[int, ...], *names: str) -> None:
        """Compiled loops check no bounds and compile once per type, so settle both here."""
        for name in names:
            array: np.ndarray = np.ascontiguousarray(getattr(self, name), dtype)
            if array.shape != shape:
                raise ValueError(f"{name} has the shape {array.shape}, not {shape}")
            object.__setattr__(self, name, array if array.flags.writeable else array.copy())

    @cached_property
    def ion_kinds(self) -> Records:
        """(transition,) of ION"""
        kinds, named = zip(*map(_parsed, self.ions), strict=True) if self.ions else ((), ())
        reporters = {_Kind.REPORTER, _Kind.OTHER} if _Kind.BACKBONE in kinds else {_Kind.REPORTER}
        rows = [
            (kind is _Kind.INTACT, kind in reporters and not self.is_molecule, *rest)
            for kind, rest in zip(kinds, named, strict=True)
        ]
        return np.array(rows, ION)

    @property
    def is_ms1(self) -> Bools:
        """(transition,) whether the trace is of the unfragmented precursor."""
        return self.ion_kinds["is_ms1"]

    @cached_property
    def input_indices(self) -> Ints:
        """The `boundary_indices` of the peaks as they were picked."""
        return self.boundary_indices(self.start_min, self.end_min)

    @cached_property
    def has_chromatogram(self) -> Bools:
        """(run, label)"""
        return np.logical_or.reduce(self.measured, 2)

    def time_at(self, point: Floats | Ints) -> Floats:
        """Minutes at point numbers whose first axis is the run."""
        return (self.first_min + point.T * self.step_min).T

    def point_at(self, time_min: Floats) -> Floats:
        """Fractional point numbers at times whose first axis is the run."""
        return ((time_min.T - self.first_min) / self.step_min).T

    def boundary_indices(self, start_min: Floats, end_min: Floats) -> Ints:
        """(run, label, 2) the points nearest to the boundaries, two at least; -1 with no peak."""
        return nearest_points(self.first_min, self.step_min, self.points, start_min, end_min)


@compiled
def nearest_points(
    first_min: Floats, step_min: Floats, points: Ints, start_min: Floats, end_min: Floats
) -> Ints:
    boundary_indices = np.full((len(points), start_min.shape[1], 2), -1, np.int64)
    for run in range(len(points)):
        for label in range(start_min.shape[1]):
            start = np.rint((start_min[run, label] - first_min[run]) / step_min[run])
            end = np.rint((end_min[run, label] - first_min[run]) / step_min[run])
            if end >= 0 and start <= points[run] - 1:
                boundary_indices[run, label, 1] = end = min(max(end, 1), points[run] - 1)
                boundary_indices[run, label, 0] = min(max(start, 0), end - 1)
    return boundary_indices


class _Kind(Enum):
    INTACT, BACKBONE, REPORTER, OTHER = range(4)


@lru_cache(4096)
def _kind_of(ion: str) -> _Kind:
    """As if it were a peptide's."""
    if _INTACT_ION.match(ion):
        return _Kind.INTACT
    if _BACKBONE_ION.match(ion):
        return _Kind.BACKBONE
    return _Kind.REPORTER if _KNOWN_REPORTER.match(ion) else _Kind.OTHER


@lru_cache(4096)
def _parsed(ion: str) -> tuple[_Kind, tuple[bool, int, int]]:
    """Its kind, and the last fields of ION."""
    ordinal = int(found[1]) if (found := _ORDINAL.match(ion)) else 0
    isotope = ISOTOPE_IONS.index(ion) if ion in ISOTOPE_IONS else -1
    return _kind_of(ion), (ion.startswith("b"), ordinal, isotope)


def is_intact(ion: str) -> bool:
    """Whether it is the precursor or one of its isotopes. "precursor -98" is a fragment."""
    return _kind_of(ion) is _Kind.INTACT


def pairs(mask: Bools) -> tuple[Ints, Ints]:
    """The run and label numbers where a (run, label) mask is true."""
    return np.divmod(mask.ravel().nonzero()[0], mask.shape[1])
