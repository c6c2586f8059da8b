"""A settings file that explains every setting and changes none."""

import json
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from dia_plugins.curation.settings import CurationSettings
from dia_plugins.normalization.settings import NormalizationSettings
from dia_plugins.parafac.settings import LibrarySettings
from dia_plugins.scoring.settings import ScoringSettings
from dia_plugins.search.settings import SearchSettings
from skyline_tool.errors import InputError
from skyline_tool.formats.settings import FORMAT_VERSION

MODELS: dict[str, type[BaseModel]] = {
    "curation": CurationSettings,
    "scoring": ScoringSettings,
    "normalization": NormalizationSettings,
    "library": LibrarySettings,
    "search": SearchSettings,
}
_HEAD = f"""\
# SkyDIA's settings. Each is shown at its default, and none needs changing for a first run.
# To change one, remove the # in front of its name, write your value, and save the file.
# Text goes in "quotes", and numbers have a decimal point.
version = {FORMAT_VERSION}
"""


def write_template(path: Path) -> bool:
    """False if the file exists, and then it stays as it is."""
    tables = ("\n".join(_table_lines(name, model)) for name, model in MODELS.items())
    text = "\n\n".join([_HEAD, *tables])
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        return False
    except OSError as error:
        raise InputError(path, f"cannot be written ({error.strerror})", "Check the path") from None
    return True


def _table_lines(table: str, model: type[BaseModel]) -> Iterator[str]:
    yield from (f"[{table}]", "")
    for name, field in model.model_fields.items():
        yield from textwrap.wrap(explain(field), 96, initial_indent="# ", subsequent_indent="# ")
        yield from (f"#{name} = {as_toml(field.default)}".rstrip(), "")


def explain(field: FieldInfo) -> str:
    """Its description, with the choices unless that names them all."""
    text, kind = field.description or "", field.annotation
    is_list = get_origin(kind) is tuple
    item = get_args(kind)[0] if is_list else kind
    choices = get_args(item) if get_origin(item) is Literal else ()
    if all(str(choice) in text for choice in choices):
        return text
    return f"{text} {'Some' if is_list else 'One'} of: {', '.join(map(as_toml, choices))}."


def as_toml(value: object) -> str:
    """TOML has no None, so there the user has to write a value."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{as_toml(key)} = {as_toml(v)}" for key, v in value.items()) + " }"
    return "" if value is None else json.dumps(value)
