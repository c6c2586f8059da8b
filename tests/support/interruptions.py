"""Stop a command as a user would, and see what it has finished."""

import io
import re
from contextlib import contextmanager, redirect_stderr

import pytest


@contextmanager
def ctrl_c_at(progress):
    """The command, run with `progress=True`, is interrupted when it prints a line that matches."""

    class Terminal(io.StringIO):
        def write(self, text):
            if re.search(progress, text):
                raise KeyboardInterrupt
            return super().write(text)

    with redirect_stderr(Terminal()), pytest.raises(KeyboardInterrupt):
        yield


def finished(out, *names):
    """The files of unfinished work with these names, and when each was written."""
    found = (path for name in names for path in out.glob(f"**/*unfinished*/**/{name}"))
    return {path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in found}
