"""Run a function over batches of analytes or slices: on one core, on many, or on a cluster."""

import gc
import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any, Protocol

from dia_plugins.data.mapping import Item, Result
from skyline_tool.errors import WorkersLostError
from skyline_tool.progress import Progress
from skyline_tool.store.cluster import connect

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


@dataclass(frozen=True)
class Workers:
    """They give the same results, in the same order, wherever they are."""

    place: _Place
    progress: Progress

    @classmethod
    def in_this_process(cls, progress: Progress) -> "Workers":
        return cls(_Cores(None, 0), progress)

    def alone(self) -> "Workers":
        """For work too small to repay starting others."""
        return self.in_this_process(self.progress)

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Items are drawn only as there is room for them."""
        return self.place.map(function, items)

    def one_by_one(
        self, function: Callable[[Item], Result], items: Sequence[Item], task: str
    ) -> Iterator[Result]:
        """For large items, such as parts. `task` names the progress bar, if there is to be one."""
        with self.progress.task(task, len(items)) as advance:
            for result in self.place.map(function, items):
                advance(1)
                yield result

    def in_batches(
        self, function: Callable[[Item], Result], analytes: Sequence[Item], task: str
    ) -> Iterator[Result]:
        """For small items, such as analytes."""
        size = min(max(len(analytes) // (8 * self.place.cores()), 1), _MAX_BATCH)
        batches = (analytes[first : first + size] for first in range(1, len(analytes), size))
        job = partial(_run_batch, function)
        with self.progress.task(task, len(analytes)) as advance:
            # The first goes alone, so that its loops are compiled once and not by every worker.
            for results in chain(self.place.map(job, [analytes[:1]]), self.place.map(job, batches)):
                advance(len(results))
                yield from results


@contextmanager
def start_workers(count: int, scheduler: str | None, progress: Progress) -> Iterator[Workers]:
    """Dask's workers, or else `count` processes of which this is one. Each starts when needed."""
    with connect(scheduler, progress) if scheduler else _local_cores(count) as place:
        yield Workers(place, progress)


class _Cores:
    """This process, and a pool of helpers if there are any."""

    def __init__(self, pool: Executor | None, helpers: int):
        self._pool, self._helpers = pool, helpers

    def cores(self) -> int:
        return self._helpers + 1

    def map(self, job: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Keep the pool fed. The last item is done here, as is any for which it has no room."""
        pending: deque[Future[Result]] = deque()
        for item, is_last in _marking_last(items):
            has_room = sum(not future.done() for future in pending) < 2 * self._helpers
            if self._pool and has_room and not is_last:
                pending.append(self._pool.submit(job, item))
            else:
                pending.append(_done_here(job, item))
            while pending and pending[0].done():
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def _marking_last(items: Iterable[Item]) -> Iterator[tuple[Item, bool]]:
    held: list[Item] = []
    for item in items:
        if held:
            yield held.pop(), False
        held.append(item)
    if held:
        yield held.pop(), True


def _done_here(job: Callable[[Item], Result], item: Item) -> Future[Result]:
    """An error waits for its turn, so that the first faulty item is the one reported."""
    future: Future[Result] = Future()
    try:
        future.set_result(job(item))
    except Exception as error:
        future.set_exception(error)
    return future


@contextmanager
def _local_cores(count: int) -> Iterator[_Cores]:
    if count == 1:
        yield _Cores(None, 0)
        return
    helpers = min(count - 1, _MAX_PROCESSES)
    try:
        with process_pool(helpers) as pool:
            yield _Cores(pool, helpers)
    except BrokenExecutor:
        cause = "a worker process was ended from outside, perhaps for lack of memory"
        remedy = (
            "Run the command again, with fewer --workers if memory is short. In a Python "
            'script, make the call under `if __name__ == "__main__":`'
        )
        raise WorkersLostError("Workers", cause, remedy) from None


@contextmanager
def process_pool(count: int) -> Iterator[Executor]:
    """Its processes end with this one, and at once on an error or an interrupt."""
    # Spawn everywhere: Windows has nothing else, and forking after pyarrow's threads is unsafe.
    context = multiprocessing.get_context("spawn")
    watched, held = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(count, context, _start_worker, (watched, gc.get_threshold()))
    with watched, held, pool:
        try:
            yield pool
        except BaseException:
            held.close()  # which ends the workers, so that nobody waits for their batches
            raise


def _run_batch(function: Callable[[Item], Result], batch: Sequence[Item]) -> list[Result]:
    return [function(item) for item in batch]


def _start_worker(watched: Any, thresholds: tuple[int, int, int]) -> None:
    """Leave interrupts to the parent, and end when it closes its end of the pipe or dies."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.set_threshold(*thresholds)

    def watch() -> None:
        with suppress(EOFError, OSError):
            watched.recv_bytes()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
