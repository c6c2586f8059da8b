"""The zip, its launcher and its menu items. check_wine.py runs them all on Windows' Python."""

import importlib.util
import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest
from skyline_stand_in import Document, Files
from skyline_tools import expand, export, menu_items, properties, reports
from studies import Results, contents, report, save

import skyline_tool
from skyline_tool import InputError
from skyline_tool.cli import app
from skyline_tool.formats.settings import load_settings
from skyline_tool.skyline import desktop, history, manual
from skyline_tool.skyline.menu import launch_of
from skyline_tool.skyline.template import MODELS, write_template

ROOT = Path(__file__).parents[2]
TABLE = report(targets=4)


@pytest.fixture(scope="module")
def tool(tmp_path_factory):
    folder = tmp_path_factory.mktemp("Zoë's tools")
    script = "import sys, pathlib, launcher.tool_zip as z; z.write_zip(pathlib.Path(sys.argv[1]))"
    # -S hides installed packages: building the zip must need nothing in the Python at hand.
    subprocess.run([sys.executable, "-S", "-c", script, folder / "t.zip"], cwd=ROOT, check=True)
    with zipfile.ZipFile(folder / "t.zip") as archive:
        archive.extractall(folder / "SkyDIA")
    return folder / "SkyDIA"


def test_the_manifest_would_install(tool):
    info = properties(tool / "tool-inf/info.properties")
    assert info["Name"] and info["Identifier"].startswith("URN:LSID:")
    assert re.fullmatch(r"\d+(\.\d+){1,3}", info["Version"])
    listed = (ROOT / "docs/reference/skyline.md").read_text("utf-8")
    for title, item in menu_items(tool).items():
        assert item["Title"].startswith("SkyDIA\\") and f"| {title} |" in listed
        assert b"\r\n" in (tool / item["Command"]).read_bytes()
        assert item["OutputToImmediateWindow"] == "True"
        assert not [key for key in item if key.startswith(("Annotation", "Package"))]
        assert not re.search(r'[^"]\$\(', item["Arguments"])  # every macro is quoted
        assert ("TempPath" in item["Arguments"]) == (item.get("InputReportName") in reports(tool))


def test_the_zip_has_more_than_the_code_and_no_caches(tool):
    names = {path.relative_to(tool).as_posix() for path in tool.rglob("*.*")}
    wanted = [*(ROOT / "skyline_tool/web/review").glob("*.*"), *(ROOT / "docs").rglob("*.*")]
    assert {path.relative_to(ROOT).as_posix() for path in wanted} <= names
    assert not [name for name in names if "__pycache__" in name]
    # pip refuses anything else among constraints.
    pins = [line for line in (tool / "constraints.txt").read_text().splitlines() if line[0] != "#"]
    assert all(re.match(r"[\w.-]+==", line) for line in pins)


def test_the_tool_store_finds_its_fields_and_the_icon(tool):
    info = properties(tool / "tool-inf/info.properties")
    assert all(info[key] for key in ("Author", "Description", "Languages"))
    with zipfile.ZipFile(tool.parent / "t.zip") as archive:
        names = [name for name in archive.namelist() if name.startswith("tool-inf/")]
    assert {f"tool-inf/{path.name}" for path in (ROOT / "tool-inf").iterdir()} <= set(names)
    # An older store takes the last image before info.properties, even from the manual.
    earlier = names[: names.index("tool-inf/info.properties")]
    icon = [name for name in earlier if name.endswith((".png", ".jpg", ".gif"))][-1]
    assert (tool / icon).read_bytes() == (ROOT / "tool-inf/icon.png").read_bytes()


def test_the_shipped_manual_has_every_page_and_its_links_work(tool):
    folder, docs = (tool / "tool-inf/docs").resolve(), ROOT / "docs"
    pages = {path: path.read_text("utf-8") for path in folder.rglob("*.html")}
    wanted = [path.relative_to(docs).with_suffix(".html") for path in docs.rglob("*.md")]
    assert set(pages) == {folder / name for name in (*wanted, *manual.ROOT_PAGES.values())}
    assert '<img src="images/' in pages[folder / "index.html"]
    assert 'href="../citation.html">How to cite<' in pages[folder / "guides/install.html"]
    for page, text in pages.items():
        reached = set()
        for target, anchor in re.findall(r'(?:href|src)="([^":#]*)#?([^":]*)"', text):
            reached.add(file := (page.parent / (target or page.name)).resolve())
            assert file.is_file() and file.is_relative_to(folder), (page, target)
            assert not anchor or f'id="{anchor}"' in pages[file], (page, target, anchor)
        assert reached >= set(pages)  # through the navigation


