"""Names of files, as users and Skyline give them."""

import os
import re
from pathlib import Path

AnyPath = str | os.PathLike[str]


def report_stem(path: Path) -> str:
    return Path(re.sub(r"(?i)\.(gz|zip)$", "", path.name)).stem
