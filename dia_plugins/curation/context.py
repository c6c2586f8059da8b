"""One analyte as the modules of curation see it, with the transitions that they may choose."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dia_plugins.calibration.alignment import Clock
from dia_plugins.calibration.chromatograms import Calibration
from dia_plugins.curation import tuning
from dia_plugins.curation.settings import CurationSettings
from dia_plugins.data.arrays import Bools, Floats, Ints
from dia_plugins.data.compiled import compiled
from dia_plugins.data.tables import Reason
from dia_plugins.data.traces import Traces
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
from dia_plugins.peaks.sampling import is_sparse, quantifiable

_ORDINAL = re.compile(r"[by](\d+)")


class Pool(NamedTuple):
    """The transitions that take part, as masks, and why the others do not."""

    members: Bools  # find, score and integrate the peak
    support: Bools  # the other MS level, and qualifiers, which only help to find it
    reasons: Ints
    choosable: bool  # False where the members' Quantitative flags are not ours to change
    skipped: str = ""


def eligible(traces: Traces, settings: CurationSettings) -> Pool:
    """Apply the pre-filters. Without quantitative fragments, MS1 traces stand in for them."""
    is_ms1, measured = traces.is_ms1, traces.is_measured
    offered, choosing = quantifiable(traces), "transitions" in settings.steps
    is_open = traces.quantitative | (choosing and settings.reconsider_unquantitative)
    reasons = _first_reasons(is_ms1, traces.is_reporter, measured, offered, is_open)
    members, support = reasons == Reason.KEPT.value, is_ms1 & measured
    if not np.count_nonzero(measured):
        return Pool(members, support, reasons, False, "no chromatogram")
    if not np.count_nonzero(members):
        choices = (support | offered) & traces.quantitative, offered
        members = next(mask for mask in choices if mask.any())
        support |= measured & (not is_sparse(traces, measured & ~is_ms1))
        return Pool(members, support & ~members, reasons, False)
    if np.count_nonzero(members) < tuning.FEW_FRAGMENTS:
        support |= reasons == Reason.ALREADY_NOT_QUANTITATIVE

    for reason, dropped in _filters(traces, settings) if choosing else ():
        left = members & ~dropped
        if left.sum() >= settings.min_transitions or not settings.curate_small_analytes:
            reasons[members & dropped] = reason
            members = left
    # The published count is taken before shared transitions go.
    size = np.count_nonzero(members)
    count = size + np.count_nonzero(reasons == Reason.SHARED_BETWEEN_LABELS.value)
    too_small = size < settings.min_transitions and not settings.curate_small_analytes
    if choosing and (count < settings.min_input_transitions or too_small):
        return Pool(members, support, reasons, False, "too few transitions for the settings")
    return Pool(members, support, reasons, choosing)


@compiled
def _first_reasons(
    is_ms1: Bools, is_reporter: Bools, is_measured: Bools, is_offered: Bools, is_open: Bools
) -> Ints:
    reasons = np.empty(len(is_ms1), np.int8)
    for j in range(len(reasons)):
        if is_ms1[j]:
            reasons[j] = Reason.MS1
        elif is_reporter[j]:
            reasons[j] = Reason.REPORTER
        elif not is_measured[j]:
            reasons[j] = Reason.NO_CHROMATOGRAM
        elif not is_offered[j]:
            reasons[j] = Reason.MS2
        else:
            reasons[j] = Reason.KEPT if is_open[j] else Reason.ALREADY_NOT_QUANTITATIVE
    return reasons


def _filters(traces: Traces, settings: CurationSettings) -> Iterator[tuple[Reason, Bools]]:
    if settings.drop_ordinals_up_to:
        ordinals = [int(m[1]) if (m := _ORDINAL.match(ion)) else np.inf for ion in traces.ions]
        yield Reason.LOW_ORDINAL, np.array(ordinals) <= settings.drop_ordinals_up_to
    if len(traces.is_heavy) > 1:
        in_label = traces.in_any_run
        yield Reason.NOT_IN_EVERY_LABEL, ~np.all(in_label[in_label.any(1)], 0)
        if settings.drop_shared != "never":
            shared = shared_between_labels(traces, by_mz_alone=settings.drop_shared == "same-mz")
            yield Reason.SHARED_BETWEEN_LABELS, shared


@dataclass
class Context:
    traces: Traces
    pool: Pool
    calibration: Calibration
    settings: CurationSettings
    shadow_min: float = np.nan  # on the common time scale; see consensus.AlignedCandidates

    @cached_property
    def members(self) -> Ints:
        return self.pool.members.nonzero()[0]

    @cached_property
    def timing(self) -> Timing:
        return timing_of(self.traces, self.members, self.calibration.fwhm_for(self.traces))

    @cached_property
    def clock(self) -> Clock:
        return self.calibration.clock_for(self.traces, self.fwhm_min)

    @cached_property
    def explicit_time(self) -> tuple[float, float]:
        return self.calibration.explicit_time(self.traces.explicit_min, self.fwhm_min)

    @property
    def fwhm_min(self) -> float:
        return self.timing.fwhm_min

    @property
    def signal(self) -> Signal:
        return self.timing.signal

    @cached_property
    def mass(self) -> MassLimits:
        return self.calibration.mass_for(self.traces.runs)

    @cached_property
    def observed(self) -> Bools:
        """(run, label) whether there is a chromatogram."""
        return self.traces.measured @ self.pool.members

    @cached_property
    def guides(self) -> Ints:
        """The labels that decide where the peak is."""
        labels = np.logical_or.reduce(self.observed, 0)
        if self.settings.boundaries_from == "heavy" and (labels & self.traces.is_heavy).any():
            labels &= self.traces.is_heavy
        return labels.nonzero()[0]

    @property
    def input_indices(self) -> Ints:
        return self.traces.input_indices

    @cached_property
    def is_lone(self) -> bool:
        """One trace has no spectrum and no standard: only its time says that it is the analyte."""
        return len(self.guides) == len(self.members) == 1 and not self.pool.support.any()

    @cached_property
    def fixed(self) -> Bools:
        """(run,) peaks that were set by hand and must stay."""
        return self.traces.set_by_hand & self.settings.keep_manual_peaks

    @cached_property
    def library(self) -> Floats:
        return usable_library(self.traces.library, self.pool.members)

    def observe(self, peaks: PeakSet) -> Observations:
        traces, settings = self.traces, self.settings
        scored = self.signal.height if settings.score_above_baseline else traces.intensities
        source = ObservedTraces(scored, traces.intensities, traces.errors_or_empty, self.library)
        gate = ShapeGate(settings.signal_floor, settings.consecutive_points)
        return observe(source, peaks, self.mass, gate)