@pytest.fixture
def click(tool, tmp_path, monkeypatch, capsys):
    """Choose a menu item, in this process. Returns the command printed and the files shown."""
    document = tmp_path / "My study.sky"
    Files()[document] = Document.from_report(TABLE)

    def choose(title):
        item, shown = menu_items(tool)[title], []
        monkeypatch.setattr(desktop, "show", shown.append)
        if name := item.get("InputReportName"):
            save(export(name, TABLE), tmp_path / "temp report.csv")
        paths = {"InputReportTempPath": tmp_path / "temp report.csv", "DocumentPath": document}
        line = expand(item, SkylineConnection="a-b", **{k: p.as_posix() for k, p in paths.items()})
        app(shlex.split(line), standalone_mode=False)
        return re.search("Command: (.*)", capsys.readouterr().out)[1], shown

    return choose


def test_the_curation_items_run_their_steps_and_open_the_report(click, tmp_path):
    """One that would lose what a folder holds takes the next."""
    for title, steps, ending in (
        ("Score suitability only", "suitability", ""),
        ("Curate", "transitions boundaries suitability", ""),
        ("Curate transitions only", "transitions suitability", "_2"),
        ("Curate boundaries only", "boundaries suitability", "_3"),
    ):
        results, (command, shown) = Results(tmp_path / f"My study_skydia{ending}"), click(title)
        assert results.record["settings"]["curation"]["steps"] == steps.split()
        assert shown == [results.folder / "report.html"]
        assert command.startswith("skydia curate ") and f'--out "{results.folder}"' in command
        assert "My study.sky" in (results.folder / "skyline/import.txt").read_text("utf-8")


def test_a_lesser_item_leaves_the_tables_of_run_everything_and_is_the_one_to_apply(click, tmp_path):
    click("Run everything")
    before = contents(tmp_path / "My study_skydia")
    click("Score suitability only")
    assert contents(tmp_path / "My study_skydia") == before
    for command in ("apply", "review"):
        launch = launch_of(tmp_path / "My study.sky", command, [])
        assert launch.arguments[1] == str(tmp_path / "My study_skydia_2")


def test_the_settings_beside_the_document_are_used_and_kept(click, tmp_path):
    (path,) = click("Settings")[1]
    assert path == tmp_path / "My study.skydia.toml"
    path.write_text(path.read_text().replace("#min_transitions = 3", "min_transitions = 5"))
    click("Settings")
    assert "--settings" in click("Score suitability only")[0]
    assert (
        Results(tmp_path / "My study_skydia").record["settings"]["curation"]["min_transitions"] == 5
    )
    assert "--settings" not in click("Make decoys")[0]


def test_the_settings_file_explains_every_setting_at_its_default(tmp_path):
    write_template(path := tmp_path / "settings.toml")
    assert tomllib.loads(path.read_text()) == {"version": 1} | {table: {} for table in MODELS}
    text = path.read_text()
    path.write_text(re.sub(r"(?m)^#(\w+ = .)", r"\1", text))
    for table, model in MODELS.items():
        assert load_settings(path, table, model, {}) == model()
        for name, field in model.model_fields.items():
            assert field.description and f"\n#{name} =" in text, name


