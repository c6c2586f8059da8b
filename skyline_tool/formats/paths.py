"""Names of files, as users and Skyline give them."""

import hashlib
import os
import re
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

AnyPath = str | os.PathLike[str]


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def report_stem(path: Path) -> str:
    return Path(re.sub(r"(?i)\.(gz|zip)$", "", path.name)).stem


class RunPath(NamedTuple):
    """Skyline writes a run's file as `path` or `path|sample|index`, and may add `?options`."""

    path: str
    sample: str = ""
    sample_index: str = ""

    @classmethod
    def parse(cls, text: str) -> "RunPath":
        """The "?" in the prefix of a long Windows path starts no options."""
        return cls(*re.split(r"(?<!^\\\\)\?", text)[0].split("|")[:3])

    @property
    def name(self) -> str:
        return PureWindowsPath(self.path).name


def file_name(text: str) -> str:
    return RunPath.parse(text).name


def file_stem(text: str) -> str:
    """What Skyline matches a file by: its name, in any case and with any extension."""
    return PureWindowsPath(file_name(text)).stem.casefold()
