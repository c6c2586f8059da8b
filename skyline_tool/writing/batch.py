"""Batch files for SkylineCmd."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from skyline_tool.errors import InputError


@dataclass
class Batch:
    """Files to import, by name, in the order that Skyline needs."""

    definitions: dict[str, tuple[str, str]] = field(default_factory=dict)  # name: target, type
    transition_files: list[str] = field(default_factory=list)
    boundary_files: list[str] = field(default_factory=list)
    result_files: list[str] = field(default_factory=list)

    def write(self, path: Path, folder: Path, source: Path, target: Path) -> None:
        """`folder` is where the files will be. The result is a copy; `source` is never saved."""

        def imports(kind: str, names: Iterable[str]) -> list[str]:
            return [f"--import-{kind}={quoted(folder / name)}" for name in names]

        # One call defines one annotation, and within a call Skyline picks its own order. Scores
        # come after the boundaries, so that they land on the new peaks.
        lines = [
            f"--in={quoted(source)}",
            *(
                f"--annotation-name={name} --annotation-targets={on} --annotation-type={kind}"
                for name, (on, kind) in self.definitions.items()
            ),
            *imports("annotations", self.transition_files),
            *imports("peak-boundaries", self.boundary_files),
            *imports("annotations", self.result_files),
            f"--out={quoted(target)}",
        ]
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("\n".join(lines) + "\n", encoding="utf-8")


def quoted(path: Path) -> str:
    if set(str(path)) & set('"\r\n'):
        cause = "a path with a quote or a line break cannot stand in a SkylineCmd batch file"
        raise InputError(path, cause, "Choose another name")
    return f'"{path}"'
