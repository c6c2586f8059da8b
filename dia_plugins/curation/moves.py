"""Whether a peak may leave the place that the input gave it: only for one that is better."""

import numpy as np

from dia_plugins.arrays import Bools, Ints
from dia_plugins.chromatograms.outlines import STRONG_SNR
from dia_plugins.curation.across_runs import Compared
from dia_plugins.curation.context import Context
from dia_plugins.tables import Status

_ALIKE = 0.5
_RIVAL = 0.5  # of the evidence for a strong peak with the right spectrum, to replace it
_ON_TIME_SDS = 3.0
_SURE_FWHM = 1.0  # an expected time with a larger error may miss the peak


def decide(context: Context, compared: Compared) -> tuple[Ints, Bools]:
    """(run,) each Status, and whether the peak goes to its expected time."""
    traces, (start, end), given = context.traces, context.input_zones.T, compared.given
    is_strong = given.snr >= STRONG_SNR
    is_credible = is_strong & (given.likeness >= _ALIKE)
    has_rival = compared.best.evidence >= _RIVAL * given.evidence
    is_found = (compared.apex >= 0) & (compared.is_input | ~is_credible | has_rival)
    expected = compared.expected
    if context.is_lone:
        is_neighbour = 2 * compared.has_nearer[is_strong].sum() > is_strong.sum()
        if is_neighbour and np.isnan(traces.explicit_min):
            expected = expected * np.nan  # it is in more runs, but nothing else speaks for it
        late_min = (compared.apex - expected) * traces.step_min
        is_found &= abs(late_min) <= _ON_TIME_SDS * compared.spread_min

    has_input, is_inside = (start >= 0).any(0), (expected >= 0) & (expected <= traces.points - 1)
    is_held = has_input & ((start < 0) | ((start <= expected) & (expected <= end))).all(0)
    is_sure = (compared.spread_min <= _SURE_FWHM * context.fwhm_min) | ~has_input
    may_go = is_inside & is_sure & ~is_held & traces.in_window(traces.time_at(expected))

    # Later lines overrule earlier ones.
    status = np.where(np.isfinite(expected) & ~is_inside, Status.OUTSIDE_TRACE, Status.NO_SIGNAL)
    status[may_go | is_held] = Status.EXPECTED_TIME
    # A strong peak gives way to an empty place only if its spectrum is another's.
    status[is_credible | (is_strong & ~may_go)] = Status.IN_DOUBT
    status[is_found] = Status.FOUND
    return status, (status == Status.EXPECTED_TIME) & may_go
