"""`skydia demo`: analyse a simulated study and compare the result with the planted truth."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from dia_plugins.peaks.integration import integrate
from dia_plugins.simulation import Design, SimulatedAnalyte, simulate
from skyline_tool.commands.demo_library import library_demo
from skyline_tool.commands.run import run
from skyline_tool.errors import InputError
from skyline_tool.exports.simulated import replicate_name, write_report

_SETTINGS = """\
[normalization]
# A small assay with heavy standards is normalized only on request.
unchanged = "found"
"""


def run_demo(folder: Path, seed: int, workers: int | None) -> list[str]:
    """Returns the lines to show."""
    design = Design(targets=150, decoys=150, runs=6, heavy=True, points=100, seed=seed)
    analytes, report = list(simulate(design)), folder / "simulated_report.csv"
    settings = folder / "settings.toml"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        write_report(analytes, report)
        settings.write_text(_SETTINGS, encoding="utf-8")
    except OSError as error:
        cause = f"cannot be written ({error.strerror})"
        raise InputError(report, cause, "Close it, or choose another folder with --out") from None
    run(report, folder / "results", settings=settings, workers=workers, progress=True)
    figures = compare_with_truth(analytes, folder / "results")
    return [
        f"Simulated {design.targets} peptides and {design.decoys} decoys in {design.runs} runs.",
        f"{'':<46}{'before':>8}{'after':>8}",
        *(
            f"{name:<46}{_percent(before)}{_percent(after)}"
            for name, (before, after) in figures.items()
        ),
        f"Input:   {report.absolute()}",
        f"Results: {(folder / 'results/report.html').absolute()}",
        "",
        *library_demo(folder, seed, workers),
    ]


def compare_with_truth(
    analytes: Sequence[SimulatedAnalyte], results: Path
) -> dict[str, tuple[float, float]]:
    """Error rates of the targets' light forms, in the input and in a result folder."""
    light = "IsotopeLabelType == 'light' and not IsDecoy"
    peaks = pd.read_csv(results / "tables/peaks.csv").query(light)
    chosen = pd.read_csv(results / "tables/transitions.csv").query(light)
    kept = chosen.set_index(["PeptideModifiedSequence", "FragmentIon"]).Quantitative.to_dict()
    targets = [analyte for analyte in analytes if not analyte.is_decoy]
    masks = [
        np.array([kept[a.peptide.sequence, ion] for ion in a.traces.ions]) & ~a.traces.is_ms1
        for a in targets
    ]
    truth = pd.concat(map(_true_peaks, targets, masks)).merge(
        peaks, on=["PeptideModifiedSequence", "ReplicateName"]
    )
    there = truth[truth.TrueArea > 0]
    fragment = np.concatenate([~a.traces.is_ms1 for a in targets])
    spoiled = np.concatenate([a.interfered for a in targets])[fragment]
    used = np.concatenate(masks)[fragment]

    def missed(prefix: str) -> float:
        return (
            1
            - there.Apex.between(
                there[f"{prefix}MinStartTime"], there[f"{prefix}MaxEndTime"]
            ).mean()
        )

    def inexact(ratio: "pd.Series[float]") -> float:
        return 1 - ratio.between(0.8, 1.2).mean()

    return {
        "Peaks in the wrong place": (missed("Input"), missed("")),
        "Areas off by more than 20%": (
            inexact(there.InputRatio),
            inexact(there.Area / there.TrueArea),
        ),
        "Interfered transitions used": (1.0, used[spoiled].mean() if spoiled.any() else np.nan),
        "Clean transitions dropped": (0.0, 1 - used[~spoiled].mean()),
        **_detection_errors(truth),
        **_bias_errors(there),
        "Present peptides not called suitable": (np.nan, 1 - there.Suitable.mean()),
        "Absent peptides among those called suitable": (
            np.nan,
            (truth.TrueArea[truth.Suitable] == 0).mean(),
        ),
    }


def _detection_errors(truth: pd.DataFrame) -> dict[str, tuple[float, float]]:
    if "Detected" not in truth:
        return {}
    is_there = truth.TrueArea > 0
    return {
        "Present peptides not detected at 1% FDR": (np.nan, 1 - truth.Detected[is_there].mean()),
        "Absent peptides among those detected": (np.nan, 1 - is_there[truth.Detected].mean()),
    }


def _bias_errors(there: pd.DataFrame) -> dict[str, tuple[float, float]]:
    """The planted bias that is left, against each peptide's mean over the runs."""
    if "NormalizationFactor" not in there:
        return {}

    def biased(log2: "pd.Series[float]") -> float:
        centred = log2 - log2.groupby(there.PeptideModifiedSequence).transform("mean")
        return float((centred.abs() > np.log2(1.2)).mean())

    left = there.Bias + np.log2(there.NormalizationFactor)
    return {"Areas with a run bias of more than 20%": (biased(there.Bias), biased(left))}


def _true_peaks(analyte: SimulatedAnalyte, kept: np.ndarray) -> pd.DataFrame:
    traces, fragment = analyte.traces, ~analyte.traces.is_ms1
    given = integrate(traces.intensities, traces.input_indices, traces.step_min)
    whole = analyte.area[:, 0, fragment].sum(1)
    return pd.DataFrame(
        {
            "PeptideModifiedSequence": analyte.peptide.sequence,
            "ReplicateName": map(replicate_name, traces.runs),
            "Apex": analyte.apex_min,
            "Bias": analyte.bias_log2,
            "TrueArea": analyte.area[:, 0, kept].sum(1),
            "InputRatio": given[:, 0, fragment].sum(1) / np.where(whole > 0, whole, np.nan),
        }
    )


def _percent(share: float) -> str:
    return f"{'-':>8}" if np.isnan(share) else f"{share:>8.1%}"
