"""The true error of q-values, and of ratios, with real peaks planted in real background.

    python benchmarks/planted_peaks.py [--seeds 3]

Strong peaks of the plasma report are scaled to known amounts, given the counting noise of those
amounts, and added to stretches of its traces that lie away from any reference apex. Absent targets
and decoys get such stretches alone. The input's boundaries lie around the tallest point.
In a second report, each target has lost the two fragments that look worst, and the decoys have not.
"""

import argparse
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from measure import PRECURSOR, numbers_of, peaks_of, public

import skyline_tool
from dia_plugins.data.arrays import Floats, Ints

PRESENT, ABSENT, DECOYS = 600, 600, 1200
RUNS, FRAGMENTS, POINTS, HALF_PEAK_POINTS = 6, 6, 64, 10
STEP_MIN = 0.047
ION_HEIGHT = 49  # the step in which these traces count
HEIGHTS = 100, 10_000  # of the summed fragments in the first sample; log-uniform
RATIOS = 1, 2, 1 / 4  # of the last three runs to the first three
KEPT_FOR_LOOKS = 4


class Material(NamedTuple):
    peaks: Floats  # (precursor, run, fragment, point), each run's with a sum of 1
    background: Floats  # (stretch, point)


def material() -> Material:
    rows = pd.read_csv(public("reports/plasma.csv.gz"))
    rows = rows.merge(pd.read_csv(public("truth/plasma_apex.csv")))
    peaks: list[Floats] = []
    background: list[Floats] = []
    for _, own in rows.sort_values("FragmentIon").groupby([*PRECURSOR, "ReplicateName"]):
        traces = np.array(numbers_of(own.InterpolatedIntensities))
        apex = abs(numbers_of(own.InterpolatedTimes)[0] - own.Apex.iloc[0]).argmin()
        padded = np.pad(traces, ((0, 0), (HALF_PEAK_POINTS, HALF_PEAK_POINTS)), "edge")
        peak = padded[:, apex : apex + 2 * HALF_PEAK_POINTS + 1]
        peaks.append((peak - np.linspace(peak[:, 0], peak[:, -1], peak.shape[1]).T).clip(0))
        if apex >= POINTS + 2 * HALF_PEAK_POINTS:
            background.extend(traces[:, :POINTS])
        if apex < traces.shape[1] - POINTS - 2 * HALF_PEAK_POINTS:
            background.extend(traces[:, -POINTS:])
    shapes = np.reshape(peaks, (-1, rows.ReplicateName.nunique(), *peaks[0].shape))
    areas = shapes.sum((2, 3), keepdims=True)
    least = areas.min((1, 2, 3))
    is_strong = least > np.median(least)
    return Material(shapes[is_strong] / areas[is_strong], np.array(background))


