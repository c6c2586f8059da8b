"""Run a function over batches of analytes, on one core or on many."""

import multiprocessing
import os
import signal
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial

from dia_plugins.mapping import Item, MapAnalytes, Result
from skyline_tool.progress import Progress

_MAX_BATCH = 32
_MAX_PROCESSES = 61  # Windows cannot wait on more


def available_cores() -> int:
    """The cores this process may use, which a cluster's scheduler may have narrowed."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def map_ahead(
    executor: Executor, function: Callable[[Item], Result], items: Iterable[Item], ahead: int
) -> Iterator[Result]:
    """Like `executor.map`, but with a bounded number of items in flight."""
    pending: deque[Future[Result]] = deque()
    for item in items:
        pending.append(executor.submit(function, item))
        if len(pending) > ahead:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


@contextmanager
def analyte_workers(count: int, scheduler: str | None, progress: Progress) -> Iterator[MapAnalytes]:
    """Yields a mapper that gives the same results, in the same order, for any `count`."""
    # Spawn everywhere: Windows has nothing else, and forking after pyarrow's threads is unsafe.
    context, pool = multiprocessing.get_context("spawn"), None
    if count > 1:  # this process is a worker too
        pool = ProcessPoolExecutor(
            min(count - 1, _MAX_PROCESSES), context, _leave_interrupts_to_parent
        )

    def map_analytes(
        function: Callable[[Item], Result], analytes: Sequence[Item], task: str
    ) -> Iterator[Result]:
        size = min(max(len(analytes) // (8 * count), 1), _MAX_BATCH)
        batches = (analytes[first : first + size] for first in range(1, len(analytes), size))
        job = partial(_run_batch, function)
        with progress.task(task, len(analytes)) as advance:
            # The first runs here, so that its loops are compiled once and not by every worker.
            yield from job(analytes[:1])
            advance(1)
            for results in _share(pool, count - 1, job, batches) if pool else map(job, batches):
                advance(len(results))
                yield from results

    try:
        yield map_analytes
    finally:
        if pool:
            pool.shutdown(cancel_futures=True)


def _share(
    pool: Executor, helpers: int, job: Callable[[Item], Result], items: Iterable[Item]
) -> Iterator[Result]:
    """Keep the pool fed, and do an item here whenever it has enough; results come in order."""
    pending: deque[Future[Result]] = deque()
    for item in items:
        if sum(not future.done() for future in pending) < 3 * helpers:
            pending.append(pool.submit(job, item))
        else:
            pending.append(Future())
            pending[-1].set_result(job(item))
        while pending and pending[0].done():
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


def _run_batch(function: Callable[[Item], Result], batch: Sequence[Item]) -> list[Result]:
    return [function(item) for item in batch]


def _leave_interrupts_to_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
