"""The whole rank search of one slice, ours and the published one, side by side.

The published one is TensorLy's multiplicative updates on unweighted intensities, from a random
start at every rank from 10 to 90. Both get our aligned and binned slice. It takes a quarter hour.
"""

import tempfile
import time
from pathlib import Path

import numpy as np

from dia_plugins.deconvolution.ranks import decompose
from dia_plugins.deconvolution.slices import Plan, read_slice
from dia_plugins.deconvolution.survey import calibrate
from dia_plugins.deconvolution.tensor import Tensor
from dia_plugins.identification.settings import LibrarySettings
from dia_plugins.scans import Window
from dia_plugins.simulation.dia_runs import Acquisition, Planted, simulate_runs
from skyline_tool.pipelines.demo_library import write_study
from skyline_tool.stages.deconvolution import read_run

RECIPES = {
    "SkyDIA": LibrarySettings(),
    "published": LibrarySettings(
        solver="tensorly-mu", weighting="none", rank_by="fraction", min_rank=10, max_rank=90
    ),
}
RECOVERED = 0.9  # cosine between a planted spectrum and a component's


def recovered(planted: list[Planted], tensor: Tensor, spectra: np.ndarray) -> int:
    mz, found = tensor.mz[~tensor.is_survey], (spectra * tensor.scale[:, None])[~tensor.is_survey]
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


def main() -> None:
    study = simulate_runs(Acquisition(windows=(Window(550.0, 575.0),), gradient_s=100.0))
    with tempfile.TemporaryDirectory() as folder:
        paths = write_study(study, Path(folder))[0]
        runs, surveys = zip(
            *(read_run((path, path.with_suffix(""))) for path in paths), strict=True
        )
        seconds = []
        for name, settings in RECIPES.items():
            whole = settings.model_copy(update={"slice_s": 1e3})
            plan = Plan(runs, runs[0].windows, calibrate(surveys, whole), whole)
            tensor = read_slice(plan, plan.slices()[0]._replace(first=10, stop=40)).tensor
            for _ in range(1 + (settings.solver == "hals")):  # the first loads compiled loops
                start = time.process_time()
                found = decompose(tensor, plan.fwhm_cycles, settings, np.random.default_rng(0))
            seconds.append(time.process_time() - start)
            count = recovered(study.planted, tensor, found.model.spectra)
            print(
                f"{name:<10} {tensor.shape}: {seconds[-1]:8.2f} CPU s, rank {found.model.rank}, "
                f"{count} of {len(study.planted)} spectra",
                flush=True,
            )
    print(f"{seconds[1] / seconds[0]:.0f} times faster")


if __name__ == "__main__":
    main()