def planted(source: Floats, ratio: float, apexes: Ints, rng: np.random.Generator) -> Floats:
    """(run, fragment, point)"""
    height = np.exp(rng.uniform(*np.log(HEIGHTS)))
    amounts = height / source.sum(1).max(1).mean() * np.repeat([1, ratio], RUNS // 2)
    signal = np.zeros((RUNS, FRAGMENTS, POINTS))
    for run, apex in enumerate(apexes):
        place = slice(apex - HALF_PEAK_POINTS, apex + HALF_PEAK_POINTS + 1)
        signal[run, :, place] = amounts[run] * source[run]
    return ION_HEIGHT * rng.poisson(signal / ION_HEIGHT).astype(float)


def agreement(traces: Floats) -> Floats:
    """How each fragment looks: its cosine with the others' sum, around each run's tallest point."""
    near = abs(np.arange(POINTS) - traces.sum(1).argmax(1)[:, None, None]) <= HALF_PEAK_POINTS // 2
    own, others = traces * near, (traces.sum(1, keepdims=True) - traces) * near
    norms = np.linalg.norm(own, axis=2) * np.linalg.norm(others, axis=2)
    return ((own * others).sum(2) / np.maximum(norms, 1)).mean(0)


def rows_of(number: int, real: Material, rng: np.random.Generator) -> pd.DataFrame:
    """One precursor's rows of the report, with the truth in further columns."""
    source = rng.permutation(rng.choice(real.peaks))[:RUNS]
    traces: Floats = rng.choice(real.background, (RUNS, FRAGMENTS))
    apexes = POINTS // 2 + rng.integers(-12, 13) + rng.integers(-1, 2, RUNS)
    ratio = RATIOS[number // 3 % len(RATIOS)] if number < PRESENT else np.nan
    if number < PRESENT:
        traces += planted(source, ratio, apexes, rng)
    times_min = (rng.uniform(10, 70) + STEP_MIN * np.arange(POINTS)).round(3)
    tallest_min = times_min[traces.sum(1).argmax(1)]
    run, fragment = np.indices((RUNS, FRAGMENTS)).reshape(2, -1)
    is_decoy = number >= PRESENT + ABSENT
    library = source.sum((0, 2)) * rng.lognormal(0, 0.2, FRAGMENTS)
    return pd.DataFrame(
        {
            "ProteinName": "Decoys" if is_decoy else f"Protein{number // 3}",
            "PeptideModifiedSequence": "".join(rng.choice(list("ADEFGHLNPQSTVWY"), 11)) + "K",
            "PrecursorCharge": 2,
            "IsDecoy": is_decoy,
            "FragmentIon": [f"y{4 + one}" for one in fragment],
            "ProductCharge": 1,
            "LibraryIntensity": library[fragment],
            "PredictedRetentionTime": times_min[POINTS // 2],
            "ReplicateName": [f"run{one}" for one in run],
            "FileName": [f"run{one}.raw" for one in run],
            "MinStartTime": np.maximum(tallest_min[run] - 0.25, times_min[0]),
            "MaxEndTime": np.minimum(tallest_min[run] + 0.25, times_min[-1]),
            "InterpolatedTimes": ",".join(map(str, times_min)),
            "InterpolatedIntensities": [",".join(map(str, one)) for one in traces[run, fragment]],
            "TrueApex": times_min[apexes[run]] if number < PRESENT else np.nan,
            "TrueRatio": ratio,
            "TrueRankByLooks": (-agreement(traces)).argsort().argsort()[fragment],
        }
    )


def analysed(rows: pd.DataFrame) -> pd.DataFrame:
    """The targets' peaks after `skydia run`, beside the truth, which it is not given."""
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder, "report.csv")
        rows.filter(regex="^(?!True)").to_csv(report, index=False)
        peaks = peaks_of(skyline_tool.run, report).query("not IsDecoy")
    truth = rows[[*PRECURSOR, "ReplicateName", "TrueApex", "TrueRatio"]].drop_duplicates()
    return peaks.merge(truth)


def detection(peaks: pd.DataFrame) -> dict[str, float]:
    """A peak is false if nothing was planted inside its boundaries."""
    is_right, figures = peaks.TrueApex.between(peaks.MinStartTime, peaks.MaxEndTime), {}
    for rate in (0.01, 0.05):
        passes = peaks.QValue <= rate
        figures[f"found at {rate:.0%}"] = is_right[passes].sum() / peaks.TrueApex.count()
        figures[f"false at {rate:.0%}"] = 1 - is_right[passes].mean()
        figures[f"absent at {rate:.0%}"] = peaks.TrueApex[passes].isna().mean()
    return figures


def ratios(peaks: pd.DataFrame, verdict: str) -> dict[str, float]:
    """Of the precursors with that verdict in both samples, each column on the same peaks."""
    good, columns = peaks[peaks[verdict] & (peaks.TrueRatio > 0)], ["InputArea", "Area", "Quantity"]
    is_second = good.ReplicateName >= f"run{RUNS // 2}"
    first, second = (
        good[own].groupby(PRECURSOR)[[*columns, "TrueRatio"]].mean()
        for own in (~is_second, is_second)
    )
    first, second = first.align(second, "inner")
    factors = (second / first)[columns].div(first.TrueRatio, axis=0)
    figures = {f"{verdict}: with a ratio": len(factors) / PRESENT}
    for column in columns:
        figures[f"{verdict}: {column} within 20%"] = factors[column].between(1 / 1.2, 1.2).mean()
    quarter = (second / first).Quantity[first.TrueRatio == 1 / 4].median()
    figures[f"{verdict}: Quantity twofold off"] = 1 - factors.Quantity.between(0.5, 2).mean()
    return figures | {f"{verdict}: median Quantity ratio where 25% is true": quarter}


def standard_errors(peaks: pd.DataFrame) -> dict[str, float]:
    """How often the true ratio of two usable peaks lies within their errors; ideally 68, 95%."""
    good = peaks[peaks.Usable & (peaks.TrueRatio > 0)]
    first, second = (
        good[good.ReplicateName == f"run{n}"].set_index(PRECURSOR) for n in (0, RUNS - 1)
    )
    first, second = first.align(second, "inner", 0)
    error = np.hypot(first.QuantityError / first.Quantity, second.QuantityError / second.Quantity)
    off = abs(np.log(second.Quantity / first.Quantity / first.TrueRatio))
    return {f"ratios within {n} standard errors": (off < n * error).mean() for n in (1, 2)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    seeds, real, figures = range(parser.parse_args().seeds), material(), {}
    for seed in seeds:
        rng = np.random.default_rng(seed)
        rows = pd.concat(rows_of(n, real, rng) for n in range(PRESENT + ABSENT + DECOYS))
        peaks = analysed(rows)
        figures["untouched", seed] = (
            detection(peaks)
            | ratios(peaks, "Usable")
            | ratios(peaks, "Suitable")
            | standard_errors(peaks)
        )
        edited = rows[rows.IsDecoy | (rows.TrueRankByLooks < KEPT_FOR_LOOKS)]
        figures["deleted for looks", seed] = detection(analysed(edited))
    table = pd.concat({key: pd.Series(own) for key, own in sorted(figures.items())}, axis=1)
    print(table.to_string(float_format="{:.1%}".format, na_rep=""))


if __name__ == "__main__":
    main()
