"""The rank search of one slice, ours beside the published recipe at each of its ranks.

That recipe is TensorLy's multiplicative updates on unweighted intensities, from a random start.
Every fifth rank from 10 to 90 is fitted, and judged both by the published rule and by the planted
truth, which no user has. The same solver is also given our weights. All get our binned slice.
"""

import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dia_plugins.data.scans import Window
from dia_plugins.parafac.calibration import calibrate
from dia_plugins.parafac.ranks import decompose
from dia_plugins.parafac.settings import LibrarySettings
from dia_plugins.parafac.slices import Plan, read_slice
from dia_plugins.parafac.tensor import Tensor
from dia_plugins.simulation.dia_runs import Acquisition, DiaStudy, Planted, simulate_runs
from skyline_tool.commands.demo_library import write_study
from skyline_tool.commands.steps.deconvolution import measure_run
from skyline_tool.store.runs import store_run

RANKS = range(10, 91, 5)
RECOVERED = 0.9  # cosine between a planted spectrum and a component's


def recovered(planted: list[Planted], tensor: Tensor, spectra: np.ndarray) -> int:
    mz, found = tensor.mz[~tensor.is_ms1], (spectra * tensor.scale[:, None])[~tensor.is_ms1]
    found = found / np.maximum(np.linalg.norm(found, axis=0), 1e-30)
    count = 0
    for one in planted:
        ions, shares = one.fragments.T
        nearest = abs(mz - ions[:, None]).argmin(1)
        binned = np.bincount(nearest, shares * (abs(mz[nearest] / ions - 1) < 2e-5), len(mz))
        count += (binned @ found).max() / max(
            np.linalg.norm(binned), np.linalg.norm(shares)
        ) > RECOVERED
    return count


class Outcome(NamedTuple):
    cpu_s: float
    rank: int
    unimodal: float  # share of the components
    spectra: int


def fit(study: DiaStudy, plan: Plan, **settings: object) -> Outcome:
    plan = replace(plan, settings=plan.settings.model_copy(update=settings))
    tensor = read_slice(plan, plan.slices()[0]._replace(first=10, stop=40)).tensor
    start = time.process_time()
    found = decompose(tensor, plan.fwhm_cycles, plan.settings, np.random.default_rng(0))
    cpu_s, count = (
        time.process_time() - start,
        recovered(study.planted, tensor, found.model.spectra),
    )
    return Outcome(cpu_s, found.model.rank, float(found.is_unimodal.mean()), count)


def show(name: str, one: Outcome) -> None:
    print(f"{name:<52}{one.cpu_s:8.2f} CPU s, rank {one.rank}, {one.spectra} spectra", flush=True)


def main() -> None:
    study = simulate_runs(Acquisition(windows=(Window(550.0, 575.0),), gradient_s=100.0))
    print(f"{len(study.planted)} planted spectra")
    with tempfile.TemporaryDirectory() as folder:
        paths = write_study(study, Path(folder))[0]
        runs = [store_run(path, path.with_suffix("")) for path in paths]
        surveys = list(map(measure_run, runs))
        whole = LibrarySettings(slice_s=600)
        plan = Plan(runs, runs[0].windows, calibrate(surveys, whole), whole)
        fit(study, plan)  # which loads the compiled loops
        show("SkyDIA, whole search", fit(study, plan))
        for weighting in ("none", "noise"):
            recipe = {"solver": "tensorly-mu", "weighting": weighting, "rank_by": "fraction"}
            fits = [fit(study, plan, **recipe, min_rank=rank, max_rank=rank) for rank in RANKS]
            total_s, name = sum(one.cpu_s for one in fits), f"TensorLy, weighting {weighting}"
            by_rule = max(fits, key=lambda one: one.unimodal)
            show(f"{name}, rule over {len(RANKS)} ranks", by_rule._replace(cpu_s=total_s))
            show(f"{name}, best rank alone", max(fits, key=lambda one: one.spectra))


if __name__ == "__main__":
    main()
