"""SkyDIA's commands as Python calls: reports in, result folders out.

See docs/reference/python.md.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from skyline_tool.errors import InputError
from skyline_tool.version import __version__

if TYPE_CHECKING:
    from skyline_tool.commands.apply import apply
    from skyline_tool.commands.curate import curate
    from skyline_tool.commands.decoys import decoys
    from skyline_tool.commands.library import library
    from skyline_tool.commands.normalize import normalize
    from skyline_tool.commands.run import run
    from skyline_tool.commands.score import score
    from skyline_tool.commands.search import search
else:

    def __getattr__(name: str) -> object:
        """Each call is imported on first use, so that help and workers start quickly."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.commands.{name}"), name)

    def __dir__() -> list[str]:
        return __all__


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
    "search",
]
