"""One analyte as the modules of curation see it, with the transitions that they may choose."""

from typing import NamedTuple

import numpy as np

from dia_plugins.calibration.alignment import Clock
from dia_plugins.calibration.chromatograms import (
    Calibrated,
    clock_for,
    explicit_time,
    mass_limits_for,
    predicted_time,
)
from dia_plugins.curation import tuning
from dia_plugins.curation.settings import CurationSettings
from dia_plugins.data.arrays import Bools, Floats, Ints
from dia_plugins.data.blocks import Analyte, has_trace
from dia_plugins.data.compiled import compiled, struct, where
from dia_plugins.data.tables import Reason
from dia_plugins.peaks.baselines import Signal
from dia_plugins.peaks.labels import Timing, shared_between_labels, timing_of
from dia_plugins.peaks.observations import (
    MassLimits,
    Observations,
    ObservedTraces,
    PeakSet,
    ShapeGate,
    observe,
    usable_library,
)
from dia_plugins.peaks.sampling import is_measured, is_sparse, quantifiable

WHY_SKIPPED = "", "no chromatogram", "too few transitions for the settings"
_NOT_SKIPPED, _NO_CHROMATOGRAM, _TOO_FEW = range(len(WHY_SKIPPED))


class Pool(NamedTuple):
    """The transitions that take part, as masks, and why the others do not."""

    members: Bools  # find, score and integrate the peak
    support: Bools  # the other MS level, and qualifiers, which only help to find it
    reasons: Ints
    choosable: bool  # False where the members' Quantitative flags are not ours to change
    skipped: int  # a place in WHY_SKIPPED


@compiled
def eligible(traces: Analyte, quantitative: Bools, settings: CurationSettings) -> Pool:
    """Apply the pre-filters. Without quantitative fragments, MS1 traces stand in for them."""
    measured, offered = is_measured(traces), quantifiable(traces)
    reasons = _first_reasons(traces, quantitative, offered, settings)
    members, support = _having(reasons, Reason.KEPT.value), _having(reasons, Reason.MS1.value)
    support &= measured
    if not measured.any():
        return Pool(members, support, reasons, False, _NO_CHROMATOGRAM)
    if not members.any():
        members = (support | offered) & quantitative
        members = members if members.any() else offered
        support = support if is_sparse(traces, measured ^ support) else measured
        return Pool(members, support & ~members, reasons, False, _NOT_SKIPPED)
    if members.sum() < tuning.FEW_FRAGMENTS:
        support |= _having(reasons, Reason.ALREADY_NOT_QUANTITATIVE.value)
    if not settings.chooses_transitions:
        return Pool(members, support, reasons, False, _NOT_SKIPPED)

    _filter(traces, settings, members, reasons)
    # The published count is taken before shared transitions go.
    count = members.sum() + _having(reasons, Reason.SHARED_BETWEEN_LABELS.value).sum()
    too_small = members.sum() < settings.min_transitions and not settings.curate_small_analytes
    if count < settings.min_input_transitions or too_small:
        return Pool(members, support, reasons, False, _TOO_FEW)
    return Pool(members, support, reasons, True, _NOT_SKIPPED)


@compiled
def _having(reasons: Ints, reason: int) -> Bools:
    return np.equal(reasons, reason)


@compiled
def _first_reasons(
    traces: Analyte, quantitative: Bools, offered: Bools, settings: CurationSettings
) -> Ints:
    reasons, measured = np.empty(len(offered), np.int8), is_measured(traces)
    reconsiders = settings.chooses_transitions and settings.reconsider_unquantitative
    for j, ion in enumerate(traces.ions):
        if ion.is_ms1:
            reasons[j] = Reason.MS1
        elif ion.is_reporter:
            reasons[j] = Reason.REPORTER
        elif not measured[j]:
            reasons[j] = Reason.NO_CHROMATOGRAM
        elif not offered[j]:
            reasons[j] = Reason.MS2
        elif quantitative[j] or reconsiders:
            reasons[j] = Reason.KEPT
        else:
            reasons[j] = Reason.ALREADY_NOT_QUANTITATIVE
    return reasons


