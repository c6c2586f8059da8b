"""Find a run's isolation windows from the records of its scans, and refuse what is not DIA."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from dia_plugins.data.arrays import Bools, Floats, Ints, Records
from dia_plugins.data.scans import MS1, Window
from skyline_tool.errors import InputError
from skyline_tool.formats.spectra.reading import CONVERT
from skyline_tool.ledger import Ledger
from skyline_tool.store.scans import LEFT_OUT

MIN_CYCLES = 5
_MIN_REGULAR = 0.3  # share of fragment scans followed by the same window as the time before
_MIN_EVEN = 0.9  # in random order: share of scans in windows that are visited about equally often
_MIN_ADJOINING = 0.8  # and share of those windows that reach the next
_MAX_DDA_WIDTH_MZ = 5.0
_ROUNDING_MZ = 0.1
_SAME_MOBILITY = 0.005  # 1/K0; a few mobility scans
_MAX_WIDTH_MZ = 100.0  # that is inferred. A scan range is wider
_SAME_RANGE_MZ = 1.0
_MIN_OPEN = 0.9  # share of all-ions scans that show it; a nearly empty one has no range
_STAGGERED_STEPS = 2, 3, 4


class Scheme(NamedTuple):
    windows: list[Window]  # rising
    number: Ints  # (scan,) its window, MS1 or LEFT_OUT
    is_all_ions: bool
    has_mobility: bool


def find_windows(path: Path, scans: Records, ledger: Ledger) -> Scheme:
    """The scans are in order of time."""
    is_fragment = scans["level"] == 2
    fragments = scans[is_fragment]
    if not len(fragments):
        raise InputError(path, "has no MS2 scans", "Give DIA runs, converted with all MS levels")
    if is_all_ions := _is_all_ions(fragments):
        ledger.note("The MS2 scans isolate nothing (all ions), so one window spans the scan range.")
        found, own = np.array([_whole_range(path, scans)]), np.zeros(len(fragments), int)
    else:
        found, own = _isolated(path, fragments, ledger)
    visits = np.bincount(own)
    if not (kept := visits >= MIN_CYCLES).any():
        raise too_short_error(path, visits.max())
    ledger.skip(f"scans: their window has under {MIN_CYCLES}", visits[~kept].sum())
    number = np.full(len(scans), MS1)
    number[is_fragment] = np.where(kept, kept.cumsum() - 1, LEFT_OUT)[own]
    has_mobility = bool((fragments["high_mobility"] > 0).any())
    return Scheme([Window(*one) for one in found[kept].tolist()], number, is_all_ions, has_mobility)


def too_short_error(path: Path, cycles: int) -> InputError:
    cause = f"has {cycles} cycle{'s' * int(cycles > 1)}, and an elution profile needs {MIN_CYCLES}"
    return InputError(path, cause, "Give a longer stretch of the run")


def _is_all_ions(fragments: Records) -> bool:
    """Converters give such scans no window, one as wide as the scan range, or only its middle."""
    target, width = fragments["target_mz"], fragments["below_mz"] + fragments["above_mz"]
    low, high = (
        np.where(np.isnan(fragments[stated]), fragments[seen], fragments[stated])
        for stated, seen in (("scan_low_mz", "lowest_mz"), ("scan_high_mz", "highest_mz"))
    )
    off_mz = np.where(width > 0, width - (high - low), target - (low + high) / 2)
    is_open = (abs(off_mz) < _SAME_RANGE_MZ) & (high - low > _MAX_WIDTH_MZ)
    return bool((is_open | ~(target > 0)).mean() >= _MIN_OPEN)


def _whole_range(path: Path, scans: Records) -> tuple[float, float]:
    """A precursor may be wherever a peak was seen."""
    if not len(seen := scans[scans["peaks"] > 0]):
        raise InputError(path, "has neither isolation windows nor peaks", CONVERT)
    return float(np.floor(seen["lowest_mz"].min())), float(np.ceil(seen["highest_mz"].max()))


def _isolated(path: Path, fragments: Records, ledger: Ledger) -> tuple[Floats, Ints]:
    """The rising limits of the windows, and each scan's."""
    target = fragments["target_mz"]
    below, above = _offsets(path, fragments, ledger)
    limits = np.column_stack((target - below, target + above)).round(2)
    window: Ints = np.unique(limits, return_inverse=True, axis=0)[1].ravel()
    for limit in ("low_mobility", "high_mobility"):
        window = _split_by(window, fragments[limit])
    found = limits[np.unique(window, return_index=True)[1]]
    is_one_cycle = len(found) == len(window) and np.median(below + above) > _MAX_DDA_WIDTH_MZ
    if not (is_one_cycle or _is_cyclic(window) or _is_shuffled(found, window)):
        raise _dda_error(path)
    return found, window


