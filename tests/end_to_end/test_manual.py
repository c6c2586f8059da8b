"""The manual: its examples run as they are written, its links resolve, and its names exist."""

import importlib
import os
import re
import shlex
import sys
import tomllib
from contextlib import contextmanager
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from dia_studies import TINY
from documents import save_document
from markdown_it import MarkdownIt
from msstats_stand_in import data_process
from searches import Written, save_targets, small, targets_of
from skyline_stand_in import Document, Files
from studies import FLAWLESS, Results, report, run, save, simulated
from typer.main import get_command

from dia_plugins.curation import Status
from dia_plugins.data.columns import TABLES
from dia_plugins.data.verdict import Verdict
from skyline_tool import __version__
from skyline_tool.cli import app
from skyline_tool.commands.demo_library import write_study
from skyline_tool.exports import tables
from skyline_tool.formats.settings import load_settings
from skyline_tool.formats.skyline.columns import ANNOTATIONS
from skyline_tool.skyline.manual import render
from skyline_tool.skyline.template import MODELS

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(DOCS.rglob("*.md"))]
# test_command.py follows the tutorial, and test_review_page.py starts the server.
ONLY_PARSED = {"tutorial", "review"}
HOST = "tcp://HOST:8786"

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    tokens = MarkdownIt("commonmark").parse(page.read_text("utf-8"))
    return [one.content for one in tokens if one.type == "fence" and one.info == language]


def commands(page, program="skydia"):
    """The words after the program, of each line in a fenced block that starts it."""
    text = "".join(block for kind in ("", "sh", "bash") for block in blocks(page, kind))
    lines = re.findall(rf"^(?:\S*[/\\])?{re.escape(program)} (.*)", text, re.MULTILINE)
    return [shlex.split(line, comments=True) for line in lines]


def code_spans(page):
    return re.findall(r"(?<!<pre>)<code>(.*?)</code>", render(page.read_text("utf-8")))


def skydia(words):
    assert HOST not in words  # no test may look for that machine
    assert not app(words, standalone_mode=False)


def follow(name, only=slice(None)):
    """Save a guide's settings files under the names in their first lines, and give its commands."""
    page = DOCS / f"guides/{name}.md"
    for text in blocks(page, "toml"):
        Path(re.match(r"# (\S+)\n", text)[1]).write_text(text, "utf-8")
    for words in commands(page)[only]:
        skydia(words)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT)  # for build.py and the launcher
    # Starting a second process takes longer than these studies do.
    monkeypatch.setattr("skyline_tool.commands.steps.job.available_cores", lambda: 1)


def on_path(folder, monkeypatch):
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")


def test_no_guide_has_examples_that_are_not_run():
    for page in DOCS.glob("guides/*.md"):
        if page.stem not in ONLY_PARSED and "```" in page.read_text("utf-8"):
            assert f"test_guide_{page.stem.replace('-', '_')}" in globals(), page


def test_guide_install(tmp_path, monkeypatch):
    """Up to the download of the Windows packages, which check_wine.py makes."""
    build, asked = importlib.import_module("build"), []
    monkeypatch.setattr(build, "ROOT", tmp_path)
    monkeypatch.setattr("launcher.tool_zip.write_offline_zip", lambda *given: asked.append(given))
    (tmp_path / "dist").mkdir()
    (tmp_path / "dist/SkyDIA.zip").touch()
    for words in commands(DOCS / "guides/install.md", "python build.py"):
        assert build.main(words) == 0
    assert [python for _, python, _ in asked] == [None, Path("python-embed-amd64.zip")]


def save_for_both(table, path):
    """A document that SkyDIA reads as Skyline's, and the stand-in for SkylineCmd as its own."""
    Files()[path] = Document.from_report(table)
    own = ElementTree.parse(path).find("stand_in")
    tree = ElementTree.parse(save_document(table, path))
    tree.getroot().append(own)
    tree.write(path, "utf-8", xml_declaration=True)


