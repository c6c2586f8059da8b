"""Simulated runs that are kept with their truth, and how a search's peaks compare with it."""

import shutil
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from measure import FDR, SKYDIA, Cost, cost_of

from dia_plugins.data.scans import Window
from dia_plugins.simulation.dia_runs import Acquisition, DiaStudy
from skyline_tool.commands.demo_library import write_study
from skyline_tool.formats.libraries.blib import modified_sequence

# What is asked of every tool, under the names of SkyDIA's peaks.csv; times are in minutes.
PEAK_COLUMNS = ["PeptideModifiedSequence", "PrecursorCharge", "FileName", "RetentionTime"]
HEADINGS = f"{'':<24} {'CPU s':>7} {'wall s':>7} {'peak GB':>7} {'peaks':>7}  found  false  absent"
# A crowded digest whose weakest peptides are lost in noise peaks of about 7 ions.
DIGEST = Acquisition(
    follows_sequence=True,
    heights=(3.0, 3e3),
    scatter_ppm=4.0,
    noise_peaks=300,
    without_precursor=0.1,
    other_ions=20,
    unfragmented=0.2,
)


class Result(NamedTuple):
    cost: Cost
    peaks: pd.DataFrame  # the targets that pass, with PEAK_COLUMNS


def windows(count: int) -> tuple[Window, ...]:
    """From 400 to 1000 m/z, overlapping by 1."""
    width = 600 / count
    return tuple(Window(399.5 + width * n, 400.5 + width * (n + 1)) for n in range(count))


def is_kept(folder: Path) -> bool:
    return (folder / "truth.csv").exists()


def keep(study: DiaStudy, folder: Path) -> None:
    """The truth is written last, so that an interrupted simulation is done again."""
    runs, _ = write_study(study, folder)
    rows = [
        (
            *(modified_sequence(one.residues, one.modifications), one.charge),
            *(run.name, apex_s / 60, one.fwhm_s / 60, height),
        )
        for one in study.planted
        for run, apex_s, height in zip(runs, one.apexes_s, one.amounts, strict=True)
    ]
    truth = pd.DataFrame(rows, columns=[*PEAK_COLUMNS, "Fwhm", "Height"])
    truth.round(4).to_csv(folder / "truth.csv", index=False)


def runs_in(folder: Path) -> list[Path]:
    return sorted(folder.glob("run*.mzML"))


def emptied(out: Path) -> Path:
    """So that no tool takes up the work of an earlier search."""
    shutil.rmtree(out, ignore_errors=True)
    out.mkdir()
    return out


def search_with_skydia(folder: Path, *options: object) -> Result:
    out = emptied(folder / "skydia")
    cost = cost_of(*SKYDIA, "search", *runs_in(folder), *options, "--out", out)
    peaks = pd.read_csv(out / "tables/peaks.csv")
    return Result(cost, peaks[~peaks.IsDecoy & (peaks.QValue <= FDR)])


def summary(name: str, result: Result, folder: Path) -> str:
    """A right peak has a planted sequence and charge, and its apex within the width at half height.

    The absent ones are those of the false peaks whose precursor was not planted at all.
    """
    truth, peaks = _keyed(pd.read_csv(folder / "truth.csv")), _keyed(result.peaks)
    planted = truth.reindex(peaks.index)
    right = (abs(peaks.RetentionTime - planted.RetentionTime) <= planted.Fwhm).sum()
    (cpu_s, wall_s, peak_gb), count = result.cost, len(peaks)
    false, absent = (n / max(count, 1) for n in (count - right, planted.Fwhm.isna().sum()))
    costs = f"{cpu_s:7.0f} {wall_s:7.0f} {peak_gb:7.2f}"
    return f"{name:<24} {costs} {count:7} {right / len(truth):6.1%} {false:6.2%} {absent:7.2%}"


def ratio_errors(folder: Path) -> pd.DataFrame:
    """Of SkyDIA's usable peaks, the share of ratios between the first two runs that are right."""
    peaks = pd.read_csv(folder / "skydia/tables/peaks.csv")
    peaks = _keyed(peaks[~peaks.IsDecoy & peaks.Usable])
    peaks["Height"] = _keyed(pd.read_csv(folder / "truth.csv")).Height.reindex(peaks.index)
    first, second = (peaks.xs(run.stem, level=2) for run in runs_in(folder)[:2])
    first, second = first[first.Height > 0].align(second[second.Height > 0], "inner", 0)
    is_suitable, rows = first.Suitable & second.Suitable, {}
    for column in ("Area", "Quantity"):
        factor = first[column] / second[column] / (first.Height / second.Height)
        factor /= factor.median()
        for name, own in (("usable", factor), ("suitable", factor[is_suitable])):
            rows[column, f"{len(own)} {name}"] = {
                "within 20%": own.between(1 / 1.2, 1.2).mean(),
                "over twofold": 1 - own.between(1 / 2, 2).mean(),
            }
    return pd.DataFrame(rows).T


def _keyed(peaks: pd.DataFrame) -> pd.DataFrame:
    """One row for each precursor and run, in any tool's notation, and with L for I."""
    sequence = (
        peaks.PeptideModifiedSequence.str.replace(r"M[\[(].*?[\])]", "m", regex=True)
        .str.replace(r"[\[(].*?[\])]", "", regex=True)
        .str.replace("I", "L")
    )
    run = peaks.FileName.map({name: Path(name).stem for name in peaks.FileName.unique()})
    keyed = peaks.set_index([sequence, peaks.PrecursorCharge.astype(int), run])
    return keyed[~keyed.index.duplicated()]
