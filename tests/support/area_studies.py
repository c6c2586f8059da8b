"""Small area reports for the tests, and ways to normalize them and read the results."""

import numpy as np
import pandas as pd
from studies import analyse

PRECURSOR = ["ProteinName", "PeptideModifiedSequence", "PrecursorCharge", "IsotopeLabelType"]


def areas(count=240, loads=(1, 2, 0.5, 1), wave=0.4, noise=0.05):
    """Runs R0, R1, ... with these loads, and a bias over time that alternates between them."""
    random = np.random.default_rng(0)
    letters = list("ADEFGHLNPQSTVY")
    table = pd.DataFrame(
        {
            "ProteinName": [f"sp|P{n // 3}|NAME{n // 3}" for n in range(count)],
            "PeptideModifiedSequence": [
                "".join(random.choice(letters, n)) + "K" for n in random.integers(7, 20, count)
            ],
            "PrecursorCharge": random.integers(2, 4, count),
            "IsotopeLabelType": "light",
            "BestRetentionTime": random.uniform(10, 70, count).round(2),
            "TotalArea": 2 ** random.normal(20, 2, count),
        }
    )
    runs = []
    for run, load in enumerate(loads):
        bias = (-1) ** run * wave * np.sin(table.BestRetentionTime / 10)
        area = table.TotalArea * load * 2 ** (bias + random.normal(0, noise, count))
        runs.append(table.assign(ReplicateName=f"R{run}", TotalArea=(area / 8).round() * 8))
    return pd.concat(runs, ignore_index=True)


def normalize(source, folder, compare=False, lines="", **options):
    folder.mkdir(parents=True, exist_ok=True)
    settings = folder / "settings.toml"
    settings.write_text(f"[normalization]\ncompare = {str(compare).lower()}\n{lines}")
    return analyse("normalize", source, folder, settings=settings, **options)


def wide(results, column="NormalizedArea"):
    return results.peaks.pivot(index=PRECURSOR, columns="ReplicateName", values=column)


def diagnostic(results, name):
    return results.table(f"tables/normalization/{name}.csv")


def warned(results):
    return " ".join(results.record["normalization"]["warnings"])


def as_transitions(table):
    shares = {"y4": 0.5, "y5": 0.25, "y6": 0.25, "y7": 3, "precursor": 9}
    return pd.concat(
        table.assign(FragmentIon=ion, Area=table.TotalArea * share, Quantitative=ion != "y7")
        for ion, share in shares.items()
    ).drop(columns="TotalArea")


def pivoted(table, keys=PRECURSOR, on=("ReplicateName",)):
    table = table.pivot(index=keys, columns=list(on))
    english = {"TotalArea": "Total Area", "BestRetentionTime": "Best Retention Time"}
    table.columns = [" ".join([*titles, english.get(name, name)]) for name, *titles in table]
    return table.reset_index()
