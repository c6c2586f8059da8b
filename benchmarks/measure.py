"""What a whole command costs."""

import subprocess
import sys
import time
from contextlib import suppress
from typing import NamedTuple

import psutil

SKYDIA = sys.executable, "-m", "skyline_tool"


class Cost(NamedTuple):
    cpu_s: float
    wall_s: float
    peak_gb: float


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
