"""Which transitions may be chosen: the pre-filters."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Bools, Ints
from dia_plugins.chromatograms.labels import shared_between_labels
from dia_plugins.chromatograms.sampling import is_sparse, quantifiable
from dia_plugins.compiled import compiled
from dia_plugins.curation.settings import CurationSettings
from dia_plugins.tables import Reason
from dia_plugins.traces import Traces

_ORDINAL = re.compile(r"[by](\d+)")
_FEW = 2  # with fewer quantitative fragments, the others are taken for qualifiers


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
    if np.count_nonzero(members) < _FEW:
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
