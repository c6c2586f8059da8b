"""Vendor files, by way of ProteoWizard's msconvert."""

import os
import shutil
import subprocess
from pathlib import Path

from skyline_tool.errors import InputError

_SUFFIXES = ".raw", ".wiff", ".wiff2", ".d", ".lcd", ".mz5", ".mzmlb"
_CENTROIDS = "--mzML", "--zlib", "--filter", "peakPicking vendor msLevel=1-"
# A timsTOF stores centroids, so it needs no peak picking. scanSumming would add up successive
# cycles of a window, and drop the mobility array by which a frame is known.
_FRAMES = "--mzML", "--zlib", "--combineIonMobilitySpectra"


def is_vendor_file(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES


def convert(path: Path, folder: Path) -> Path:
    """Write a run as centroided mzML into an empty folder."""
    done = subprocess.run(
        [_msconvert(path), str(path), *_arguments(path), "--outdir", str(folder)],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
    )
    made = list(folder.glob("*.mzML"))
    if done.returncode or not made:
        said = " ".join((done.stderr or done.stdout).split())[-300:]
        raise InputError(path, f"msconvert failed ({said})", "Check that the file is whole")
    if len(made) > 1:
        remedy = "Convert it with MSConvert, and give the mzML files of the samples that you want"
        raise InputError(path, f"holds {len(made)} samples", remedy)
    return made[0]


def _arguments(path: Path) -> tuple[str, ...]:
    """Agilent's folders end in .d too."""
    is_timstof = path.is_dir() and any(one.name.lower() == "analysis.tdf" for one in path.iterdir())
    return _FRAMES if is_timstof else _CENTROIDS


def _msconvert(path: Path) -> str:
    """On the PATH, or where ProteoWizard's installers put it."""
    homes = [
        Path(os.environ[name]) for name in ("ProgramFiles", "LOCALAPPDATA") if name in os.environ
    ]
    patterns = "ProteoWizard/*/msconvert.exe", "Apps/ProteoWizard*/msconvert.exe"
    installed = sorted(str(one) for home in homes for own in patterns for one in home.glob(own))
    if program := shutil.which("msconvert") or max(installed, default=None):
        return program
    command = subprocess.list2cmdline(["msconvert", "RUN", *_arguments(path)])
    remedy = f"Install ProteoWizard, or convert the run on a computer that has it with: {command}"
    raise InputError(path, "is a vendor file, and msconvert was not found", remedy)
