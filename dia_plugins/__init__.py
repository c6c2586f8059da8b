"""The science of SkyDIA: arrays in, arrays out. Nothing here knows a file format."""

from dia_plugins.data.traces import Traces

__all__ = ["Traces"]
