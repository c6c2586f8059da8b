"""Stop on Ctrl-C or a scheduler's signal, at a moment at which that is safe."""

import _thread
import signal
import threading
import traceback
from types import FrameType

_RETRY_S = 0.002


def stop_on_signals() -> None:
    """A cluster's scheduler ends a job with SIGTERM, which should tidy up as Ctrl-C does."""
    signal.signal(signal.SIGTERM, _interrupt)
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:  # else it is ignored
        signal.signal(signal.SIGINT, _interrupt)


def _interrupt(number: int, frame: FrameType | None) -> None:
    if not any(_may_return_to_numba(one) for one, _ in traceback.walk_stack(frame)):
        raise KeyboardInterrupt
    threading.Timer(_RETRY_S, _thread.interrupt_main, [number]).start()


def _may_return_to_numba(frame: FrameType) -> bool:
    """A compiled loop calls Python to build its result, and crashes if that raises."""
    module = str(frame.f_globals.get("__name__"))
    return module == "numba.core.serialize" or module.startswith("namedtuple_")
