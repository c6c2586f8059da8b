"""What Skyline is to import: as batch files for SkylineCmd, and as a manifest for `apply`."""

import json
from collections.abc import Callable, Container, Iterator
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Self

from skyline_tool.errors import InputError

MANIFEST = "apply.json"
FORMAT_VERSION = 1


@dataclass
class Batch:
    """Files to import, by name, in the order that Skyline needs."""

    definitions: dict[str, tuple[str, str]] = field(default_factory=dict)  # name: target, type
    transition_files: list[str] = field(default_factory=list)
    boundary_files: list[str] = field(default_factory=list)
    result_files: list[str] = field(default_factory=list)
    # These empty the annotations of changed peaks. `apply` finds those in the document itself.
    outdated_files: list[str] = field(default_factory=list)
    # Boundaries that the analysis left as they were. `apply` sends those that have changed since.
    kept_files: list[str] = field(default_factory=list)

    @property
    def files(self) -> list[str]:
        return [*self.transition_files, *self.boundary_files, *self.result_files]

    def calls(self, path_of: Callable[[str], object]) -> Iterator[list[str]]:
        """The arguments of each call to Skyline.

        One call defines one annotation, which the document must not have: Skyline would keep both.
        Within a call Skyline picks its own order. Scores come after the boundaries, so that they
        land on the new peaks.
        """
        for name, (target, kind) in self.definitions.items():
            yield [
                f"--annotation-name={name}",
                f"--annotation-targets={target}",
                f"--annotation-type={kind}",
                "--annotation-conflict-resolution=overwrite",  # with the user's own list
            ]
        for name in (*self.files, *self.outdated_files):
            kind = "peak-boundaries" if name in self.boundary_files else "annotations"
            yield [f"--import-{kind}={path_of(name)}"]

    def without(self, defined: Container[str]) -> Self:
        missing = {name: one for name, one in self.definitions.items() if name not in defined}
        return replace(self, definitions=missing)

    def write(self, path: Path, folder: Path, source: Path, target: Path) -> None:
        """`folder` is where the files will be. The result is a copy; `source` is never saved."""
        calls = map(" ".join, self.calls(lambda name: quoted(folder / name)))
        lines = [f"--in={quoted(source)}", *calls, f"--out={quoted(target)}"]
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("\n".join(lines) + "\n", encoding="utf-8")


@dataclass
class Manifest:
    """One document's results. It holds no path, so the folder can move."""

    document: str | None  # its file name, where that is known
    runs: list[tuple[str, str]]  # replicate name, file name
    keep_manual_peaks: bool
    batches: dict[str, Batch]  # "import"; perhaps "filtered", and "undo" with its files in undo/

    def write(self, folder: Path) -> None:
        content = {"format_version": FORMAT_VERSION, **asdict(self)}
        folder.mkdir(parents=True, exist_ok=True)
        text = json.dumps(content, indent=2, ensure_ascii=False)
        (folder / MANIFEST).write_text(text + "\n", encoding="utf-8")

    @classmethod
    def read(cls, folder: Path) -> Self:
        from pydantic import TypeAdapter

        path = folder / MANIFEST
        try:
            content = json.loads(path.read_text(encoding="utf-8"))
            if (version := content["format_version"]) != FORMAT_VERSION:
                cause = f"is in format {version!r}, and this SkyDIA reads format {FORMAT_VERSION}"
                raise InputError(path, cause, "Upgrade SkyDIA")
            return TypeAdapter(cls).validate_python(content)
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(path, "is damaged", "Run the analysis again") from None


def quoted(path: Path) -> str:
    if set(str(path)) & set('"\r\n'):
        cause = "a path with a quote or a line break cannot stand in a SkylineCmd batch file"
        raise InputError(path, cause, "Choose another name")
    return f'"{path}"'
