"""Table I of Rudnick et al. 2014 on CPTAC Study 6, and every method's errors on known mixtures.

python benchmarks/normalize_accuracy.py
"""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from measure import public

from dia_plugins.normalization.diagnostics import spike_table
from dia_plugins.normalization.ions import IonAreas, ions_of
from dia_plugins.normalization.run_bias import normalize
from dia_plugins.normalization.settings import NormalizationSettings
from skyline_tool.formats.skyline.areas import read_areas
from skyline_tool.ledger import Ledger
from skyline_tool.progress import Progress

METHODS = "none", "median", "low-cv", "lowess-abundance", "lowess-time", "published", "auto"


def load(path: Path, replicates: str) -> tuple[IonAreas, "pd.Series[str]"]:
    """The ions in the runs that match, and each ion's protein."""
    with tempfile.TemporaryDirectory() as folder:
        settings = NormalizationSettings()
        areas = read_areas([path], settings, Path(folder), Ledger(), Progress(False))[1]
    areas.precursors["ProteinGroup"] = areas.precursors.ProteinName
    ions = ions_of(areas, np.arange(len(areas.runs)), np.zeros(len(areas.runs), bool))
    runs = np.flatnonzero(areas.runs.ReplicateName.str.contains(replicates))
    proteins = areas.precursors.drop_duplicates("analyte").ProteinName
    return ions.part(runs, np.arange(len(proteins))), proteins


def table_one(ions: IonAreas, proteins: "pd.Series[str]") -> None:
    """Means over the nine pairs of a base run of level C and a run of level D."""
    spiked, rates = proteins.str.contains("ups").to_numpy(), {}
    for method in METHODS:
        settings = NormalizationSettings.model_validate({"method": method})
        tests = pd.concat(
            spike_table(normalize(ions, settings, base=base), spiked) for base in range(3)
        ).query("run > 2 and Stage == 'after' and FoldChange == 3")
        rates[method] = tests[["Sensitivity", "FalsePositiveRate", "RocArea"]].mean()
    print(pd.DataFrame(rates).T.to_string(float_format="{:.3f}".format))


def errors(ions: IonAreas, upper: Any, proteins: "pd.Series[str]", truth: dict[str, float]) -> None:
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
    ions, proteins = load(public("areas/cptac6.csv.gz"), "^6[CD]")
    table_one(ions, proteins)
    errors(ions, np.arange(6) > 2, proteins, {"_YEAST": 0, "ups": np.log2(3)})
    ions, proteins = load(public("areas/hye124.tsv.gz"), "")
    errors(ions, np.arange(6) % 2 == 0, proteins, {"_HUMAN": 0, "_YEAS": 1, "_ECOL": -2})


if __name__ == "__main__":
    main()