def test_the_apply_items_take_the_latest_results(click, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="no results beside it"):
        click("Apply results")
    first, second = (tmp_path / f"My study_{end}" for end in ("skydia", "normalized"))
    for age, folder in enumerate([second, first]):
        (folder / "skyline").mkdir(parents=True)
        for name in ("run.json", "skyline/apply.json"):
            (folder / name).touch()
            os.utime(folder / name, (0, 1e9 - age))
    calls = []
    record = {"verified": {}, "skipped": {}, "notes": [], "undone": False, "is_copy": False}
    monkeypatch.setattr(skyline_tool, "apply", lambda **given: calls.append(given) or record)
    click("Apply results and remove failed peaks")
    assert calls[0].items() >= {"results": second, "filtered": True, "connection": "a-b"}.items()
    click("Apply results to a saved copy")
    assert calls[1]["document"] == tmp_path / "My study.sky" and not calls[1]["connection"]

    for age, folder in enumerate([second, first]):
        (folder / "skyline/applied/1").mkdir(parents=True)
        (folder / "skyline/applied/1/apply.json").touch()
        os.utime(folder / "skyline/applied/1/apply.json", (0, 1e9 - age))
    for folder in (second, first):
        click("Undo results")
        assert calls[-1]["results"] == folder and calls[-1]["undo"]
        history.AppliedAnalysis(folder / "skyline/applied/1").mark_undone()


def test_review_takes_the_results_that_have_chromatograms(click, tmp_path, monkeypatch):
    calls = []
    monkeypatch.setattr(
        "skyline_tool.commands.review.review_results", lambda *given, **_: calls.append(given[0])
    )
    with pytest.raises(InputError, match="no results with chromatograms"):
        click("Review results")
    for ending in ("skydia", "normalized"):
        (tmp_path / f"My study_{ending}").mkdir()
        (tmp_path / f"My study_{ending}/run.json").touch()
    assert click("Review results")[0].startswith("skydia review ")
    assert calls == [tmp_path / "My study_skydia"]


def test_the_library_item_finds_moved_runs_and_asks_for_the_rest(tmp_path, monkeypatch):
    (home := tmp_path / "study").mkdir()
    runs = [home / "run01.mzML", tmp_path / "run02.raw", home / "run03.raw"]
    for path in (*runs, home / "run01.raw"):
        path.touch()
    table = TABLE.assign(FilePath=TABLE.FilePath + "?centroid_ms2=true")
    Files()[document := home / "study.sky"] = Document.from_report(table)
    answers = [[Path("yeast.fasta")]]
    monkeypatch.setattr(desktop, "ask_for_files", lambda *_: answers.pop(0))
    arguments = launch_of(document, "library", []).arguments
    assert arguments[:6] == ["library", *map(str, runs), "--fasta", "yeast.fasta"]

    runs[2].unlink()
    answers += [[Path("chosen.mzML")], [Path("yeast.fasta")], []]
    assert launch_of(document, "library", []).arguments[1:3] == ["chosen.mzML", "--fasta"]
    with pytest.raises(InputError, match="cancelled"):
        launch_of(document, "library", [])


def test_the_search_items_take_a_library_a_fasta_file_or_the_document(click, tmp_path, monkeypatch):
    runs = [tmp_path / f"run0{n}.mzML" for n in (1, 2, 3)]
    for path in runs:
        path.touch()
    calls, answers = [], [[Path("yeast.blib")], [Path("yeast.FASTA.gz")]]
    monkeypatch.setattr(desktop, "ask_for_files", lambda *_: answers.pop(0))
    monkeypatch.setattr(skyline_tool, "search", lambda **given: calls.append(given))
    monkeypatch.setattr("skyline_tool.cli.analyses.summarise", lambda *_: [])
    for title, option, file, ending in (
        ("Search runs", "library", Path("yeast.blib"), "search"),
        ("Search runs", "fasta", Path("yeast.FASTA.gz"), "search"),
        ("Search runs for these targets", "document", tmp_path / "My study.sky", "skydia"),
    ):
        assert click(title)[0].startswith("skydia search ")
        wanted = dict.fromkeys(("library", "fasta", "document")) | {option: file, "runs": runs}
        assert calls[-1].items() >= (wanted | {"out": tmp_path / f"My study_{ending}"}).items()


