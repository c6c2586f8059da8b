"""What a worker does for a library. It imports no more than that needs."""

from pathlib import Path

import tensorly

from dia_plugins.parafac.calibration import RunSample, sample_run
from dia_plugins.parafac.slices import Plan, Slice, deconvolve
from skyline_tool.store.arrow_files import save
from skyline_tool.store.runs import StoredRun
from skyline_tool.store.unfinished_library import slice_path


def measure_run(run: StoredRun) -> RunSample:
    return sample_run(run, len(run.windows))


def work_on_slice(plan: Plan, folder: Path, piece: Slice) -> str | None:
    """Saves the slice's result, or returns why there is none, so that the others go on."""
    try:
        with tensorly.backend_context("numpy"):  # whichever the user's environment names
            result = deconvolve(plan, piece)
    except OSError:
        raise  # every slice would fail
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    save(result, slice_path(folder, piece))
    return None
