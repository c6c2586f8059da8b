"""Whether a peak may leave the place that the input gave it: only for one that is better."""

import numpy as np

from dia_plugins.arrays import Bools, Ints, Records
from dia_plugins.chromatograms.clock import Clock, in_window
from dia_plugins.chromatograms.outlines import STRONG_SNR
from dia_plugins.compiled import compiled, inlined
from dia_plugins.tables import Status

_ALIKE = 0.5
_RIVAL = 0.5  # of the evidence for a strong peak with the right spectrum, to replace it
_ON_TIME_SDS = 3.0
_SURE_FWHM = 1.0  # an expected time with a larger error may miss the peak


@compiled
def decide(
    compared: Records, clock: Clock, input_zones: Ints, fwhm_min: float, is_lone: bool
) -> tuple[Ints, Ints, Bools]:
    """(run,) each Status, its apex or -1, and whether the peak goes to its expected time."""
    runs = len(compared)
    status, apex, goes = np.empty(runs, np.int64), np.full(runs, -1), np.zeros(runs, np.bool_)
    # It is in more runs, but nothing else speaks for it.
    is_neighbour = is_lone and np.isnan(clock.explicit_min) and _mostly_has_nearer(compared)
    for run, own in enumerate(compared):
        expected = np.nan if is_neighbour else own.expected
        is_strong = own.input_snr >= STRONG_SNR
        is_credible = is_strong and own.input_likeness >= _ALIKE
        has_rival = own.evidence >= _RIVAL * own.input_evidence
        late_min = (own.apex - expected) * clock.step_min[run]
        is_on_time = not is_lone or abs(late_min) <= _ON_TIME_SDS * own.spread_min

        has_input, is_held = _input_at(input_zones[run], expected)
        is_inside = 0 <= expected <= clock.points[run] - 1
        is_sure = own.spread_min <= _SURE_FWHM * fwhm_min or not has_input
        may_go = is_inside and is_sure and not is_held and in_window(clock, run, expected)

        if own.apex >= 0 and is_on_time and (own.is_input or not is_credible or has_rival):
            status[run], apex[run] = Status.FOUND, own.apex
        # A strong peak gives way to an empty place only if its spectrum is another's.
        elif is_credible or (is_strong and not may_go):
            status[run] = Status.IN_DOUBT
        elif may_go or is_held:
            status[run], apex[run], goes[run] = Status.EXPECTED_TIME, own.faint_apex, may_go
        elif np.isfinite(expected) and not is_inside:
            status[run] = Status.OUTSIDE_TRACE
        else:
            status[run] = Status.NO_SIGNAL
    return status, apex, goes


@inlined
def _mostly_has_nearer(compared: Records) -> bool:
    """Among the runs in which the input's peak is strong."""
    balance = 0
    for own in compared:
        if own.input_snr >= STRONG_SNR:
            balance += 1 if own.has_nearer else -1
    return balance > 0


@inlined
def _input_at(zones: Ints, point: float) -> tuple[bool, bool]:
    """Whether some label has a peak in the input, and whether all such peaks hold the point."""
    has_input, holds = False, True
    for label in range(len(zones)):
        if zones[label, 0] >= 0:
            has_input, holds = True, holds and zones[label, 0] <= point <= zones[label, 1]
    return has_input, has_input and holds