def test_guide_dia_study(skyline_cmd, monkeypatch):
    table = report(targets=16, transitions=4).replace(r"(Protein\d+)", r"\1_HUMAN", regex=True)
    save_for_both(table, Path("study.sky"))
    on_path(skyline_cmd.parent, monkeypatch)
    follow("dia-study")
    results = Results(Path("study_skydia"))
    assert results.record["settings"]["normalization"]["unchanged_pattern"] == "_HUMAN"
    assert results.peaks.Normalized.all() and results.peaks.NormalizationFactor.nunique() > 1
    before, after = (Files()[Path(name)] for name in ("study.sky", "study_curated.sky"))
    assert before.peaks == Document.from_report(table).peaks != after.peaks


def test_guide_which_column(tmp_path):
    page, results = DOCS / "guides/which-column.md", run(report(heavy=True, **FLAWLESS), tmp_path)
    for name in (name for name in code_spans(page) if name.endswith(".csv")):
        assert (results.folder / "tables" / name.removeprefix("tables/")).is_file(), name
    file, censored = re.search(
        r'read.csv\("(.+)"\), censoredInt = "(.+)"', *blocks(page, "r")
    ).groups()
    found = data_process(results.table(f"tables/{file}"), censored)
    assert set(found.index) == set(results.peaks.ProteinGroup)


def test_guide_targeted_assay():
    design = {"targets": 24, "decoys": 24, "transitions": 3, "runs": 3, "absent": 0}
    save_document(report(**design), Path("assay.sky"))
    follow("targeted-assay")
    results = Results(Path("assay_skydia"))
    targets = results.peaks.query("not IsDecoy")
    # All are present, but 24 decoys cannot vouch for the faintest at 1%.
    assert targets.Usable.mean() > 0.75 and targets.QValue.max() < 0.05
    kept = results.transitions.query("not IsDecoy").groupby("PeptideModifiedSequence").Quantitative
    assert kept.sum().min() == 2
    assert len(Results(Path("assay_decoys")).table("skyline/decoys.csv")) == 24 * 3


def lay_out_runs(study, folder):
    written = Written.of(study, folder)
    written.runs = write_study(study, folder)[0]
    return written


def assert_searched(written, out):
    written.assert_found(Results(out := Path(out)), share=0.7)
    assert (out / "report.html").is_file() and (out / "skyline/library.blib").is_file()


def test_guide_raw_runs(tmp_path):
    """The searches, with enough precursors for the default FDR of 1%."""
    written = lay_out_runs(small(runs=2, per_minute=48.0), tmp_path)
    save_targets(targets_of(written.study), Path("study.sky"))
    follow("raw-runs", slice(-1))
    for out in ("found", "predicted", "study_search"):
        assert_searched(written, out)


def test_guide_raw_runs_library(tmp_path):
    """One window will do for the example's FDR of 5%, and decomposing is costly."""
    written = lay_out_runs(small(runs=2, per_minute=24.0, windows=TINY["windows"]), tmp_path)
    follow("raw-runs", slice(-1, None))
    assert Path("built/skyline/library.blib").is_file()
    assert_searched(written, "built/quantified")


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    """Stand-ins for SLURM's commands. The first job runs here, and the others stay in the queue."""
    scripts = {
        "sbatch": """echo job >> queue
            if mkdir running 2> /dev/null; then
                sh -c "$(tail -n 1 "$1" | sed 's/^/exec /')" > running/log 2>&1 &
                echo $! > running/pid
                echo Submitted batch job 1
            else echo Submitted batch job 2; fi""",
        "scancel": 'if [ "$1" = 1 ]; then kill "$(cat running/pid)"; rm running/pid; fi',
    }
    for name, text in scripts.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    on_path(tmp_path, monkeypatch)
    monkeypatch.setenv("DASK_TEMPORARY_DIRECTORY", str(tmp_path))
    monkeypatch.setattr("skyline_tool.store.cluster._WITHOUT_WORKERS_S", 60.0)


