"""Two real plates through SkyDIA and through skyline-prism.

python benchmarks/beside_prism.py PRISM mini_plate1.csv mini_plate2.csv

PRISM is the path of the command `prism`. Both tools get the Pool runs as reference samples, and
take the Carl runs, which are one sample too, for ordinary ones. Their CV is the judge. That of the
samples stands beside it, since shrinking all differences would lower it too.

These plates share no usable precursor. So each is also cut in two at the middle of its run order,
and every precursor of the second half is shifted by a random factor.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measure import SKYDIA, Cost, cost_of

PEPTIDE = "Peptide Modified Sequence Unimod Ids"
_JOINT = "__@__"  # between replicate and report in the names of prism's columns
SHIFT_SD = 1.0  # log2
SEEDS = 3
# Summed fragments, as in SkyDIA, and no scaling of runs that have three or four precursors
LIKE_OURS = """
transition_rollup: {method: sum}
global_normalization: {method: none}
qc_report: {enabled: false}
"""


def ours(reports: list[Path], folder: Path, *options: str) -> tuple[pd.DataFrame, Cost]:
    """(peptide, run) normalized areas."""
    cost = cost_of(*SKYDIA, "normalize", *reports, "--out", folder, *options)
    peaks = pd.read_csv(folder / "tables/peaks.csv").query("Area > 0")
    run = peaks.ReplicateName + _JOINT + peaks.Report.str.removesuffix(".csv")
    return peaks.pivot_table("NormalizedArea", "PeptideModifiedSequence", run, "sum"), cost


def theirs(prism: str, reports: list[Path], folder: Path, config: str) -> tuple[pd.DataFrame, Cost]:
    folder.mkdir()
    (folder / "config.yaml").write_text(config)
    options = "-o", folder, "-c", folder / "config.yaml", "--reference-pattern=-Pool_"
    cost = cost_of(prism, "run", "-i", *reports, *options)
    table = pd.read_parquet(folder / "corrected_peptides.parquet").set_index(PEPTIDE)
    return table.filter(like=_JOINT), cost


def mean_cv(table: pd.DataFrame) -> float:
    return float((table.std(axis=1) / table.mean(axis=1)).mean())


def compare(prism: str, reports: list[Path], folder: Path) -> list[dict[str, object]]:
    folder.mkdir()
    results = {
        "input": ours(reports, folder / "a", "--method", "none"),
        "SkyDIA": ours(reports, folder / "b", "--reference-pattern", "Pool"),
        "prism, default": theirs(prism, reports, folder / "c", "qc_report: {enabled: false}"),
        "prism, like ours": theirs(prism, reports, folder / "d", LIKE_OURS),
    }
    is_measured, rows = results["input"][0].notna(), []
    shared = is_measured.index.intersection(results["prism, default"][0].index)
    for tool, (table, cost) in results.items():
        table = table.reindex(index=shared, columns=is_measured.columns)
        measured = table.where(is_measured)
        figures = {
            "CV of unseen QCs": mean_cv(measured.filter(like="Carl")),
            "CV of samples": mean_cv(measured.filter(regex=r"Plasma-\d")),
            "values where none was measured": (table.notna() & ~is_measured.loc[shared])
            .sum()
            .sum(),
            "CPU s": cost.cpu_s,
        }
        rows.append({"tool": tool, **figures})
    return rows


def halves(plate: Path, folder: Path, seed: int) -> list[Path]:
    table = pd.read_csv(plate)
    is_late = table["Acquired Time"].rank(method="dense", pct=True) > 0.5
    peptide = table.groupby(PEPTIDE).ngroup()
    shift = np.random.default_rng(seed).normal(0, SHIFT_SD, peptide.max() + 1)[peptide]
    table["Area"] = (table.Area * np.exp2(shift * is_late)).round()
    paths = [folder / f"{plate.stem}_{seed}_{half}.csv" for half in "ab"]
    for path, rows in zip(paths, (table[~is_late], table[is_late]), strict=True):
        rows.to_csv(path, index=False)
    return paths


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prism")
    parser.add_argument("plates", nargs=2, type=Path)
    given, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        studies = [("as they are", given.plates)] + [
            (f"{plate.stem} in halves", halves(plate, folder, seed))
            for plate in given.plates
            for seed in range(SEEDS)
        ]
        for number, (study, reports) in enumerate(studies):
            try:
                found = compare(given.prism, reports, folder / str(number))
                rows += [{"study": study} | one for one in found]
            except SystemExit as failure:
                print(f"Left out for all tools. {failure}")
    print(pd.DataFrame(rows).groupby(["study", "tool"], sort=False).mean().round(3).to_string())


if __name__ == "__main__":
    main()
