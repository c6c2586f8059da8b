"""CPU time of reading a staggered run, and of demultiplexing it when repeated to 150,000 scans."""

import sys
import tempfile
import time
from pathlib import Path

from dia_plugins.scans import SURVEY
from skyline_tool.dataset.scan_store import Blocks, replace_scans
from skyline_tool.dataset.spectra import StoredRun, store_run
from skyline_tool.dataset.staggered import demultiplexed
from skyline_tool.ledger import Ledger

SCANS = 150_000


def repeated(run: StoredRun, count: int) -> Blocks:
    times_s = run.times_s(0)
    length_s = len(times_s) * (times_s[1] - times_s[0])
    for window in range(SURVEY, len(run.windows)):
        for scans in run.blocks(window):
            for turn in range(count):
                yield window, scans._replace(times_s=scans.times_s + turn * length_s)


def main(path: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        start = time.process_time()
        run = store_run(path, Path(folder, "run"), demultiplex=False)
        print(f"reading: {1e3 * (time.process_time() - start) / run.edges[-1]:.2f} ms a scan")
        long = replace_scans(Path(folder), repeated(run, SCANS // run.edges[-1]), len(run.windows))
        start = time.process_time()
        demultiplexed(long, list(run.windows), Ledger())
        seconds = time.process_time() - start
    print(f"demultiplexing: {1e3 * seconds / long.edges[-1]:.2f} ms a scan, {seconds:.0f} s in all")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
