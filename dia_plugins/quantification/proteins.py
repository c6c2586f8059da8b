"""Protein quantities from a (precursor, run) table that is NaN where a peak is not usable."""

import numpy as np

from dia_plugins.arrays import Floats, Ints
from dia_plugins.compiled import compiled, median


def top_three(quantities: Floats) -> Floats:
    """Each run's sum of its three largest; NaN if it has none."""
    total = np.sort(np.nan_to_num(quantities), 0)[-3:].sum(0)
    return np.where(np.isnan(quantities).all(0), np.nan, total)


def max_lfq(quantities: Floats) -> Floats:
    """The profile that best keeps the median ratio between every two runs (Cox et al. 2014).

    Nothing gives a ratio to a run that no chain of shared precursors reaches. So only the largest
    set of linked runs gets quantities, which are scaled to the sum of their precursors'.
    """
    logs = np.log(np.where(quantities > 0, quantities, np.nan))
    result, counts = np.full(quantities.shape[1], np.nan), np.isfinite(logs).sum(0)
    if not counts.any():
        return result
    links, pull = _pairwise_ratios(np.ascontiguousarray(logs.T))
    component = _components(links)
    largest = np.lexsort((np.bincount(component, counts), np.bincount(component)))[-1]
    runs = np.flatnonzero(component == largest)
    linked = links[np.ix_(runs, runs)]
    # Adding 1 throughout fixes the mean log at 0, which the ratios leave free.
    profile = np.exp(np.linalg.solve(np.diag(linked.sum(1)) - linked + 1, pull[runs]))
    result[runs] = profile * np.nansum(quantities[:, runs]) / profile.sum()
    return result


@compiled
def _pairwise_ratios(logs: Floats) -> tuple[Floats, Floats]:
    """(run, run) 1 where two share a precursor, and each run's sum of median log ratios."""
    runs, precursors = logs.shape
    links, pull, ratios = np.zeros((runs, runs)), np.zeros(runs), np.empty(precursors)
    for one in range(runs):
        for other in range(one):
            count = 0
            for j in range(precursors):
                ratios[count] = logs[one, j] - logs[other, j]
                count += np.isfinite(ratios[count])
            if count:
                ratio = median(ratios[:count])
                links[one, other] = links[other, one] = 1
                pull[one], pull[other] = pull[one] + ratio, pull[other] - ratio
    return links, pull


@compiled
def _components(links: Floats) -> Ints:
    component = np.full(len(links), -1, np.int64)
    for first in range(len(links)):
        waiting = [first]
        while waiting:
            run = waiting.pop()
            if component[run] < 0:
                component[run] = first
                waiting.extend(
                    [
                        other
                        for other in range(len(links))
                        if links[run, other] and component[other] < 0
                    ]
                )
    return component
