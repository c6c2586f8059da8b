"""Rewrite the tables in another process whenever the analyst pauses, so the page stays quick."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import contextmanager
from dataclasses import dataclass

from skyline_tool.errors import InputError
from skyline_tool.store.workers import process_pool

_PAUSE_S = 3.0
_RETRY_S = 30.0  # a table may be open in Excel


@dataclass
class Updater:
    """Decisions are told apart by their hash."""

    pool: Executor
    update: Callable[[], str]  # returns what the tables then have
    decided: Callable[[], str]
    written: str
    error: str = ""
    _work: Future[str] | None = None
    _seen: str | None = None
    _since_s: float = 0.0  # of the latest decision, or of the start of the work
    _pause_s: float = _PAUSE_S

    @property
    def state(self) -> str:
        if self._work:
            return "updating"
        return "current" if self.decided() == self.written else "failed" if self.error else "behind"

    def tick(self) -> None:
        """To be called often, from one thread."""
        now_s, decided = time.monotonic(), self.decided()
        if self._work:
            if self._work.done():
                self._collect(self._work, now_s)
        elif decided != self._seen:
            self._seen, self._since_s = decided, now_s
        elif decided != self.written and now_s - self._since_s >= self._pause_s:
            try:
                self._work, self._since_s = self.pool.submit(self.update), now_s
            except BrokenExecutor:
                self._pause_s = float("inf")  # the end of the review tries again

    def _collect(self, work: Future[str], now_s: float) -> None:
        """A large study waits for a pause as long as its update, which spares the disk."""
        try:
            self.written, self.error = work.result(), ""
            self._pause_s = max(_PAUSE_S, now_s - self._since_s)
        except Exception as error:
            self.error = str(error) if isinstance(error, InputError) else repr(error)
            self._pause_s = _RETRY_S
        self._work, self._since_s = None, now_s


@contextmanager
def updating(
    update: Callable[[], str], decided: Callable[[], str], written: str
) -> Iterator[Updater]:
    """At the end it waits for an update that is under way."""
    with process_pool(1) as pool:
        yield Updater(pool, update, decided, written)
