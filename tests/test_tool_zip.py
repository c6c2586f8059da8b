"""The zip, read by the rules of Skyline's tool installer."""

import importlib.util
import re
import shlex
import subprocess
import sys
import zipfile
from pathlib import Path
from xml.etree import ElementTree

import pytest
from studies import Results, report, save

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="module")
def tool(tmp_path_factory):
    folder = tmp_path_factory.mktemp("Zoë's tools")
    script = f"import build, pathlib; build.write_zip(pathlib.Path({str(folder / 'SkyDIA.zip')!r}))"
    # -S hides installed packages: building the zip must need nothing but Python.
    subprocess.run([sys.executable, "-S", "-c", script], cwd=ROOT, check=True)
    with zipfile.ZipFile(folder / "SkyDIA.zip") as archive:
        archive.extractall(folder / "SkyDIA")
    return folder / "SkyDIA"


def properties(path):
    lines = re.sub(r"\\\n\s*", "", path.read_text("ascii")).splitlines()
    pairs = (line.split("=", 1) for line in lines if line and not line.startswith("#"))
    return {key.strip(): re.sub(r"\\(.)", r"\1", value.strip()) for key, value in pairs}


def items(tool):
    return [properties(path) for path in tool.glob("tool-inf/*.properties") if path.stem != "info"]


def test_the_manifest_would_install(tool):
    info = properties(tool / "tool-inf/info.properties")
    assert info["Name"] and info["Identifier"].startswith("URN:LSID:")
    assert re.fullmatch(r"\d+(\.\d+){1,3}", info["Version"])
    views = [
        view for path in tool.glob("tool-inf/*.skyr") for view in ElementTree.parse(path).getroot()
    ]
    assert len({item["Title"] for item in items(tool)}) == len(items(tool))
    for item in items(tool):
        assert item["Title"].startswith("SkyDIA\\")
        assert b"\r\n" in (tool / item["Command"]).read_bytes()
        assert item["InputReportName"] in [view.get("name") for view in views]
        assert item["OutputToImmediateWindow"] == "True"
        assert not [key for key in item if key.startswith(("Annotation", "Package"))]


def test_the_launcher_runs_the_curation_items(tool, tmp_path, monkeypatch):
    spec = importlib.util.spec_from_file_location("launch", tool / "launch.py")
    launch = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(launch)
    monkeypatch.setattr(launch, "prepare_environment", lambda *_: Path(sys.executable))
    monkeypatch.chdir(tmp_path)
    macros = {
        "InputReportTempPath": save(report(targets=2), tmp_path / "temp report.csv"),
        "DocumentPath": tmp_path / "My study.sky",
    }
    workflows = set()
    for item in items(tool):
        if not item["Arguments"].startswith("curate"):
            continue
        line = re.sub(r"\$\((\w+)\)", lambda m: macros[m[1]].as_posix(), item["Arguments"])
        monkeypatch.setattr(sys, "argv", ["launch.py", *shlex.split(line)])
        assert launch.main() == 0
        results = Results(tmp_path / "My study_skydia")
        assert "My study.sky" in (results.folder / "skyline/import.txt").read_text("utf-8")
        assert results.peaks.Suitable.any()
        workflows.add(tuple(results.record["settings"]["curation"]["steps"]))
    assert len(workflows) == 4
