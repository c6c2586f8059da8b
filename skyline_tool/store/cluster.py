"""Work on a Dask cluster; see docs/guides/cluster.md. Dask is imported only on connecting."""

import logging
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from dia_plugins.data.mapping import Item, Result
from skyline_tool.errors import InputError, WorkersLostError
from skyline_tool.progress import Progress
from skyline_tool.version import __version__

_CONNECT_S = 10.0
_WITHOUT_WORKERS_S = 600.0  # a batch system may take this long to start them
_POLL_S = 1.0
_BATCHES_PER_THREAD = 3


@dataclass(frozen=True)
class Cluster:
    """Dask gives the batches of a worker that dies to another, so only total loss is an error."""

    address: str
    client: Any
    progress: Progress

    def cores(self) -> int:
        """Waits a while if there are none."""
        start, told = time.monotonic(), False
        while not (threads := sum(self._ask(lambda: self.client.scheduler.ncores()).values())):
            if time.monotonic() - start > _WITHOUT_WORKERS_S:
                cause = f"has had no workers for {_WITHOUT_WORKERS_S:.0f} s"
                remedy = f"Start some: dask worker {self.address}"
                raise WorkersLostError(self.address, cause, remedy)
            if not told:
                self.progress.say(f"Waiting for workers to join {self.address}.")
            told = True
            time.sleep(_POLL_S / 5)
        return threads

    def map(self, job: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        pending, running = deque[Any](), list[Any]()
        for item in items:
            with warnings.catch_warnings():  # a piece of a packed report is large by right
                warnings.filterwarnings("ignore", "Sending large graph")
                pending.append(self.client.submit(_call, _Sealed(job, item), pure=False))
            running.append(pending[-1])
            while len(running) > _BATCHES_PER_THREAD * self.cores():  # workers come and go
                time.sleep(_POLL_S / 20 * (not any(future.done() for future in running)))
                running = [future for future in running if not future.done()]
            while pending and pending[0].done():
                yield self._result(pending.popleft())
        while pending:
            yield self._result(pending.popleft())

    def _result(self, future: Any) -> Any:
        from distributed import KilledWorker

        try:
            while not future.done():
                self.cores()
                with suppress(TimeoutError):
                    future.result(_POLL_S)
            return future.result()
        except CancelledError:
            raise self._lost() from None
        except KilledWorker:
            cause = "one batch has ended several workers, perhaps for lack of memory"
            raise WorkersLostError(self.address, cause, "Raise their --memory-limit") from None
        except FileNotFoundError as error:
            cause = f"a worker cannot reach {error.filename}"
            remedy = "Put the inputs and --out on storage that all machines see under one path"
            raise InputError(self.address, cause, remedy) from None

    def _ask(self, question: Callable[[], Any]) -> Any:
        async def ask() -> Any:
            return await question()

        try:
            if self.client.status == "running":
                return self.client.sync(ask, callback_timeout=6 * _CONNECT_S)
        except (OSError, CancelledError, RuntimeError, AttributeError):
            pass
        raise self._lost()

    def _lost(self) -> InputError:
        remedy = "Start it and its workers again, and repeat the command"
        return WorkersLostError(self.address, "the Dask scheduler has stopped answering", remedy)


class _Sealed:
    """Keeps Dask from looking into a batch, whose tuples and lists it could take for tasks."""

    def __init__(self, job: Callable[[Any], Any], item: Any):
        self.job, self.item = job, item


def _call(sealed: _Sealed) -> Any:
    return sealed.job(sealed.item)


@contextmanager
def connect(address: str, progress: Progress) -> Iterator[Cluster]:
    try:
        from distributed import Client
    except ImportError:
        remedy = 'Install it with: pip install "dask[distributed]"'
        raise InputError(address, "--scheduler needs Dask", remedy) from None
    try:
        client = Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        remedy = "Give the address that `dask scheduler` printed, like tcp://HOST:8786"
        raise InputError(address, f"no Dask scheduler answers ({error})", remedy) from None
    log = logging.getLogger("distributed.client")
    level = log.level
    log.setLevel(logging.CRITICAL)  # on losing the scheduler, it buries our error in tracebacks
    try:
        cluster = Cluster(address, client, progress)
        cluster.cores()
        _check_versions(cluster)
        yield cluster
    finally:
        with suppress(OSError):
            client.close(_CONNECT_S)
        log.setLevel(level)


def _check_versions(cluster: Cluster) -> None:
    versions = cluster.client.run(_version, on_error="return")
    for worker, version in versions.items():
        if version != _version() and not isinstance(version, OSError):  # the latter has just died
            cause = f"the worker {worker} does not have SkyDIA {_version()} ({version})"
            raise InputError(cluster.address, cause, "Install the same version on every machine")


def _version() -> str:
    return __version__
