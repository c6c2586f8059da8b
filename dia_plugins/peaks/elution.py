"""DIA-NN's view of a peak: its best fragment, and the profile that this gives (Demichev 2020)."""

import numpy as np

from dia_plugins.data.arrays import Floats
from dia_plugins.data.compiled import inlined

_TIE = 1e-9  # sums of correlations that are closer differ only by rounding


@inlined
def inverse_spread(total: float, squares: float, count: int) -> float:
    """1/sqrt(sum((x - mean)^2)) from sum(x) and sum(x^2); 0 if x is constant."""
    centred = squares - total * total / count
    return 1 / np.sqrt(centred) if centred > 1e-13 * squares else 0.0


@inlined
def _mean_and_scale(trace: Floats) -> tuple[float, float]:
    """From sums about the first point, so that a high baseline costs no precision."""
    origin, total, squares = np.float64(trace[0]), 0.0, 0.0
    for t in range(len(trace)):
        total, squares = total + (trace[t] - origin), squares + (trace[t] - origin) ** 2
    return origin + total / len(trace), inverse_spread(total, squares, len(trace))


@inlined
def standardise(trace: Floats, out: Floats) -> None:
    """Centre and scale to unit length; a constant trace becomes zeros."""
    mean, scale = _mean_and_scale(trace)
    for t in range(len(trace)):
        out[t] = (trace[t] - mean) * scale


@inlined
def correlation(trace: Floats, shape: Floats) -> float:
    """Pearson's, with a standardised shape; 0 if either is constant."""
    total = squares = product = 0.0
    for t in range(len(trace)):
        total += trace[t]
        squares += trace[t] * trace[t]
        product += trace[t] * shape[t]
    return product * inverse_spread(total, squares, len(trace))


@inlined
def best_fragment(traces: Floats, start: int, stop: int, work: Floats) -> tuple[int, float]:
    """The row that correlates best with the others in a window, and that sum of correlations, V.

    `work` is room for two rows, as long as the window and as the number of traces.
    """
    summed, scales = work[0][: stop - start], work[1]  # summed: of the standardised traces
    summed[:] = 0
    for j in range(len(traces)):
        trace = traces[j][start:stop]
        mean, scale = _mean_and_scale(trace)
        scales[j] = scale
        for t in range(len(trace)):
            summed[t] += (trace[t] - mean) * scale
    best, evidence = 0, -np.inf
    for j in range(len(traces)):
        trace, product = traces[j][start:stop], 0.0
        for t in range(len(trace)):
            product += (trace[t] - trace[0]) * summed[t]
        with_others = product * scales[j] - 1
        if scales[j] > 0 and with_others > evidence + _TIE:
            best, evidence = j, with_others
    return best, evidence if np.isfinite(evidence) else 0.0


@inlined
def smooth(trace: Floats, out: Floats) -> None:
    """Weights of 1/4, 1/2, 1/4, and 2/3, 1/3 at the ends."""
    for t in range(len(trace) - 2):
        out[t + 1] = (trace[t] + 2.0 * trace[t + 1] + trace[t + 2]) / 4
    out[0], out[len(trace) - 1] = (2.0 * trace[0] + trace[1]) / 3, (2.0 * trace[-1] + trace[-2]) / 3
