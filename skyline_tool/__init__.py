"""SkyDIA's commands as Python calls: reports in, result folders out; see docs/python.md."""

from skyline_tool.api import curate, decoys, run, score
from skyline_tool.errors import InputError

__version__ = "0.1.0"
__all__ = ["InputError", "__version__", "curate", "decoys", "run", "score"]
