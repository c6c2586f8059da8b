"""Right peaks and boundaries in real runs, in the input and after SkyDIA.

    python benchmarks/real_peaks.py

In the SWATH runs, a peak is right if its apex is within 10 s of another program's.
No reference is left out.
"""

import numpy as np
import pandas as pd
from measure import FDR, PRECURSOR, numbers_of, peaks_of, public

import skyline_tool

TOLERANCE_MIN = 10 / 60
PEAK = [*PRECURSOR, "ReplicateName"]


def input_apex_min(rows: pd.DataFrame) -> float:
    """A report holds no apex, so take the top of the summed traces inside the boundaries."""
    times_min = numbers_of(rows.InterpolatedTimes)[0]
    inside = (times_min >= rows.MinStartTime.iloc[0]) & (times_min <= rows.MaxEndTime.iloc[0])
    summed = np.sum(numbers_of(rows.InterpolatedIntensities), 0)
    return times_min[inside][summed[inside].argmax()] if inside.any() else np.nan


def relative_height(rows: pd.DataFrame) -> float:
    """Of the summed traces at the reference, over that at our apex."""
    summed = np.sum(numbers_of(rows.InterpolatedIntensities), 0)
    apexes_min = rows.Apex.iloc[0], rows.RetentionTime.iloc[0]
    theirs, ours = np.interp(apexes_min, numbers_of(rows.InterpolatedTimes)[0], summed)
    return theirs / max(ours, 1)


def compare(name: str, references: pd.DataFrame) -> dict[str, float]:
    report = public(f"reports/{name}.csv.gz")
    rows = pd.read_csv(report).query("not IsDecoy")
    apexes = rows.groupby(PEAK).apply(input_apex_min).rename("InputApex").reset_index()
    peaks = peaks_of(skyline_tool.run, report).query("not IsDecoy")
    both = references.merge(apexes, "left").merge(peaks, "left")
    before, after = (
        (both[apex] - both.Apex).abs() <= TOLERANCE_MIN for apex in ("InputApex", "RetentionTime")
    )
    holds = both.Apex.between(both.MinStartTime, both.MaxEndTime)
    missed = rows.merge(both.loc[~after, [*PEAK, "Apex", "RetentionTime"]])
    lower = both.join(missed.groupby(PEAK).apply(relative_height).rename("h"), PEAK).h < 0.5
    return {
        "references": len(both),
        "right in the input, %": 100 * before.mean(),
        "right after, %": 100 * after.mean(),
        "wrong in the input": (~before).sum(),
        "wrong after": (~after).sum(),
        "mended": (after & ~before).sum(),
        "spoiled": (before & ~after).sum(),
        "wrong after, yet usable": (~after & both.Usable).sum(),
        "of those, the boundaries hold the reference": (~after & both.Usable & holds).sum(),
        "or the reference has under half the height": (~after & both.Usable & ~holds & lower).sum(),
    }


def bile_acids() -> dict[str, float]:
    """One transition each, among isomers. The truth is the range of times in the standards."""
    peaks = peaks_of(skyline_tool.curate, public("reports/bile_acids.csv.gz"))
    both = pd.read_csv(public("truth/bile_acids.csv")).merge(peaks, "left")
    is_right = both.RetentionTime.between(both.Low, both.High)
    holds = ((both.Low + both.High) / 2).between(both.MinStartTime, both.MaxEndTime)
    given = ((both.InputMinStartTime + both.InputMaxEndTime) / 2).between(both.Low, both.High)
    return {
        "clear peaks": both.Seen.sum(),
        "right in the input, %": 100 * given[both.Seen].mean(),
        "right after, %": 100 * is_right[both.Seen].mean(),
        "right and usable, %": 100 * (is_right & both.Usable)[both.Seen].mean(),
        "usable ones on another peak, %": 100 * (~is_right & ~holds)[both.Usable].mean(),
    }


def outlines() -> dict[str, float]:
    """Single traces, whose areas are compared with those between PB-Net's reference boundaries."""
    peaks = peaks_of(skyline_tool.curate, public("reports/pbnet.csv.gz"))
    both = pd.read_csv(public("truth/pbnet.csv")).merge(peaks, "left")
    before, after = (both[area] / both.Reference for area in ("InputArea", "Area"))
    return {
        "within 10% in the input, %": 100 * before.between(0.9, 1.1).mean(),
        "within 10% after, %": 100 * after.between(0.9, 1.1).mean(),
        "over a tenth too low after, %": 100 * (after < 0.9).mean(),
    }


def main() -> None:
    references = {
        "plasma": pd.read_csv(public("truth/plasma_apex.csv")),
        "sgs": pd.read_csv(public("truth/sgs_openswath.csv")).query(f"OpenSwathQValue <= {FDR}"),
    }
    figures = pd.DataFrame({name: compare(name, own) for name, own in references.items()})
    print(figures.round(1).to_string(float_format="{:g}".format))
    for name, measure in {"Bile acids": bile_acids, "PB-Net": outlines}.items():
        print(name, pd.Series(measure()).round(1).to_string(), sep="\n")


if __name__ == "__main__":
    main()
