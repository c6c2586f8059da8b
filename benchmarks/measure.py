"""What the benchmarks share: the public data, a command's peaks, and what a whole command costs."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import psutil

from dia_plugins.data.arrays import Floats

SKYDIA = sys.executable, "-m", "skyline_tool"
PRECURSOR = ["PeptideModifiedSequence", "PrecursorCharge"]
FDR = 0.01


class Cost(NamedTuple):
    cpu_s: float
    wall_s: float
    peak_gb: float


def public(name: str) -> Path:
    """A file of the public data, which docs/methods/validation.md lists."""
    path = Path(os.environ.get("SKYDIA_TEST_DATA", ""), name)
    if not path.exists():
        raise SystemExit(f"Set SKYDIA_TEST_DATA to the folder that holds {name}.")
    return path


def peaks_of(command: Callable[..., object], source: Path, **options: object) -> pd.DataFrame:
    """The table of peaks that a call such as `skyline_tool.run` writes, on one core."""
    with tempfile.TemporaryDirectory() as out:
        command(source, out, **options)
        return pd.read_csv(Path(out, "tables/peaks.csv"), low_memory=False)


def numbers_of(lists: "pd.Series[str]") -> list[Floats]:
    """A report's column of times or intensities."""
    return [np.array(one.split(","), float) for one in lists]


def cost_of(*command_line: object) -> Cost:
    """With start-up, summed over the command and its workers, sampled every 20 ms."""
    words = list(map(str, command_line))
    start, cpu_s, peak = time.perf_counter(), {}, 0
    command = psutil.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while command.poll() is None:
        with suppress(psutil.Error):
            family = [command, *command.children(recursive=True)]
            peak = max(peak, sum(process.memory_info().rss for process in family))
            for process in family:
                cpu_s[process.pid] = sum(process.cpu_times()[:2])
        time.sleep(0.02)
    if command.returncode:
        raise SystemExit(f"This failed: {' '.join(words)}")
    return Cost(sum(cpu_s.values()), time.perf_counter() - start, peak / 1e9)
