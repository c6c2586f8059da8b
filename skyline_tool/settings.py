"""The settings file: TOML, with a format version and a table for each tool."""

import difflib
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from skyline_tool.errors import InputError

FORMAT_VERSION = 1
_TABLES = "curation", "scoring", "normalization", "library"

Settings = TypeVar("Settings", bound=BaseModel)


def load_settings(
    path: Path | None, table: str, kind: type[Settings], overrides: Mapping[str, Any]
) -> Settings:
    """One table of the file, with those overrides that are not None on top."""
    given = {name: value for name, value in overrides.items() if value is not None}
    try:
        return kind(**(_read(path).get(table, {}) if path else {}) | given)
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
    try:
        raw = path.read_bytes()
        is_utf16 = raw.startswith((b"\xff\xfe", b"\xfe\xff"))
        content = tomllib.loads(raw.decode("utf-16" if is_utf16 else "utf-8-sig"))
    except OSError as error:
        raise InputError(path, f"cannot be read ({error.strerror})", "Check the path") from None
    except (UnicodeError, tomllib.TOMLDecodeError) as error:
        remedy = 'Save it as UTF-8, with lines like: preset = "prm"'
        raise InputError(path, f"is not valid TOML: {error}", remedy) from None
    if (version := content.pop("version", FORMAT_VERSION)) != FORMAT_VERSION:
        cause = f"is in settings format {version!r}, and this SkyDIA reads format {FORMAT_VERSION}"
        raise InputError(path, cause, "Upgrade SkyDIA", "version")
    for name, table in content.items():
        if not isinstance(table, dict):
            raise InputError(
                path, "is outside any table", "Put it below a line like [curation]", name
            )
        if name not in _TABLES:
            raise _unknown(path, name, _TABLES)
    return content


def _unknown(source: Path | str, name: str, known: Iterable[str]) -> InputError:
    nearest = difflib.get_close_matches(name, list(known), n=1, cutoff=0)[0]
    return InputError(source, "there is no such setting", f"The nearest is {nearest}", name)
