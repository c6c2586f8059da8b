"""How often the genetic search finds the exhaustive optimum, and at what share of the time.

python benchmarks/genetic_search.py [--analytes 200]
"""

import argparse
import time

import numpy as np

from dia_plugins.curation import CurationSettings, curate
from dia_plugins.data.arrays import Bools
from dia_plugins.data.traces import Traces
from dia_plugins.simulation import Design, simulate


def choose(analytes: list[Traces], preset: str, search: str) -> tuple[Bools, float]:
    """On the input's peaks, wrong ones included, so that both searches face the same fitness."""
    given = {"preset": preset, "search": search, "steps": ["transitions"]}
    start = time.process_time()
    result = curate(analytes, run_count=6, settings=CurationSettings.model_validate(given))
    kept = result.transitions["quantitative"].reshape(len(analytes), -1)
    return kept, time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--analytes", type=int, default=200, help="for each number of transitions")
    count = parser.parse_args().analytes
    print("preset  transitions  same subset  genetic / exhaustive time")
    for preset in ("auto", "qe-dia"):
        for size in range(12, 17):
            design = Design(
                targets=count, transitions=size, interfered=0.7, heights=(200, 5e4), seed=size
            )
            analytes = [analyte.traces for analyte in simulate(design)]
            choose(analytes[:1], preset, "genetic")  # compile and import
            (best, all_s), (found, genetic_s) = (
                choose(analytes, preset, s) for s in ("exhaustive", "genetic")
            )
            same = np.mean((best == found).all(1))
            print(f"{preset:<8}{size:11}{same:13.1%}{genetic_s / all_s:27.2f}")


if __name__ == "__main__":
    main()
