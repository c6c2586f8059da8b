"""The areas of a study in batches, with known changes, as a table in the shape of a report."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dia_plugins.data.arrays import Floats


@dataclass(frozen=True, kw_only=True)
class BatchDesign:
    """Spreads are standard deviations in log2."""

    proteins: int = 300  # of three peptides each
    changed: float = 0.2  # the share that differs twofold between the conditions
    rising: float = 1.0  # the share of those that is higher in B
    samples: tuple[tuple[int, int], ...] = ((8, 4), (6, 6), (4, 8))  # of A and of B in each batch
    qcs: int = 0  # in each batch, evenly spread
    batch_spread: float = 0.5  # of a peptide's level between batches
    drift_spread: float = 0.0  # of a peptide's change from the start to the end of a batch
    biology: float = 0.2  # of a protein between samples
    noise: float = 0.15  # which the batches multiply by 0.7 to 1.4
    missing: float = 0.05
    seed: int = 0


class BatchStudy(NamedTuple):
    report: pd.DataFrame
    log2_fold: "pd.Series[float]"  # B over A, by protein


def simulate_batches(design: BatchDesign) -> BatchStudy:
    random, count = np.random.default_rng(design.seed), 3 * design.proteins
    letters = list("ADEFGHLNPQSTVY")
    peptides = pd.DataFrame(
        {
            "ProteinName": [f"P{n // 3}" for n in range(count)],
            "PeptideModifiedSequence": [
                "".join(random.choice(letters, n)) + "K" for n in random.integers(8, 20, count)
            ],
            "PrecursorCharge": 2,
            "BestRetentionTime": random.uniform(10, 70, count).round(2),
        }
    )
    place = np.arange(design.proteins) / (design.proteins * design.changed or np.nan)
    fold = np.select([place < design.rising, place < 1], [1.0, -1.0], 0)
    level, runs = random.normal(20, 2, count), list[pd.DataFrame]()
    for batch, scale in enumerate(np.geomspace(0.7, 1.4, len(design.samples))):
        shift = random.normal(0, design.batch_spread, count)
        slope = random.normal(0, design.drift_spread, count)
        conditions = _run_order(design, batch, random)
        for progress, condition in zip(
            np.linspace(-0.5, 0.5, len(conditions)), conditions, strict=True
        ):
            own = fold * (condition == "B") + random.normal(0, design.biology, design.proteins)
            logs = level + shift + slope * progress + (own if condition else fold / 2).repeat(3)
            logs += _run_bias(peptides.BestRetentionTime.to_numpy(), random)
            area = np.exp2(logs + random.normal(0, design.noise * scale, count)).round()
            run: dict[str, Any] = {
                "ReplicateName": f"{condition or 'QC'}_{len(runs) + 1}",
                "Condition": condition,
                "BatchName": f"Plate {batch + 1}",
                "AcquiredTime": str(pd.Timestamp("2026-01-01") + pd.Timedelta(hours=len(runs))),
                "TotalArea": np.where(random.random(count) < design.missing, np.nan, area),
            }
            runs.append(peptides.assign(**run))
    report = pd.concat(runs, ignore_index=True)
    return BatchStudy(report, pd.Series(fold, peptides.ProteinName.unique()))


def _run_order(design: BatchDesign, batch: int, random: np.random.Generator) -> list[str]:
    """The condition of each run, which is empty for a QC."""
    samples = random.permutation(np.repeat(["A", "B"], design.samples[batch]))
    places = np.linspace(0, len(samples), design.qcs).round().astype(int)
    return list(map(str, np.insert(samples, places, "")))


def _run_bias(times_min: Floats, random: np.random.Generator) -> Floats:
    """Unequal loading, and a wave over the gradient."""
    return random.normal(0, 0.3) + random.normal(0, 0.15) * np.sin(
        times_min / 10 + random.uniform(0, 6)
    )
