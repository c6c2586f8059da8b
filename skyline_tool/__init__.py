"""SkyDIA's commands as Python calls: reports in, result folders out; see docs/python.md."""

from typing import TYPE_CHECKING, Any

from skyline_tool.errors import InputError

if TYPE_CHECKING:
    from skyline_tool.curate_command import curate

__version__ = "0.1.0"
__all__ = ["InputError", "__version__", "curate"]


def __getattr__(name: str) -> Any:
    """Import the commands on first use, so that `skydia --help` and workers start quickly."""
    if name == "curate":
        from skyline_tool.curate_command import curate

        return curate
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
