"""What `skydia search` costs and finds in a simulated one-hour run, given a whole proteome.

    python benchmarks/search_proteome.py --fasta PROTEINS --folder FOLDER

The run has 40,000 precursors of the proteins and as many unknown analytes. It is simulated once,
and kept in the folder: use another folder for other proteins.
"""

import argparse
from dataclasses import replace
from pathlib import Path

from search_truth import DIGEST, HEADINGS, is_kept, keep, search_with_skydia, summary, windows

from dia_plugins.simulation.dia_runs import simulate_runs
from skyline_tool.formats.spectra.fasta import read_fasta
from skyline_tool.ledger import Ledger

DESIGN = replace(
    DIGEST,
    runs=1,
    windows=windows(40),
    gradient_s=3600.0,
    cycle_s=3.0,
    fwhm_s=12.0,
    per_minute=28.1,
    unknown_per_minute=28.1,
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fasta", type=Path, required=True)
    parser.add_argument("--folder", type=Path, required=True)
    parser.add_argument("--simulate-only", action="store_true")
    given = parser.parse_args()
    if not is_kept(given.folder):
        keep(simulate_runs(DESIGN, read_fasta(given.fasta, Ledger())), given.folder)
    if not given.simulate_only:
        result = search_with_skydia(given.folder, "--fasta", given.fasta)
        print(HEADINGS, summary("SkyDIA", result, given.folder), sep="\n")


if __name__ == "__main__":
    main()