@compiled
def _filter(traces: Analyte, settings: CurationSettings, members: Bools, reasons: Ints) -> None:
    """In place, filter by filter. A small analyte is spared one that would leave it too few."""
    is_low, is_lacking = np.zeros(len(members), np.bool_), np.zeros(len(members), np.bool_)
    for j, ion in enumerate(traces.ions):
        is_low[j] = 0 < ion.ordinal <= settings.drop_ordinals_up_to
    for label in range(len(traces.is_heavy)):
        in_label = has_trace(traces, label)
        for j in range(len(members) if in_label.any() else 0):
            is_lacking[j] |= not in_label[j]
    is_shared = shared_between_labels(traces, settings.drops_same_mz)
    for reason, dropped, is_on in (
        (Reason.LOW_ORDINAL, is_low, True),
        (Reason.NOT_IN_EVERY_LABEL, is_lacking, True),
        (Reason.SHARED_BETWEEN_LABELS, is_shared, settings.drops_shared),
    ):
        left = members.sum() - (members & dropped).sum()
        if is_on and (left >= settings.min_transitions or not settings.curate_small_analytes):
            for j in where(members & dropped):
                members[j], reasons[j] = False, reason


@struct
class Context:
    traces: Analyte
    pool: Pool
    settings: CurationSettings
    members: Ints  # the pool's
    library: Floats  # (transition,) zeros without one
    observed: Bools  # (run, label) whether there is a chromatogram of some member
    guides: Ints  # the labels that decide where the peak is
    is_fixed: Bools  # (run,) its peak was set by hand, and must stay
    is_spiked: Bools  # (run,) it is known to hold the analyte
    timing: Timing
    clock: Clock
    mass: MassLimits
    explicit_time: tuple[float, float]  # on the common scale, and its spread
    predicted_time: tuple[float, float]
    shadow_min: float  # on the common scale; see across_runs.AlignedCandidates


@compiled
def context_of(
    traces: Analyte,
    pool: Pool,
    usual: Signal,
    calibration: Calibrated,
    settings: CurationSettings,
    shadow_min: float,
) -> Context:
    """`usual` is the analyte's signal at the study's peak width."""
    members = where(pool.members)
    timing = timing_of(traces, members, usual)
    fwhm_min = timing.signal.fwhm_min
    clock = clock_for(calibration, traces, fwhm_min)
    observed = np.zeros(traces.rows.shape, np.bool_)
    is_guide = np.zeros(len(traces.is_heavy), np.bool_)
    for (run, label, j), exists in np.ndenumerate(traces.measured):
        if exists and pool.members[j]:
            observed[run, label] = is_guide[label] = True
    if settings.follows_heavy and (is_guide & traces.is_heavy).any():
        is_guide &= traces.is_heavy
    return Context(
        traces=traces,
        pool=pool,
        settings=settings,
        members=members,
        library=usable_library(traces.library, pool.members),
        observed=observed,
        guides=where(is_guide),
        is_fixed=traces.set_by_hand & settings.keep_manual_peaks,
        is_spiked=calibration.is_spiked[traces.runs],
        timing=timing,
        clock=clock,
        mass=mass_limits_for(calibration, traces),
        explicit_time=explicit_time(calibration, traces.explicit_min, fwhm_min),
        predicted_time=predicted_time(calibration, traces.predicted_min, fwhm_min),
        shadow_min=shadow_min,
    )


@compiled
def observations_of(context: Context, peaks: PeakSet) -> Observations:
    raw, errors_ppm = context.traces.intensities, context.traces.mass_errors_ppm
    scored = context.timing.signal.height if context.settings.score_above_baseline else raw
    gate = ShapeGate(context.settings.signal_floor, context.settings.consecutive_points)
    source = ObservedTraces(scored, raw, errors_ppm, context.library)
    return observe(source, peaks, context.mass, gate)
