"""The settings file: TOML, with a format version and a table for each tool."""

import difflib
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from skyline_tool.errors import InputError
from skyline_tool.formats.encodings import text_of
from skyline_tool.formats.limits import MAX_SETTINGS_BYTES

FORMAT_VERSION = 1
_TABLES = "curation", "scoring", "normalization", "library", "search"

# What people type, and what to write instead
_SLIPS = {
    r"=\s*-?\d+,\d": "Write numbers with a decimal point",
    r"[\u201c-\u201e\u2018\u2019\u00ab\u00bb]": 'Use straight quotes, as in "prm"',
    r"=\s*(?i:true|false)\b": "Write true and false in small letters",
    r'"[^"]*\\': "Put a path in single quotes, or double its backslashes",
    r"=\s*[^\W\d]": 'Put text in quotes, as in "prm"',
    "": 'Write lines like: preset = "prm"',
}

Settings = TypeVar("Settings", bound=BaseModel)


def load_settings(
    path: Path | None,
    table: str,
    kind: type[Settings],
    overrides: Mapping[str, Any],
    defaults: Mapping[str, Any] | None = None,
) -> Settings:
    """One table of the file, over any `defaults`, and under the overrides that are not None."""
    given = {name: value for name, value in overrides.items() if value is not None}
    try:
        return kind(**{**(defaults or {}), **(_read(path).get(table, {}) if path else {}), **given})
    except ValidationError as error:
        problem = error.errors()[0]
        name = str(problem["loc"][0]) if problem["loc"] else ""
        source = path if path and name not in given else "Options"
        if problem["type"] == "extra_forbidden":
            raise _unknown(source, name, kind.model_fields) from None
        cause = problem["msg"].removeprefix("Value error, ")
        if name:
            cause = f"{problem['input']!r} is not allowed. {cause}"
        raise InputError(
            source, cause, "Change it, or leave it out for the default", name
        ) from None


def _read(path: Path) -> dict[str, Any]:
    content = _parse(path, _text(path))
    if (version := content.pop("version", FORMAT_VERSION)) not in (
        FORMAT_VERSION,
        str(FORMAT_VERSION),
    ):
        cause = f"is in settings format {version!r}, and this SkyDIA reads format {FORMAT_VERSION}"
        raise InputError(path, cause, "Upgrade SkyDIA", "version")
    for name, table in content.items():
        if not isinstance(table, dict):
            raise InputError(
                path, "is outside any table", "Put it below a line like [curation]", name
            )
        if name not in _TABLES:
            raise _unknown(path, name, _TABLES)
    content.get("scoring", {}).pop("small_assay_fdr", None)  # of 0.4.0, and needless since
    return content


def _text(path: Path) -> str:
    """What cannot be decoded becomes U+FFFD, which does no harm in a comment."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_SETTINGS_BYTES + 1)
    except OSError as error:
        raise InputError(path, f"cannot be read ({error.strerror})", "Check the path") from None
    if len(raw) > MAX_SETTINGS_BYTES:
        raise InputError(path, "is too large for a settings file", "Check the path")
    text = text_of(raw).rstrip("\x1a")
    return re.sub(r"\r\n?", "\n", text).replace("\xa0", " ")


def _parse(path: Path, text: str) -> dict[str, Any]:
    try:
        content = tomllib.loads(text)
        undecoded = "\ufffd" in repr(content)
    except (ValueError, RecursionError) as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.rstrip().split("\n")[: int(number[1]) if number else None][-1].strip()
        remedy = next(advice for slip, advice in _SLIPS.items() if re.search(slip, line))
        raise InputError(path, f"is not valid TOML: {error}, in {line[:80]!r}", remedy) from None
    if undecoded:
        raise InputError(path, "has a setting whose letters are not UTF-8", "Save it as UTF-8")
    return content


def _unknown(source: Path | str, name: str, known: Iterable[str]) -> InputError:
    nearest = difflib.get_close_matches(name.lower(), list(known), n=1, cutoff=0)[0]
    return InputError(source, "there is no such setting", f"The nearest is {nearest}", name)