def test_help_opens_the_shipped_page_or_makes_one(click, tool, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    (page,) = click("Help")[1]
    text = page.read_text("utf-8")
    assert page.name == "tutorial.html" and "<b>Guides</b>" in text and "<h2 id=" in text
    monkeypatch.setattr(manual, "_ROOT", tool)
    assert click("Help")[1] == [tool / "tool-inf/docs/guides/tutorial.html"]


@pytest.fixture
def launch(tool, tmp_path, monkeypatch):
    """The launcher, with one small wheel to install from instead of SkyDIA's."""
    spec = importlib.util.spec_from_file_location("launch", tool / "launch.py")
    launch = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(launch)
    launch.WHEELS, launch.NEEDS = tmp_path / "Zoë's wheels", tmp_path / "requirements.txt"
    launch.WHEELS.mkdir()
    (launch.WHEELS / "python.txt").write_text(launch.VERSION)
    launch.NEEDS.write_text("small")
    with zipfile.ZipFile(launch.WHEELS / "small-1-py3-none-any.whl", "w") as wheel:
        wheel.writestr("small.py", "")
        for name, text in {
            "METADATA": "Metadata-Version: 2.1\nName: small\nVersion: 1\n",
            "WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n",
            "RECORD": "",
        }.items():
            wheel.writestr(f"small-1.dist-info/{name}", text)
    monkeypatch.setenv("LOCALAPPDATA", str(tmp_path))
    return launch


def test_the_launcher_installs_once_and_repairs(launch, tmp_path, capsys):
    folder = launch.packages_folder()
    old, recent = (tmp_path / f"SkyDIA/py3.11-{name}/installed.txt" for name in ("old", "recent"))
    for path in (old, recent, folder / "half_written.py"):
        path.parent.mkdir(parents=True)
        path.touch()
    os.utime(old, (0, 0))
    launch.prepare(folder)
    assert re.search("repairs.*package 1: small\n.*complete", capsys.readouterr().out, re.DOTALL)
    assert not (folder / "half_written.py").exists() and recent.exists() and not old.parent.exists()
    launch.prepare(folder)
    assert not capsys.readouterr().out
    (folder / "small.py").unlink()  # as a virus scanner might
    launch.prepare(folder)
    assert (folder / "small.py").exists()


def test_a_failed_install_says_why_and_is_not_taken_for_done(launch, capsys):
    launch.NEEDS.write_text("absent")
    for version, advice in ((launch.VERSION, "install.log"), ("3.9", "needs Python 3.9")):
        (launch.WHEELS / "python.txt").write_text(version)
        with pytest.raises(SystemExit, match="2"):
            launch.prepare(launch.packages_folder())
        assert advice in capsys.readouterr().err


@pytest.fixture
def start(launch, tool, tmp_path):
    """Starts a launcher whose packages are installed and whose SkyDIA has the given warm-up."""
    folder = tmp_path / "tool"
    code = folder / "skyline_tool"
    (code / "commands").mkdir(parents=True)
    for path in (tool / "launch.py", launch.NEEDS, launch.PINS):
        shutil.copy(path, folder)
    cache = "import os, pathlib\ncache = pathlib.Path(os.environ['NUMBA_CACHE_DIR'])\n"
    (code / "cli.py").write_text(f"{cache}def main(): print(*sorted(os.listdir(cache)))")
    (packages := launch.packages_folder()).mkdir(parents=True)
    (packages / launch.STAMP).write_text(launch.STAMP)

    def started(warm_up):
        (code / "commands/warm_up.py").write_text(f"{cache}def warm_up(): {warm_up}")
        command = [sys.executable, "-I", "-S", folder / "launch.py"]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout

    return started


def test_the_loops_are_compiled_once_for_each_version_of_the_code(start, tmp_path):
    first = "print('  step 1 of 1'); print('chatter'); (cache / 'first').touch()"
    assert re.fullmatch(
        r"Compiling.*\n  step 1 of 1\n.*ready.\nfirst installed.txt\n", start(first)
    )
    assert start(first) == "first installed.txt\n"

    (stamp,) = tmp_path.glob("SkyDIA/*loops*/installed.txt")
    stamp.rename(stamp.with_name("half_written"))  # as if interrupted
    assert start(first).endswith("ready.\nfirst installed.txt\n")

    os.utime(stamp, (0, 0))
    assert start("(cache / 'upgraded').touch()").endswith("ready.\ninstalled.txt upgraded\n")
    assert not stamp.parent.exists()


def test_a_failed_compile_delays_the_tools_only_once(start):
    crash = "(cache / 'half_written').touch(); os._exit(3)"
    assert re.search(r"failed.*compile.log.\ninstalled.txt\n", start(crash))
    assert start(crash) == "installed.txt\n"
