"""Write what follows from the code's declarations: `python build.py docs`.

Those are the pages on commands, settings and columns, and the annotations that the zip defines.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic.fields import FieldInfo
from typer.main import get_command

from dia_plugins.chemistry.digest_settings import DigestSettings
from dia_plugins.curation.settings import PRESETS
from dia_plugins.data.columns import TABLES
from skyline_tool.cli import app
from skyline_tool.exports.annotations import DEFINITIONS
from skyline_tool.formats.settings import FORMAT_VERSION
from skyline_tool.skyline.template import MODELS, as_toml, explain

FOLDER = Path(__file__).resolve().parent.parent / "docs/reference"
_ANNOTATIONS = FOLDER.parents[1] / "tool-inf/annotations.sky"
_SHARED_FROM = 3  # an option that so many commands have is explained once
_NOTICE = "<!-- Written by `python build.py docs`. Edit the code, not this page. -->"
_COMMANDS = """\
# Commands

`skydia COMMAND --help` prints the same text. The exit code is 0 when done, 2 for a fault in the
input, 1 for a fault in SkyDIA, and 130 after Ctrl-C. A PATTERN is a regular expression."""
_COLUMNS = """\
# Columns

A [table](files.md#tables) has those of its columns that the command has made, in this order.
Those marked ¹ also go to Skyline, as annotations that start with `SkyDIA_`."""
_SETTINGS = f"""\
# Settings

No setting is needed for a first analysis. Tools > SkyDIA > Settings, or `skydia settings`, writes a
file that explains them all. The menu uses `NAME.skydia.toml` beside the document, and a
[command](commands.md) takes `--settings`. Options override the file, which overrides the preset.

The file is TOML, with a table for each tool. An unknown name is refused.

```toml
version = {FORMAT_VERSION}

[curation]
min_transitions = 4
```"""


def pages() -> dict[Path, str]:
    """The text that each page should have."""
    blocks = {"commands": _command_blocks, "settings": _setting_blocks, "columns": _column_blocks}
    texts = {f"{name}.md": "\n\n".join([_NOTICE, *own()]) + "\n" for name, own in blocks.items()}
    return {FOLDER / name: text for name, text in texts.items()} | {_ANNOTATIONS: _annotations()}


def _annotations() -> str:
    lines = "".join(
        f'      <annotation name="{name}" targets="{target}" type="{kind}" />\n'
        for name, (target, kind) in DEFINITIONS.items()
    )
    return re.sub(r"( *<annotation .*\n)+", lines, _ANNOTATIONS.read_text("utf-8"))


def _column_blocks() -> Iterator[str]:
    yield _COLUMNS
    for name, columns in TABLES.items():
        rows = [(f"`{one.name}`" + " ¹" * one.is_annotation, one.meaning) for one in columns]
        yield from (f"## `{name}.csv`", _table(("Column", "Meaning"), rows))


def _command_blocks() -> Iterator[str]:
    group: Any = get_command(app)  # click's classes, which Typer may have its own copy of
    commands = {name: one for name, one in group.commands.items() if not one.hidden}
    counts = Counter(_row(one) for command in commands.values() for one in _parameters(command))
    shared = [row for row, count in counts.items() if count >= _SHARED_FROM]
    yield from (_COMMANDS, "## Shared arguments", _table(("Argument", "Meaning"), shared))
    for name, command in commands.items():
        yield from _command(name, command, shared)


def _command(name: str, command: Any, shared: Sequence[tuple[str, str]]) -> Iterator[str]:
    parameters = _parameters(command)
    arguments = [_usage(one) for one in parameters if not _is_option(one)]
    yield f"## {name}"
    yield f"`{' '.join(['skydia', name, *arguments])}`: {' '.join(command.help.split())}"
    if own := [row for row in map(_row, parameters) if row not in shared]:
        yield _table(("Argument", "Meaning"), own)
    if others := [
        f"`{one.opts[0]}`" for one in filter(_is_option, parameters) if _row(one) in shared
    ]:
        yield f"Shared: {', '.join(others)}."


def _parameters(command: Any) -> list[Any]:
    return [one for one in command.params if not one.hidden]


def _is_option(parameter: Any) -> bool:
    return parameter.param_type_name == "option"


def _usage(parameter: Any) -> str:
    value = parameter.metavar or parameter.name.upper()
    if not _is_option(parameter):
        return value + "..." * (parameter.nargs == -1)
    names = " / ".join([parameter.opts[0], *parameter.secondary_opts])
    return names if parameter.is_flag else f"{names} {value}"


def _row(parameter: Any) -> tuple[str, str]:
    text = parameter.help or ""
    if parameter.default and "default" not in text.lower():
        text += f" Default: `{parameter.default}`."
    return f"`{_usage(parameter)}`", text


def _setting_blocks() -> Iterator[str]:
    yield _SETTINGS
    digest = DigestSettings.model_fields
    for table, model in MODELS.items():
        has_digest = issubclass(model, DigestSettings)
        own = {n: f for n, f in model.model_fields.items() if not (has_digest and n in digest)}
        yield from (f"## `[{table}]`", _summary(model), _settings_table(own))
        if "preset" in own:
            yield from ("### Presets", _presets_table(own))
    yield from ("## Digest", _summary(DigestSettings), _settings_table(digest))


def _summary(model: type) -> str:
    """The first paragraph of a docstring is for the user, and the rest for a programmer."""
    return " ".join((model.__doc__ or "").partition("\n\n")[0].split())


def _settings_table(fields: Mapping[str, FieldInfo]) -> str:
    rows = [(f"`{name}`", _value(one.default), explain(one)) for name, one in fields.items()]
    return _table(("Setting", "Default", "Meaning"), rows)


def _presets_table(fields: Mapping[str, FieldInfo]) -> str:
    """What differs from the default, grouped by the presets that share it."""
    changes: dict[str, list[str]] = {}
    for preset, values in PRESETS.items():
        for name, value in values.items():
            if value != fields[name].default:
                changes.setdefault(f"`{name} = {as_toml(value)}`", []).append(f"`{preset}`")
    groups: dict[str, list[str]] = {}
    for change, presets in changes.items():
        groups.setdefault(", ".join(presets), []).append(change)
    rows = [(presets, ", ".join(own)) for presets, own in groups.items()]
    return _table(("Presets", "Differences from the default"), rows)


def _value(value: object) -> str:
    return "unset" if value is None else f"`{as_toml(value)}`"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(cells: Sequence[str]) -> str:
        return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"

    return "\n".join([line(header), "|---" * len(header) + "|", *map(line, rows)])


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, "utf-8", newline="\n")
        print(f"Wrote {path}")