@pytest.mark.skipif(sys.platform == "win32", reason="SLURM's stand-ins are shell scripts")
def test_guide_cluster(slurm, monkeypatch):
    jobqueue, page = pytest.importorskip("dask_jobqueue"), DOCS / "guides/cluster.md"
    real, tasks = jobqueue.SLURMCluster, []

    @contextmanager
    def on_loopback(scheduler_options, **options):
        """The guide's cluster with one core, which then serves the guide's commands too."""
        local = ["--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0"]
        options |= {"interface": None, "cores": 1, "processes": 1, "worker_extra_args": local}
        scheduler = scheduler_options | {"host": "127.0.0.1"}
        with real(scheduler_options=scheduler, nanny=False, **options) as cluster:
            yield cluster
            tasks.append(cluster.scheduler.n_tasks)
            for words in commands(page):
                skydia([word.replace(HOST, cluster.scheduler_address) for word in words])
            tasks.append(cluster.scheduler.n_tasks)

    monkeypatch.setattr(jobqueue, "SLURMCluster", on_loopback)
    save(report(), Path("report.csv"))
    (script,) = blocks(page, "python")
    exec(script, {})
    assert 0 < tasks[0] < tasks[1] and Path("queue").read_text().count("job") == 4
    assert not Path("running/pid").exists()
    results, curated = Results(Path("results")), Results(Path("curated"))
    assert results.peaks.Quantity.notna().all() and results.peaks.Area.equals(curated.peaks.Area)


def test_the_python_examples_run(capsys):
    page, design = DOCS / "reference/python.md", {"targets": 8, "runs": 3, "points": 60}
    on_files, on_arrays = blocks(page, "python")
    exec(on_files, {})
    assert "there is no such file" in capsys.readouterr().out
    save(report(**design), Path("report.csv"))
    exec(on_files, {})
    assert __version__ in capsys.readouterr().out and len(Results(Path("results")).peaks) == 24

    names = {"analytes": [one.traces for one in simulated(**design)], "flags": np.zeros(8, bool)}
    exec(on_arrays, names)
    assert set(names["found"]["status"]) == {Status.FOUND} and names["kept"]["quantitative"].all()
    for table in ("peaks", "transitions"):
        listed = re.search(rf"^- `{table}`(.*?)^- ", page.read_text("utf-8"), re.M | re.S)[1]
        fields = getattr(names["result"], table).dtype.names
        assert set(re.findall(r"`(\w+)`", listed)) <= set(fields)


@each_page
def test_commands_and_settings_are_understood(page):
    known = get_command(app).commands
    for name, *words in commands(page):
        if not {name, *words} & {"--help", "--version"}:
            known[name].make_context(name, words)
    for span in code_spans(page):  # in a sentence, a command may lack its arguments
        if found := re.match(r"skydia ([a-z]+)", span):
            options = {option for one in known[found[1]].params for option in one.opts}
            assert set(re.findall(r"--[\w-]+", span)) <= {*options, "--help"}, span
    for text in blocks(page, "toml"):
        (path := Path("settings.toml")).write_text(text, "utf-8")
        for table in tomllib.loads(text).keys() - {"version"}:
            load_settings(path, table, MODELS[table], {})


@each_page
def test_links_anchors_and_images_resolve(page):
    broken = []
    links = re.findall(r'(?:href|src)="([^":#]*)#?([^":]*)"', render(page.read_text("utf-8")))
    for target, anchor in links:
        file = page.parent / (target or page.name)
        if not file.exists() or (
            anchor and f'id="{anchor}"' not in render(file.read_text("utf-8"))
        ):
            broken.append(f"{target}#{anchor}")
    assert not broken


def test_the_columns_in_the_guides_exist():
    columns = {*ANNOTATIONS, *(one.name for table in TABLES.values() for one in table)}
    for page in DOCS.glob("guides/*.md"):
        named = {
            span for span in code_spans(page) if re.fullmatch(r"[A-Z]+[a-z][A-Za-z0-9]+", span)
        }
        assert named - {"True", "False"} <= columns, page


def test_every_verdict_is_explained():
    named = set(code_spans(DOCS / "methods/scoring.md"))
    assert {tables.VERDICT_TEXT[one] for one in Verdict} <= named


def test_the_generated_pages_are_current():
    for path, text in importlib.import_module("launcher.reference").pages().items():
        assert path.read_text("utf-8") == text, "Run: python build.py docs"


def test_the_citation_is_of_this_version():
    assert f"\nversion: {__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
