"""Run a function over batches of analytes or slices: on one core, on many, or on a cluster."""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from itertools import chain
from typing import Any, Protocol

from dia_plugins.mapping import Item, MapAnalytes, Result
from skyline_tool.errors import InputError
from skyline_tool.execution.cluster import connect
from skyline_tool.execution.progress import Progress

_MAX_BATCH = 32
_MAX_PROCESSES = 61  # Windows cannot wait on more


class _Place(Protocol):
    """Somewhere to work."""

    def cores(self) -> int: ...

    def map(self, job: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]: ...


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
    """Yields a mapper that gives the same results, in the same order, wherever they are made."""
    place: _Place
    with connect(scheduler, progress) if scheduler else _local_cores(count) as place:

        def map_analytes(
            function: Callable[[Item], Result], analytes: Sequence[Item], task: str
        ) -> Iterator[Result]:
            size = min(max(len(analytes) // (8 * place.cores()), 1), _MAX_BATCH)
            batches = (analytes[first : first + size] for first in range(1, len(analytes), size))
            job = partial(_run_batch, function)
            with progress.task(task, len(analytes)) as advance:
                # The first goes alone, so that its loops are compiled once and not by every worker.
                first = (place.map if scheduler else map)(job, [analytes[:1]])
                for results in chain(first, place.map(job, batches)):
                    advance(len(results))
                    yield from results

        yield map_analytes


class _Cores:
    """This process, and a pool of helpers if there are any."""

    def __init__(self, pool: Executor | None, helpers: int):
        self._pool, self._helpers = pool, helpers

    def cores(self) -> int:
        return self._helpers + 1

    def map(self, job: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Keep the pool fed, and do an item here whenever it has enough."""
        pending: deque[Future[Result]] = deque()
        for item in items:
            if self._pool and sum(not future.done() for future in pending) < 3 * self._helpers:
                pending.append(self._pool.submit(job, item))
            else:
                pending.append(Future())
                pending[-1].set_result(job(item))
            while pending and pending[0].done():
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


@contextmanager
def _local_cores(count: int) -> Iterator[_Cores]:
    if count == 1:
        yield _Cores(None, 0)
        return
    # Spawn everywhere: Windows has nothing else, and forking after pyarrow's threads is unsafe.
    context, helpers = multiprocessing.get_context("spawn"), min(count - 1, _MAX_PROCESSES)
    watched, held = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(helpers, context, _start_worker, (watched,))
    with watched, held, pool:
        try:
            yield _Cores(pool, helpers)
        except BaseException as error:
            held.close()  # which ends the workers, so that nobody waits for their batches
            if not isinstance(error, BrokenExecutor):
                raise
            cause = "a worker process was ended from outside, perhaps for lack of memory"
            remedy = (
                "Run the command again, with fewer --workers if memory is short. In a Python "
                'script, make the call under `if __name__ == "__main__":`'
            )
            raise InputError("Workers", cause, remedy) from None


def _run_batch(function: Callable[[Item], Result], batch: Sequence[Item]) -> list[Result]:
    return [function(item) for item in batch]


def _start_worker(watched: Any) -> None:
    """Leave interrupts to the parent, and end when it closes its end of the pipe or dies."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        with suppress(EOFError, OSError):
            watched.recv_bytes()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
