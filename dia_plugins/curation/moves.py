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
    traces, zones, given = context.traces, context.input_zones, compared.given
    expected, has_input = compared.expected, (zones[:, :, 0] >= 0).any(1)
    is_inside = (expected >= 0) & (expected <= traces.points - 1)
    start, end = zones.T
    is_held = has_input & ((start < 0) | ((start <= expected) & (expected <= end))).all(0)
    is_allowed = traces.in_window(traces.time_at(expected))
    is_sure = (compared.spread_min <= _SURE_FWHM * context.fwhm_min) | ~has_input
    may_go = is_inside & is_allowed & is_sure & ~is_held

    is_strong = given.snr >= STRONG_SNR
    is_credible = is_strong & (given.likeness >= _ALIKE)
    is_better = (
        compared.is_input | ~is_credible | (compared.best.evidence >= _RIVAL * given.evidence)
    )
    # A lone trace has no spectrum and no standard: only its time says that it is the analyte.
    is_on_time = (
        abs(compared.apex - expected) * traces.step_min <= _ON_TIME_SDS * compared.spread_min
    )
    is_lone = len(context.guides) == 1 and (context.pool.members | context.pool.support).sum() == 1
    first_that_holds = {
        Status.FOUND: (compared.apex >= 0) & is_better & (is_on_time | (not is_lone)),
        # A strong peak gives way to an empty place only if its spectrum is another's.
        Status.IN_DOUBT: is_credible | (is_strong & ~may_go),
        Status.EXPECTED_TIME: may_go | is_held,
        Status.OUTSIDE_TRACE: np.isfinite(expected) & ~is_inside,
    }
    status = np.select(list(first_that_holds.values()), list(first_that_holds), Status.NO_SIGNAL)
    return status, (status == Status.EXPECTED_TIME) & may_go