def _dda_error(path: Path) -> InputError:
    cause = "does not cycle through fixed isolation windows, so it looks like DDA"
    return InputError(path, cause, "Give DIA runs. Search DDA runs with a search engine directly")


def _split_by(window: Ints, mobility: Floats) -> Ints:
    """Number the windows again, apart where this limit differs by more than it may drift."""
    mobility = np.where(np.isfinite(mobility), mobility, 0)
    order, split = np.lexsort((mobility, window)), np.zeros(len(window), int)
    is_new = (np.diff(window[order]) > 0) | (np.diff(mobility[order]) > _SAME_MOBILITY)
    split[order[1:]] = is_new.cumsum()
    return split


def _is_cyclic(window: Ints) -> bool:
    by_window = np.argsort(window[:-1], kind="stable")
    repeats = (np.diff(window[by_window]) == 0) & (np.diff(window[by_window + 1]) == 0)
    return bool(repeats.sum() >= _MIN_REGULAR * len(window))


def _is_shuffled(limits: Floats, window: Ints) -> bool:
    """As in MSX: the windows tile a range and are visited equally often, but in random order."""
    visits = np.bincount(window)
    is_usual = visits >= max(visits.max() / 2, 2)
    low, high = limits[is_usual].T
    adjoining = (low[1:] - high[:-1] < _ROUNDING_MZ).sum()
    is_even = is_usual[window].mean() >= _MIN_EVEN
    return bool(is_even and adjoining >= _MIN_ADJOINING * (len(low) - 1))


def _offsets(path: Path, fragments: Records, ledger: Ledger) -> Floats:
    """How far each scan's window reaches below and above its target, as two rows."""
    offsets = np.array([fragments["below_mz"], fragments["above_mz"]])
    if (has_width := offsets.sum(0) > 0).all():
        return offsets
    targets, own = np.unique(fragments["target_mz"].round(2), return_inverse=True)
    least, most = np.full((2, len(targets), 2), np.nan)
    np.fmin.at(least, own[has_width], offsets.T[has_width])
    np.fmax.at(most, own[has_width], offsets.T[has_width])
    is_known, is_kept = (most - least).max(1) < _ROUNDING_MZ, np.bincount(own) >= MIN_CYCLES
    if count := int((is_known[own] & ~has_width).sum()):
        ledger.note(
            f"{path.name}: MS2 scans without an isolation width ({count:,}) were given that of "
            "the other scans of their window."
        )
    is_open = np.isin(np.arange(len(targets)), own[~has_width]) & ~is_known & is_kept
    if is_open.any():
        width_mz = _spacing_mz(path, targets, own, is_kept, offsets.sum(0)[has_width])
        least[is_open] = width_mz / 2
        ledger.note(
            f"{path.name} lacks isolation widths. They were taken to be {width_mz:.4g} m/z, "
            "the spacing of the windows' centres."
        )
    return np.where(has_width, offsets, np.nan_to_num(least[own].T))


def _spacing_mz(path: Path, targets: Floats, own: Ints, is_kept: Bools, known_mz: Floats) -> float:
    """The spacing of the centres, which is the width only if even windows lie side by side."""
    gaps = np.diff(targets[is_kept])
    spacing_mz = float(gaps.mean()) if len(gaps) else np.inf
    steps = abs(np.diff((is_kept.cumsum() - 1)[own[is_kept[own]]]))
    if spacing_mz > _MAX_WIDTH_MZ:
        why = "are too few or too far apart"
    elif np.ptp(np.append(gaps, known_mz)) > max(_ROUNDING_MZ, 0.02 * spacing_mz):
        why = "vary in width"
    elif len(gaps) > 2 and any((steps == step).mean() > 0.45 for step in _STAGGERED_STEPS):
        why = "may be staggered"
    else:
        return spacing_mz
    if not _is_cyclic(own):
        raise _dda_error(path)
    cause = f"lacks isolation widths, which cannot be inferred since its windows {why}"
    raise InputError(path, cause, CONVERT)
