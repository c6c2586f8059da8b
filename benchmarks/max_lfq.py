"""MaxLFQ with reference runs against MaxLFQ on all pairs of runs, and both against the truth."""

import time

import numpy as np

from dia_plugins.quantification.roll_up import max_lfq

PRECURSORS = (2, 5, 20) * 20


def main() -> None:
    rng = np.random.default_rng(0)
    max_lfq(np.ones((2, 2)))
    print("runs  log2 RMS: fast-all (largest), all-truth, fast-truth  us a peak: all, fast")
    for runs in (100, 240, 1000):
        seconds, errors = np.zeros(2), []
        for precursors in PRECURSORS:
            truth = rng.normal(0, 1, runs)
            logs = truth + rng.normal(0, 1, (precursors, 1))
            logs += rng.normal(0, 0.2, logs.shape)
            table = np.where(logs > np.quantile(logs, 1 / 3), np.exp(logs), np.nan)
            started = time.process_time()
            exact = np.log(max_lfq(table, reference_runs=runs))
            between = time.process_time()
            fast = np.log(max_lfq(table))
            seconds += between - started, time.process_time() - between
            gaps = np.array([fast - exact, exact - truth, fast - truth]) / np.log(2)
            errors.append(gaps - np.nanmean(gaps, 1, keepdims=True))
        joined = np.hstack(errors)
        apart, of_exact, of_fast = np.nanstd(joined, 1)
        print(
            f"{runs:4}  {apart:.3f} ({np.nanmax(abs(joined[0])):.2f}) {of_exact:.3f} {of_fast:.3f}",
            (seconds / (runs * sum(PRECURSORS)) * 1e6).round(1),
        )


if __name__ == "__main__":
    main()
