"""The two ways to a document: open in Skyline, or saved and opened by SkylineCmd."""

import itertools
import os
import re
import shutil
import subprocess
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from skyline_tool.errors import InputError
from skyline_tool.link.pipe import Pipe
from skyline_tool.writing.batch import quoted

Call = Sequence[str]  # arguments, unquoted

_ERROR_LINE = re.compile("(?m)(?:^|\t)(?:Error:|エラー\uff1a|错误\uff1a)(.*)")
_COPY_ENDINGS = re.compile(r"(_(curated|restored)\d*)+$")
_RUNNER_LINES = 3  # of its output to show when none is marked as an error


@dataclass
class OpenDocument:
    pipe: Pipe
    path: Path | None

    def export(self, definitions: Path, files: Mapping[str, Path]) -> None:
        self._run(_add_reports(definitions), "Nothing more was done")
        for name, file in files.items():
            self.pipe.call("ExportReport", name, str(file), "invariant")

    def change(self, calls: Iterable[Call]) -> None:
        for done, call in enumerate(calls):
            steps = f"The {done} steps before it were made; Edit > Undo takes back one at a time"
            self._run(call, steps if done else "The document is unchanged")

    def _run(self, call: Call, remedy: str) -> None:
        """The pipe drops the exit code, so only the text tells of a failure."""
        if errors := _errors(self.pipe.call("RunCommand", call) or ""):
            raise InputError(self.path or "Skyline", f"Skyline said: {errors}", remedy, call[0])


@dataclass
class SavedDocument:
    """A change is saved as `copy`, which is the document from then on."""

    program: Path
    path: Path
    copy: Path
    scratch: Path

    def export(self, definitions: Path, files: Mapping[str, Path]) -> None:
        exports = (
            [f"--report-name={name}", f"--report-file={file}", "--report-invariant"]
            for name, file in files.items()
        )
        self._run([_add_reports(definitions), *exports])

    def change(self, calls: Iterable[Call]) -> None:
        self._run([*calls, [f"--out={self.copy}"]])
        if not self.copy.is_file():
            raise InputError(self.copy, "SkylineCmd did not save it", "Check your access")
        self.path = self.copy

    def _run(self, calls: Sequence[Call]) -> None:
        batch = self.scratch / "commands.txt"
        lines = (" ".join(map(_quote, call)) for call in ([f"--in={self.path}"], *calls))
        batch.write_text("\n".join(lines) + "\n", encoding="utf-8")
        try:
            done = subprocess.run(
                [self.program, f"--batch-commands={batch}"],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
            )
        except OSError as error:
            cause = f"cannot be started ({error.strerror})"
            raise InputError(
                self.program, cause, "Give SkylineCmd.exe with --skyline-cmd"
            ) from None
        text = _decode(done.stdout)
        # SkylineRunner drops the exit code too.
        if (errors := _errors(text)) or done.returncode:
            said = errors or " ".join(text.splitlines()[-_RUNNER_LINES:]).rstrip(".")
            cause = f"SkylineCmd ended with code {done.returncode} and said: {said}"
            raise InputError(self.path, cause, "This document is unchanged")


def find_skyline_cmd() -> Path | None:
    """Best is the Skyline that this tool is installed in: <Skyline>/Tools/SkyDIA."""
    name = "SkylineCmd.exe"
    places = [folder / name for folder in Path(__file__).resolve().parents]
    if on_path := shutil.which("SkylineCmd"):
        places.append(Path(on_path))
    if programs := os.environ.get("PROGRAMFILES"):
        places += [Path(programs, edition, name) for edition in ("Skyline", "Skyline-daily")]
    if local := os.environ.get("LOCALAPPDATA"):  # where the web installer puts it
        installed = Path(local, "Apps/2.0").glob(f"*/*/*/{name}")
        places += sorted(installed, key=lambda path: path.stat().st_mtime, reverse=True)
    return next(filter(Path.is_file, places), None)


def free_name(path: Path, ending: str) -> Path:
    """study_curated.sky, or else study_curated2.sky, and so on."""
    numbers = itertools.chain([""], itertools.count(2))
    names = (path.with_stem(f"{path.stem}_{ending}{number}") for number in numbers)
    return next(name for name in names if not name.exists())


def original_stem(name: str) -> str:
    """The document's name without what our copies add to it."""
    return _COPY_ENDINGS.sub("", Path(name).stem)


def _add_reports(definitions: Path) -> Call:
    return [f"--report-add={definitions}", "--report-conflict-resolution=overwrite"]


def _quote(argument: str) -> str:
    name, _, value = argument.partition("=")
    return argument if re.fullmatch(r"\w*", value) else f"{name}={quoted(Path(value))}"


def _errors(text: str) -> str:
    return "; ".join(line.strip().rstrip(".") for line in _ERROR_LINE.findall(text))


def _decode(output: bytes) -> str:
    try:
        return output.decode()
    except UnicodeDecodeError:
        return output.decode("oem" if os.name == "nt" else "latin-1", "replace")
