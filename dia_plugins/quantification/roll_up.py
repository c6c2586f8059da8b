"""From the quantities of precursors to those of their peptides or protein groups."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints, Records, finite_medians
from dia_plugins.quantification.fractions import Fractions
from dia_plugins.quantification.proteins import linked_sets, max_lfq, ratio_profile, top_three
from dia_plugins.tables import PROTEIN, table_of


class Precursors(NamedTuple):
    """All labels of some peptides or proteins. The matrices are (precursor, run)."""

    group: Ints  # sorted, from 0; each label has its own
    standard_group: Ints  # that of the precursor's standard, or -1
    quantity: Floats  # NaN where the peak does not count
    is_measured: Bools
    log_bias: Floats | None = None  # of normalization
    relative_error: Floats | None = None
    ratio: Floats | None = None  # to the standard


def roll_up(precursors: Precursors, fractions: Fractions | None = None) -> Records:
    """One row of PROTEIN for each group and each run in which it was measured; or each replicate,
    given the `fractions` of its runs.

    MaxLFQ is fitted to the precursors as they are, and again to the normalized ones. A label that
    has a standard gets the standard's quantity times their ratio, which only pairs have a say in.
    """
    by_run, group = precursors.quantity, precursors.group
    summed, whole = (fractions.summed, fractions.completed) if fractions else (np.asarray,) * 2
    quantity, starts = whole(by_run), np.flatnonzero(np.diff(group, prepend=-1))
    variance = None
    if precursors.relative_error is not None:  # of the logarithm, as a mean over fractions
        variance = summed(by_run * precursors.relative_error.astype(float) ** 2) / summed(by_run)

    def each(fit: Callable[..., Floats], values: Floats) -> Floats:
        """A lone precursor is its own group."""
        result, stops = values[starts], np.append(starts[1:], len(group))
        for number in np.flatnonzero(stops - starts > 1):
            rows = slice(starts[number], stops[number])
            result[number] = fit(values[rows], None if variance is None else variance[rows])
        return result

    def count(flags: Bools) -> Ints:
        return np.add.reduceat(flags.astype(np.int32), starts)

    columns: dict[str, Records] = {
        "quantity": each(max_lfq, quantity),
        "top_three": each(lambda values, _: top_three(values), quantity),
        "is_linked": each(lambda values, _: linked_sets(values > 0) == 0, quantity) > 0,
        "precursors": count(quantity > 0),
    }
    if precursors.log_bias is not None:
        columns["normalized"] = each(max_lfq, whole(by_run * np.exp2(-precursors.log_bias)))
    if precursors.ratio is not None:
        paired = np.where(precursors.ratio > 0, by_run, np.nan)
        ratios = summed(paired) / summed(paired / precursors.ratio)
        ratio = each(ratio_profile, ratios)
        standard = np.maximum.reduceat(precursors.standard_group, starts)
        is_paired = np.isfinite(ratio * columns["quantity"][standard])
        for name in columns.keys() & {"quantity", "normalized"}:
            columns[name] = _through_standard(columns[name], ratio, standard)
        for name, own in (
            ("is_linked", columns["is_linked"][standard]),
            ("precursors", count(ratios > 0)),
        ):
            columns[name] = np.where(is_paired, own, columns[name])
        columns["ratio"] = ratio
    at = np.nonzero(count(summed(np.where(precursors.is_measured, 1.0, np.nan)) > 0))
    cells = {name: values[at] for name, values in columns.items()}
    return table_of(PROTEIN, len(at[0]), group=at[0], run=at[1], **cells)


def _through_standard(quantity: Floats, ratio: Floats, standard: Ints) -> Floats:
    """(group, run) A run that has no ratio keeps the group's own profile, on the same scale."""
    through = ratio * quantity[standard]
    scale = np.nan_to_num(finite_medians(through / quantity), nan=1)
    return np.where(np.isnan(through), quantity * scale[:, None], through)
