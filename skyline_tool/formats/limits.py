"""What a reader refuses at once, rather than run out of memory or time.

See docs/reference/inputs.md.
"""

import zlib

MAX_ROW_BYTES = 64 << 20  # also of a spectrum
MAX_TEXT_BYTES = 100_000  # of a cell that is not a list
MAX_BLOCK_LINES = 1_100_000  # in 4 MB, so nearly all empty; a sheet of Excel has 1,048,576
MAX_POINTS = 1_000_000  # of one trace
MAX_GROUP_VALUES = 50_000_000  # in all traces of one precursor in one run
MAX_PEPTIDE_BYTES = 1 << 30  # of one peptide's XML, with its results in all runs
MAX_SETTINGS_BYTES = 1 << 20
MAX_EXPANSION = 500  # real files reach about 30
FREE_EXPANSION_BYTES = 64 << 20  # up to this size any ratio passes


class UnusableError(Exception):
    """A fault of a whole file, whose name the one who catches this adds."""

    def __init__(self, cause: str, remedy: str, place: str = ""):
        super().__init__(cause)
        self.cause, self.remedy, self.place = cause, remedy, place


def check_expansion(unpacked_bytes: int, packed_bytes: int) -> None:
    if unpacked_bytes > max(FREE_EXPANSION_BYTES, MAX_EXPANSION * packed_bytes):
        raise UnusableError(
            f"unpacks to more than {MAX_EXPANSION} times its size",
            "If it is a real file, unpack it yourself and give what it holds",
        )


def inflate(packed: bytes) -> bytes:
    """`zlib.decompress` for an array within a file. Raises ValueError or zlib.error."""
    unpacker = zlib.decompressobj()
    plain = unpacker.decompress(packed, MAX_ROW_BYTES)
    if not unpacker.eof:
        raise ValueError(f"an array is cut short or exceeds {MAX_ROW_BYTES >> 20} MB")
    return plain
