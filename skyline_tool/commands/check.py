"""`skydia check`: try on a real Skyline what has been tested only against stand-ins."""

import glob
import platform
import uuid
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from skyline_tool.commands.curate import curate
from skyline_tool.commands.decoys import decoys
from skyline_tool.errors import InputError
from skyline_tool.ledger import Ledger
from skyline_tool.progress import Progress
from skyline_tool.skyline.console import find_skyline_cmd
from skyline_tool.skyline.menu import check_list
from skyline_tool.skyline.reaching import check_is_saved
from skyline_tool.skyline.text_rows import scratch_folder
from skyline_tool.skyline.trials import CopyTrials, NotTriedError, PipeTrials
from skyline_tool.version import __version__

FAILED = "FAIL"
_PASSED, _SKIPPED = "pass", "skip"


class CheckResult(NamedTuple):
    result: str
    what: str
    detail: str

    def __str__(self) -> str:
        return f"{self.result}  {self.what}" + (f": {self.detail}" if self.detail else "")


def check_skyline(
    document: Path, out: Path | None, connection: str | None, program: Path | None, progress: bool
) -> list[CheckResult]:
    """Writes the list to `out`. Only a copy of `document` is changed, and then deleted."""
    check_is_saved(document)
    _write(out := out or check_list(document), ["The check did not finish."])
    ledger, outcomes, say = Ledger(), [], Progress(progress).say
    with scratch_folder() as scratch, _copy_of(document) as copy:
        program = program or find_skyline_cmd()
        saved = CopyTrials(program, document, copy, scratch, ledger, curate=curate, decoys=decoys)
        for what, trial in (PipeTrials(connection, scratch, ledger).all() | saved.all()).items():
            outcomes.append(_attempt(what, trial))
            say(str(outcomes[-1]))
    counts = Counter(one.result for one in outcomes)
    summary = f"{counts[_PASSED]} passed, {counts[FAILED]} failed, {counts[_SKIPPED]} not tried."
    warnings = [note for note in ledger.notes if note.startswith("Skyline warned")]
    _write(out, [*_heading(), "", *map(str, outcomes), "", *warnings, summary])
    if progress:
        print(f"{summary} The list: {out.absolute()}")
    return outcomes


def _attempt(what: str, trial: Callable[[], str | None]) -> CheckResult:
    try:
        return CheckResult(_PASSED, what, trial() or "")
    except NotTriedError as why:
        return CheckResult(_SKIPPED, what, str(why))
    except InputError as error:
        return CheckResult(FAILED, what, f"{error.place}: {error.cause}".removeprefix(": "))
    except Exception as error:  # what a real Skyline does may be anything, and the list must go on
        return CheckResult(FAILED, what, f"a fault in SkyDIA, {error!r}")


def _heading() -> Iterator[str]:
    system = f"Python {platform.python_version()}, {platform.platform()}"
    yield f"SkyDIA {__version__} on {system}"
    yield "Please send this to SkyDIA's developers. A failure may name a file, a run or a peptide."


def _write(path: Path, lines: list[str]) -> None:
    try:
        path.write_text("\n".join(lines) + "\n", "utf-8")
    except OSError as error:
        raise InputError(path, f"cannot be written ({error.strerror})", "Give --out") from None


@contextmanager
def _copy_of(document: Path) -> Iterator[Path]:
    """A name beside it, where Skyline finds its libraries. It saves a cache and a log there too."""
    copy = document.with_stem(f"{document.stem}_check_{uuid.uuid4().hex[:8]}")
    try:
        yield copy
    finally:
        for path in copy.parent.glob(f"{glob.escape(copy.stem)}*"):
            with suppress(OSError):
                path.unlink()
