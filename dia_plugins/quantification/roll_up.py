"""From the quantities of precursors to those of their protein groups."""

from functools import partial
from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints, Records
from dia_plugins.quantification.fractions import sum_fractions
from dia_plugins.quantification.proteins import max_lfq, top_three
from dia_plugins.tables import PROTEIN, table_of


class Precursors(NamedTuple):
    """Some whole groups. Rows are sorted by group and precursor, and the matrices are (row, run).

    A group has one label: labels never mix. Rows of one precursor are its copies in a document.
    """

    group: Ints
    precursor: Ints
    quantity: Floats
    log_bias: Floats | None  # of normalization
    is_measured: Bools
    counts: Bools  # the peak is usable, and its protein passes
    relative_error: Floats | None = None


def roll_up(
    precursors: Precursors, replicate: Ints | None = None, fraction: Ints | None = None
) -> Records:
    """One row of PROTEIN for each group and each run in which it was measured; or each replicate,
    if the `replicate` and `fraction` of the runs are given.

    MaxLFQ is fitted to the precursors as they are, and again to the normalized ones. A precursor
    counts once in a run, by its first copy that has a quantity there.
    """
    own, tables = _without_copies(precursors), [np.zeros(0, PROTEIN)]

    def summed(values: Floats) -> Floats:
        if replicate is None or fraction is None:
            return values
        return sum_fractions(values, replicate, fraction)

    by_run = np.where(own.counts & (own.quantity > 0), own.quantity, np.nan)
    quantity, is_measured = summed(by_run), summed(own.is_measured.astype(float)) > 0
    normalized = None if own.log_bias is None else summed(by_run * np.exp2(-own.log_bias))
    variance = None
    if own.relative_error is not None:  # of the logarithm, as a mean by quantity over fractions
        variance = summed(by_run * own.relative_error.astype(float) ** 2) / quantity
    groups, starts = np.unique(own.group, return_index=True)
    for group, rows in zip(groups, np.split(np.arange(len(quantity)), starts[1:]), strict=False):
        runs = np.flatnonzero(is_measured[rows].any(0))
        values = quantity[at := np.ix_(rows, runs)]
        fit = partial(max_lfq, log_variance=None if variance is None else variance[at])
        table = table_of(PROTEIN, len(runs), group=group, run=runs)
        table["precursors"] = np.isfinite(values).sum(0)
        if table["precursors"].any():
            table["quantity"], table["top_three"] = fit(values), top_three(values)
            if normalized is not None:
                table["normalized"] = fit(normalized[at])
        tables.append(table)
    return np.concatenate(tables)


def _without_copies(rows: Precursors) -> Precursors:
    starts = np.flatnonzero(np.diff(rows.precursor, prepend=-1))
    if len(starts) == len(rows.precursor):
        return rows
    count = len(rows.precursor)
    rank = np.arange(count)[:, None] + count * ~(rows.quantity > 0)
    first = np.minimum.reduceat(rank, starts) % count
    return Precursors(
        rows.group[starts],
        rows.precursor[starts],
        np.take_along_axis(rows.quantity, first, 0),
        None if rows.log_bias is None else rows.log_bias[starts],
        np.logical_or.reduceat(rows.is_measured, starts),
        np.take_along_axis(rows.counts, first, 0),
        None if rows.relative_error is None else np.take_along_axis(rows.relative_error, first, 0),
    )
