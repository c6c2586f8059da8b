"""The public calls. Their arguments are the options of the commands; see docs/python.md.

Each analysis writes a result folder and returns the contents of its run.json, or raises
InputError. `workers=None` takes as many cores as pay off; with more than one, make the call under
`if __name__ == "__main__":`. Imports wait for the call, so that help and workers start quickly.
"""

import os
from typing import Any

AnyPath = str | os.PathLike[str]
Record = dict[str, Any]
