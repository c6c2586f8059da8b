"""`skydia check` passes the stand-in, and finds each fault that is planted in it."""

import pytest
from skyline_fixtures import write_skyline_cmd
from skyline_stand_in import Document, Files, Refused, Skyline, run_batch
from studies import contents, report
from test_locators import peptide
from typer.testing import CliRunner

from skyline_tool.cli import app
from skyline_tool.commands.check import check_skyline
from skyline_tool.skyline import documents, trials

TABLE = report(targets=6, decoys=2, runs=2).assign(DetectionQValue=0.25)


@pytest.fixture
def path(tmp_path):
    (tmp_path / "data").mkdir()
    Files()[path := tmp_path / "data/My study.sky"] = Document.from_report(TABLE, german=True)
    return path


def test_a_sound_skyline_passes_and_only_the_list_is_left(path, open_window, skyline_cmd):
    window, before = open_window(TABLE, path, has_json=False), contents(path.parent)
    words = ["check", path, "--skyline-cmd", skyline_cmd, "--connection", window.connection]
    done = CliRunner().invoke(app, list(map(str, words)))
    text = (out := path.with_name("My study_skydia_check.txt")).read_text("utf-8")
    skipped = [line[6:].partition(":")[0] for line in text.splitlines() if line.startswith("skip")]
    assert skipped == [
        "The JSON pipe exports",
        "Locators built from the .sky file are Skyline's",  # the stand-in saves no real targets
        "They import where a replicate has several files",
    ]
    assert "18 passed, 0 failed" in text and "pass  The legacy pipe answers: Skyline 26.1" in text
    assert done.exit_code == 0 and contents(path.parent) == before | {out: out.read_bytes()}
    assert window.skyline.document == Document.from_report(TABLE, german=True)


def _ignores_nan(self, locator, row, store=Document._store_scores):
    store(self, locator, {name: cell.replace("NaN", "") for name, cell in row.items()})


def _picks_again(self, text, take=Document.import_annotations):
    take(self, text)
    if "Quantitative" in text:
        self.peaks[next(iter(self.peaks))] = 1.0, 1.5


def _refuses(*_):
    raise Refused("No such luck")


@pytest.mark.parametrize(
    ("method", "fault", "failed"),
    [
        ("_store_scores", _ignores_nan, "q-values can be taken away: Skyline reported no error"),
        ("import_annotations", _picks_again, "no peak is picked again: 1 other peaks changed"),
        ("import_boundaries", _refuses, "reach no other peak: SkylineCmd ended with code 2"),
    ],
    ids=["NaN", "flags", "boundaries"],
)
def test_a_fault_of_skylines_is_named(method, fault, failed, path, monkeypatch):
    def in_this_process(program, argument):
        try:
            argument == "--version" or run_batch(argument.partition("=")[2], None, Skyline(Files()))
        except Refused as error:
            return 2, f"Error: {error}"
        return 0, ""

    for module in (documents, trials):
        monkeypatch.setattr(module, "run_skyline_cmd", in_this_process)
    monkeypatch.setattr(Document, method, fault)
    outcomes = check_skyline(path, path.with_suffix(".txt"), None, path, progress=False)
    assert failed in next(str(one) for one in outcomes if one.result == "FAIL")
    assert outcomes[-1].result == "pass"


def test_without_a_skylinecmd_that_works_the_list_says_so(path, tmp_path):
    words = ["check", path, "--skyline-cmd", write_skyline_cmd(tmp_path, "sys.exit(3)")]
    done = CliRunner().invoke(app, [*map(str, words), "--out", str(tmp_path / "list.txt")])
    text = (tmp_path / "list.txt").read_text("utf-8")
    assert done.exit_code == 1 and "FAIL  SkylineCmd starts: it ended with code 3" in text
    assert "0 passed, 2 failed, 19 not tried" in text


def test_the_locators_that_are_compared_are_those_of_transitions_and_results(tmp_path):
    runs = '<replicate name="R"><sample_file file_path="a.raw"/></replicate>'
    (path := tmp_path / "a.sky").write_text(
        f'<srm_settings format_version="23.1"><settings_summary><measured_results>{runs}'
        f'</measured_results></settings_summary><peptide_list label_name="L">{peptide("PEPK")}'
        "</peptide_list></srm_settings>"
    )
    expected = ["Transition:/L/PEPK/light++/y3+", "PrecursorResult:/L/PEPK/light++/R"]
    assert list(trials.built_locators(path)) == expected
