"""Progress bars in a terminal, and plain lines anywhere else."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich import progress
from rich.console import Console

Advance = Callable[[int], None]
COMPILING = "Compiling the inner loops for this computer, which takes a while and happens once."


class Progress:
    def __init__(self, visible: bool):
        self._console = Console(stderr=True, quiet=not visible, highlight=False, markup=False)

    def say(self, text: str) -> None:
        self._console.print(text, soft_wrap=True)

    @contextmanager
    def task(self, name: str, total: int) -> Iterator[Advance]:
        """Yields a function to call with each amount of work done."""
        if not (name and self._console.is_terminal):
            yield self._lines(name, total) if name else lambda _: None
            return
        columns = (
            progress.TextColumn("{task.description:<14}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeRemainingColumn(elapsed_when_finished=True),
        )
        with progress.Progress(*columns, console=self._console, refresh_per_second=5) as bar:
            task = bar.add_task(name, total=total)
            yield lambda amount: bar.advance(task, amount)

    def _lines(self, name: str, total: int) -> Advance:
        """Skyline's Immediate Window and log files cannot redraw, so print each fifth once."""
        done = shown = 0

        def advance(amount: int) -> None:
            nonlocal done, shown
            done += amount
            if (fifths := min(5 * done // max(total, 1), 5)) > shown:
                shown = fifths
                self.say(f"{name:<14}[{'####' * fifths:<20}] {20 * fifths}%")

        return advance
