"""What a worker does for a library. It imports no more than that needs."""

from pathlib import Path

from dia_plugins.deconvolution.slices import Plan, Slice, deconvolve
from dia_plugins.deconvolution.survey import Survey, survey
from skyline_tool.dataset.slices import Unfinished, save_slice
from skyline_tool.dataset.spectra import StoredRun, store_run


def read_run(file_and_folder: tuple[Path, Path]) -> tuple[StoredRun, Survey]:
    run = store_run(*file_and_folder)
    return run, survey(run, len(run.windows))


def work_on_slice(plan: Plan, unfinished: Unfinished, piece: Slice) -> str | None:
    """Saves the slice's result, or returns why there is none, so that the others go on."""
    try:
        result = deconvolve(plan, piece)
    except OSError:
        raise  # every slice would fail
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    save_slice(result, unfinished.path_of(piece))
    return None
