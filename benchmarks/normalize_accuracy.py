"""Table I of Rudnick et al. 2014 on CPTAC Study 6, and every method's errors on known mixtures.

python benchmarks/normalize_accuracy.py cptac6.csv.gz hye124.tsv.gz
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dia_plugins.normalization.diagnostics import ranking_table, spike_table
from dia_plugins.normalization.ions import Ions, ions_of
from dia_plugins.normalization.settings import NormalizationSettings
from dia_plugins.normalization.study import normalize
from skyline_tool.execution.progress import Progress
from skyline_tool.formats.skyline.areas import read_areas
from skyline_tool.ledger import Ledger

TABLE_ONE: dict[str, dict[str, Any]] = {
    "none": {"method": "none"},
    "abundance only": {"method": "published", "variables": ["abundance"]},
    "all variables": {"method": "published"},
    "auto": {},
}
METHODS = "none", "median", "low-cv", "lowess-abundance", "lowess-time", "published", "auto"


def load(path: Path, replicates: str) -> tuple[Ions, "pd.Series[str]", "pd.Series[str]"]:
    """The ions in the runs that match, the names of those runs, and each ion's protein."""
    with tempfile.TemporaryDirectory() as folder:
        settings = NormalizationSettings()
        areas = read_areas([path], settings, Path(folder), Ledger(), Progress(False))[1]
    areas.precursors["ProteinGroup"] = areas.precursors.ProteinName
    ions = ions_of(areas, np.arange(len(areas.runs)), np.zeros(len(areas.runs), bool))
    runs = np.flatnonzero(areas.runs.ReplicateName.str.contains(replicates))
    proteins = areas.precursors.drop_duplicates("analyte").ProteinName
    return ions.part(runs, np.arange(len(proteins))), areas.runs.ReplicateName[runs], proteins


def table_one(ions: Ions, runs: "pd.Series[str]", proteins: "pd.Series[str]") -> None:
    """Each run of level C is the base in turn; the figures are means over the runs of level D."""
    spiked, rows = proteins.str.contains("ups").to_numpy(), []
    for base in range(3):
        for name, settings in TABLE_ONE.items():
            result = normalize(ions, NormalizationSettings(**settings), base=base)
            test = spike_table(result, spiked).query(
                "run > 2 and Stage == 'after' and FoldChange == 3"
            )
            first = ranking_table(result).query("run > 2 and Rank == 1").Variable
            rates = test[["Sensitivity", "FalsePositiveRate", "RocArea"]].mean().round(3)
            rows.append(
                {"Base": runs.iloc[base], "Method": name, **rates, "First": " ".join(first)}
            )
    print(pd.DataFrame(rows).to_string(index=False))


def errors(ions: Ions, upper: Any, proteins: "pd.Series[str]", truth: dict[str, float]) -> None:
    """Of the complete ions' log2 ratios: each kind's median error, and the SD of the first kind."""
    complete, rows = ions.trusted.all(0), []
    kinds = {tag: proteins.str.contains(tag).to_numpy() & complete for tag in truth}
    for method in METHODS:
        settings = NormalizationSettings.model_validate({"method": method})
        logs = ions.logs - normalize(ions, settings).log_bias
        ratios = logs[upper].mean(0) - logs[~upper].mean(0)
        off = {tag: np.median(ratios[own]) - truth[tag] for tag, own in kinds.items()}
        rows.append({"Method": method, **off, "SD": ratios[next(iter(kinds.values()))].std()})
    print(pd.DataFrame(rows).to_string(index=False, float_format="{:.3f}".format))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cptac", type=Path)
    parser.add_argument("species", type=Path)
    options = parser.parse_args()
    ions, runs, proteins = load(options.cptac, "^6[CD]")
    table_one(ions, runs, proteins)
    errors(ions, np.arange(6) > 2, proteins, {"_YEAST": 0, "ups": np.log2(3)})
    ions, _, proteins = load(options.species, "")
    errors(ions, np.arange(6) % 2 == 0, proteins, {"_HUMAN": 0, "_YEAS": 1, "_ECOL": -2})


if __name__ == "__main__":
    main()
