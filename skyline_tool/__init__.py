"""SkyDIA's commands as Python calls: reports in, result folders out; see docs/python.md."""

from skyline_tool.api.analyses import curate, decoys, run, score
from skyline_tool.api.apply import apply
from skyline_tool.api.library import library
from skyline_tool.api.normalize import normalize
from skyline_tool.errors import InputError

__version__ = "0.2.0"
__all__ = [
    "InputError",
    "__version__",
    "apply",
    "curate",
    "decoys",
    "library",
    "normalize",
    "run",
    "score",
]
