"""`skydia run` against `skydia curate`, and `skydia score` against mokapot, as whole processes.

python benchmarks/score_speed.py [--features EXPORT.csv --mokapot PATH/TO/mokapot]
"""

import argparse
import statistics
import tempfile
from pathlib import Path

import pandas as pd
from measure import SKYDIA, cost_of

from dia_plugins.simulation import Design, simulate
from skyline_tool.exports.simulated import write_report


def write_pin(export: Path, pin: Path) -> None:
    """The same features for mokapot: a precursor's candidates compete as one scan's matches."""
    table = pd.read_csv(export)
    head = {
        "SpecId": range(len(table)),
        "Label": 1 - 2 * table.PrecursorIsDecoy,
        "ScanNr": pd.factorize(table.transition_group_id)[0],
    }
    tail = {"Peptide": "-." + table.PeptideModifiedSequence + ".-", "Proteins": table.ProteinName}
    pd.DataFrame(head).join(table.filter(like="var_")).assign(**tail).to_csv(
        pin, sep="\t", index=False
    )


def compare(name: str, first: tuple[object, ...], second: tuple[object, ...], repeats: int) -> None:
    cost_of(*first), cost_of(*second)  # compile, and warm the file cache
    pairs = [(cost_of(*first), cost_of(*second)) for _ in range(repeats)]
    for field in ("wall_s", "cpu_s", "peak_gb"):
        one, other = (
            statistics.median(getattr(cost, field) for cost in side)
            for side in zip(*pairs, strict=True)
        )
        print(f"{name:<18}{field:<8}{one:7.2f} /{other:7.2f} = {one / other:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--precursors", type=int, default=2000, help="half are decoys; 0 to skip")
    parser.add_argument("--features", type=Path)
    parser.add_argument("--mokapot", type=Path, help="its command, from an environment of its own")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        report, pin, out = (Path(temporary, name) for name in ("report.csv", "features.pin", "out"))
        if options.features and options.mokapot:
            write_pin(options.features, pin)
            theirs = options.mokapot, pin, "--dest_dir", Path(temporary, "mokapot")
            compare(
                "mokapot / score",
                theirs,
                (*SKYDIA, "score", options.features, "--out", out),
                options.repeats,
            )
        if half := options.precursors // 2:
            write_report(
                simulate(Design(targets=half, decoys=half, runs=24, points=195, mass_errors=False)),
                report,
            )
            words = report, "--out", out, "--workers", 1
            run, curate = ((*SKYDIA, verb, *words) for verb in ("run", "curate"))
            compare("run / curate", run, curate, options.repeats)


if __name__ == "__main__":
    main()
