"""From the quantities of precursors to those of their peptides or protein groups."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from dia_plugins.data.arrays import Bools, Floats, Ints, Records, finite_medians
from dia_plugins.data.compiled import compiled, finite_median, inlined, median
from dia_plugins.data.tables import PROTEIN, table_of
from dia_plugins.quantification import tuning
from dia_plugins.quantification.fractions import Fractions


def top_three(quantities: Floats) -> Floats:
    """Each run's sum of its three largest; NaN if it has none."""
    total = np.sort(np.nan_to_num(quantities), 0)[-3:].sum(0)
    return np.where(np.isnan(quantities).all(0), np.nan, total)


def max_lfq(
    quantities: Floats,
    log_variance: Floats | None = None,
    reference_runs: int = tuning.REFERENCE_RUNS,
) -> Floats:
    """The profile that best keeps the median ratios between runs (Cox et al. 2014).

        minimise the sum over pairs of runs (a, b) of (x_a - x_b - median(log q_a - log q_b))^2

    Given the `log_variance` of each quantity, a robust mean by precision stands for each median.

    With up to `reference_runs` runs these are all pairs that share a precursor. With more, one of
    the two must be a reference run, so the cost grows with the runs and not with their square.

    Each set of linked runs is scaled to the sum of its precursors' quantities.
    """
    result, is_known = np.full(quantities.shape[1], np.nan), quantities > 0
    logs, sets = np.log(np.where(is_known, quantities, np.nan)), linked_sets(is_known)
    for runs in (np.flatnonzero(sets == number) for number in range(sets.max() + 1)):
        order, references = _references_first(logs[:, runs], reference_runs)
        runs = runs[order]
        variance = np.zeros((0, 0)) if log_variance is None else log_variance.T[runs]
        own, variance = (np.ascontiguousarray(one, np.float64) for one in (logs.T[runs], variance))
        profile = np.exp(_least_squares(_median_ratios(own, variance, references)))
        result[runs] = profile * np.nansum(quantities[:, runs]) / profile.sum()
    return result


def ratio_profile(ratios: Floats, log_variance: Floats | None = None) -> Floats:
    """From the precursors' ratios to their standards, at the level of the median precursor.

    Standards are seldom spiked alike, so a plain median would jump where a precursor is missing.
    But a run that has most of them has one on either side of the median, and the result too.
    """
    profile, sets = max_lfq(ratios, log_variance), linked_sets(ratios > 0)
    for runs in sets == np.arange(sets.max() + 1)[:, None]:
        offsets = finite_medians(np.log(ratios[:, runs] / profile[runs]))
        profile[runs] *= np.exp(finite_median(offsets))
    has_most = 2 * (ratios > 0).sum(0) > (ratios > 0).any(1).sum()
    return np.where(has_most, profile.clip(np.fmin.reduce(ratios), np.fmax.reduce(ratios)), profile)


def linked_sets(is_known: Bools) -> Ints:
    """(run,) the same number for runs that a chain of shared precursors links; -1 if it has none.

    Set 0 has the most runs, and then the most peaks.
    """
    (precursors, runs), counts = is_known.shape, is_known.sum(0)
    sets = np.where(counts > 0, 0, -1)
    if is_known.sum(1).max() < np.count_nonzero(counts):  # else one precursor links them all
        precursor, run = np.nonzero(is_known)
        graph = coo_array((np.ones(len(run)), (run, runs + precursor)), (runs + precursors,) * 2)
        component = connected_components(graph, directed=False)[1][:runs][counts > 0]
        order = np.lexsort((-np.bincount(component, counts[counts > 0]), -np.bincount(component)))
        sets[counts > 0] = np.argsort(order)[component]
    return sets


def _references_first(logs: Floats, count: int) -> tuple[Ints, int]:
    """An order of the runs, and how many at its start are references.

    Runs are ranked by their number of precursors and then by intensity, never by their place in
    the study. References lie evenly through that ranking. Each precursor's first run is one too,
    so that runs which share a precursor always stay linked.
    """
    runs, is_known = logs.shape[1], np.isfinite(logs)
    if runs <= count:
        return np.arange(runs), runs
    ranked = np.lexsort((*logs, -np.nansum(logs, 0), -is_known.sum(0)))
    is_reference = np.zeros(runs, bool)
    is_reference[np.arange(count) * runs // count] = True
    is_reference[is_known[:, ranked].argmax(1)] = True
    return ranked[np.argsort(~is_reference, kind="stable")], int(is_reference.sum())


@compiled
def _median_ratios(logs: Floats, variance: Floats, references: int) -> Floats:
    """(run, reference) median log ratios of (run, precursor) logs; NaN if they share none.

    `variance` is that of the logs, or empty.
    """
    runs, precursors = logs.shape
    medians, ratios = np.full((runs, references), np.nan), np.empty(precursors)
    for run in range(runs):
        for other in range(min(run, references)):
            count = 0
            for j in range(precursors):
                ratios[count] = logs[run, j] - logs[other, j]
                count += np.isfinite(ratios[count])
            medians[run, other] = median(ratios[:count])
            for _ in range(tuning.WEIGHTING_ROUNDS if len(variance) and count > 1 else 0):
                medians[run, other] = _reweighted(logs, variance, (run, other), medians[run, other])
            if run < references:
                medians[other, run] = -medians[run, other]
    return medians


@inlined
def _reweighted(logs: Floats, variance: Floats, runs: tuple[int, int], middle: float) -> float:
    """One step towards the centre of Student's t, in which an outlying ratio counts for little."""
    (run, other), total, weights = runs, 0.0, 0.0
    for j in range(logs.shape[1]):
        ratio = logs[run, j] - logs[other, j]
        if np.isfinite(ratio):
            expected = variance[run, j] + variance[other, j] + tuning.BETWEEN_PEPTIDES**2
            weight = 1 / (3 * expected + (ratio - middle) ** 2)
            total, weights = total + weight * ratio, weights + weight
    return total / weights


def _least_squares(ratios: Floats) -> Floats:
    """(run,) logs from (run, reference) ratios; the references are the first runs.

    Any other run is linked to references alone, so it lies at the mean of what they imply.
    Putting that into the normal equations leaves a small system in the references.
    """
    count, is_linked = ratios.shape[1], np.isfinite(ratios)
    links, ratios = is_linked.astype(np.float64), np.where(is_linked, ratios, 0)
    inner, outer, sums = links[:count], links[count:], ratios.sum(1)
    shares = outer / outer.sum(1, keepdims=True)
    laplacian = np.diag(links.sum(0)) - inner - outer.T @ shares
    # Adding 1 throughout fixes the references' mean at 0, which the ratios leave free.
    logs = np.linalg.solve(laplacian + 1, shares.T @ sums[count:] - ratios.sum(0))
    return np.concatenate([logs, shares @ logs + sums[count:] / outer.sum(1)])


class PrecursorQuantities(NamedTuple):
    """All labels of some peptides or proteins. The matrices are (precursor, run)."""

    group: Ints  # sorted, from 0; each label has its own
    standard_group: Ints  # that of the precursor's standard, or -1
    quantity: Floats  # NaN where the peak does not count
    is_measured: Bools
    log_bias: Floats | None = None  # of normalization
    relative_error: Floats | None = None
    ratio: Floats | None = None  # to the standard


def roll_up(precursors: PrecursorQuantities, fractions: Fractions | None = None) -> Records:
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
