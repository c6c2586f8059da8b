"""`apply` against the stand-ins for a running Skyline and for SkylineCmd."""

import copy
import json
import os
import shutil
import sys
import tempfile
import uuid
from contextlib import ExitStack
from pathlib import Path

import pandas as pd
import pytest
from skyline_stand_in import Document, Files, Skyline, Window
from studies import Results, curate, report, save
from test_imports import assert_imported, assert_restored

import skyline_tool
from skyline_tool import InputError, apply
from skyline_tool.link import documents, pipe

TABLE = report(targets=5, heavy=True, decoys=2, interfered=1, wrong_picks=0.4, absent=0.4)


@pytest.fixture(scope="module")
def analysis(tmp_path_factory):
    folder = tmp_path_factory.mktemp("analysis")
    return curate(TABLE, folder, document=folder / "My study.sky").folder


@pytest.fixture
def results(analysis, tmp_path):
    """Moved, so no path from the analysis is of use."""
    return shutil.copytree(analysis, tmp_path / "Zoë & Müller")


@pytest.fixture
def start_skyline(tmp_path, monkeypatch):
    """Only these stand-ins can be found. Without Windows, a socket takes the pipe's place."""
    monkeypatch.setattr(Path, "home", lambda: tmp_path)
    with ExitStack() as stack:
        if os.name != "nt":
            sockets = stack.enter_context(tempfile.TemporaryDirectory())
            monkeypatch.setattr(pipe, "address", lambda name: f"{sockets}/{name}")

        def start(table=TABLE, name="My study.sky", german=True):
            document = Document.from_report(table, german)
            window = Window(Skyline({}, document), name and tmp_path / name)
            window.connection = str(uuid.uuid4())
            announce(tmp_path, pipe_name := "SkylineMcpJson-" + window.connection.replace("-", ""))
            return stack.enter_context(window.serving(pipe.address(pipe_name)))

        yield start


def announce(home, name):
    (home / ".skyline-mcp").mkdir(exist_ok=True)
    (home / f".skyline-mcp/connection-{name}.json").write_text(json.dumps({"pipe_name": name}))


@pytest.fixture
def skyline_cmd(tmp_path):
    script = f"import sys; sys.path.insert(0, {str(Path(__file__).parent)!r}); "
    script += "import skyline_stand_in; skyline_stand_in.skyline_cmd()"
    if os.name == "nt":
        (path := tmp_path / "SkylineCmd.cmd").write_text(f'@"{sys.executable}" -c "{script}" %*')
    else:
        (path := tmp_path / "SkylineCmd").write_text(f"#!{sys.executable}\n{script}")
        path.chmod(0o755)
    return path


def refusal(*arguments, **options):
    with pytest.raises(InputError) as caught:
        apply(*arguments, **options)
    return str(caught.value)


def test_results_arrive_in_the_open_document_and_can_be_undone(results, start_skyline):
    window = start_skyline()
    before = copy.deepcopy(window.skyline.document)
    record = apply(results, connection=window.connection)
    after = window.skyline.document
    assert_imported(TABLE, Results(results), after)
    assert after.peaks != before.peaks and after.quantitative != before.quantitative
    assert record["verified"]["boundaries.tsv"] == 5 * 3  # the decoys have no signal
    assert record["verified"]["scores.csv"] == len(before.peaks)
    assert after.definitions["SkyDIA_Suitable"] == ("precursor_result", "true_false")

    record = apply(results, connection=window.connection, filtered=True)
    assert None in window.skyline.document.peaks.values()
    assert (
        "The filter removed 0 of the targets' 30 peaks." in record["notes"]
    )  # standards hold them
    apply(results, connection=window.connection, undo=True)
    assert_restored(before, window.skyline.document)


def test_the_filter_says_how_many_peaks_will_go_before_it_imports(start_skyline, tmp_path, capsys):
    table = report(absent=0.5, decoys=2)
    results, window = curate(table, tmp_path / "own"), start_skyline(table)
    apply(results.folder, filtered=True, progress=True)
    peaks = window.skyline.document.peaks
    gone = sum(not peak for locator, peak in peaks.items() if "Decoys" not in locator)
    assert gone == results.record["counts"]["target_peaks_removed_by_filter"] > 0
    said = capsys.readouterr().err
    assert said.index(f"will remove {gone} of the targets' 24 peaks") < said.index("Importing")


def test_undo_outlives_a_later_analysis_into_the_same_folder(results, start_skyline, tmp_path):
    window = start_skyline()
    before = copy.deepcopy(window.skyline.document)
    apply(results)
    later = save(TABLE.assign(MinStartTime=TABLE.MinStartTime - 0.2), tmp_path / "later.csv")
    skyline_tool.curate(later, results, steps=["suitability"])
    apply(results, undo=True)
    assert_restored(before, window.skyline.document)


def test_the_right_window_is_found_among_several_and_a_dead_one(results, start_skyline, tmp_path):
    other, right = start_skyline(name="other.sky"), start_skyline(name="my STUDY_curated2.sky")
    announce(tmp_path, "SkylineMcpJson-" + uuid.uuid4().hex)
    (tmp_path / ".skyline-mcp/connection-cut.json").write_text("{")
    assert apply(results)["document"] == str(right.path)
    assert right.commands and not other.commands
    start_skyline()
    assert "2 open windows" in refusal(results)


@pytest.mark.parametrize(
    ("table", "name", "cause"),
    [
        (TABLE, "other.sky", "the results were made from My study.sky"),
        (TABLE.replace("run02.raw", "blank.raw", regex=True), None, "1 of the results' 3 runs"),
        (TABLE[TABLE.ProteinName != "Protein1"], "My study.sky", "Transition:/Protein1/"),
        (TABLE.assign(PrecursorCharge=5), "My study.sky", "15 rows"),
    ],
    ids=["name", "run", "protein", "charge"],
)
def test_another_document_is_refused_untouched(table, name, cause, results, start_skyline):
    window = start_skyline(table, name)
    before = copy.deepcopy(window.skyline.document)
    assert cause in refusal(results)
    assert window.skyline.document == before


def test_a_renamed_document_is_taken_on_request(results, start_skyline):
    window = start_skyline(name="final.sky")
    assert "--renamed" in refusal(results)
    apply(results, renamed=True)
    assert_imported(TABLE, Results(results), window.skyline.document)


def test_built_locators_that_differ_are_named_as_such(results, start_skyline):
    record = Results(results).record
    record["inputs"][0]["built_locators"] = True
    (results / "run.json").write_text(json.dumps(record))
    start_skyline(TABLE.assign(TransitionLocator=TABLE.TransitionLocator + "?index=1"))
    assert "built from the .sky" in refusal(results)


def test_a_boundary_that_skyline_drops_in_silence_is_found(results, start_skyline):
    document = start_skyline().skyline.document
    locator = next(iter(document.peaks))
    document.peaks[locator], document.imputed = (1.0, 1.5), {locator}
    assert "1 rows did not arrive" in refusal(results)
    (row,) = pd.read_csv(results / "skyline/not_applied.csv").itertuples()
    assert row.File == "boundaries.tsv" and locator.split("/")[2] in row.Element


def test_annotations_that_skyline_drops_in_silence_are_found(results, start_skyline, monkeypatch):
    start_skyline()
    monkeypatch.setattr(Document, "import_annotations", lambda *_: None)
    assert "did not arrive" in refusal(results)
    missing = pd.read_csv(results / "skyline/not_applied.csv").File.value_counts()
    dropped = ~Results(results).table("skyline/quantitative.csv").property_Quantitative
    assert missing["quantitative.csv"] == dropped.sum() > 0
    assert missing["scores.csv"] == TABLE.PrecursorResultLocator.nunique()


@pytest.mark.parametrize("word", ["Error:", "エラー\uff1a", "错误\uff1a"])
def test_an_error_line_stops_the_import(word, results, start_skyline):
    window = start_skyline()
    window.error_word = word
    flags = results / "skyline/quantitative.csv"
    flags.write_text(flags.read_text().replace("True", "1"))
    assert "Skyline said: '1' is not a flag" in refusal(results)
    assert window.commands[-1] == [f"--import-annotations={flags}"]


def test_a_peak_set_by_hand_after_the_analysis_stays(results, start_skyline):
    window = start_skyline()
    document, locator = window.skyline.document, TABLE.PrecursorResultLocator[0]
    document.peaks[locator], document.cells[locator]["UserSetTotal"] = (1.0, 1.5), "TRUE"
    for undo in (False, True):
        assert list(apply(results, undo=undo)["skipped"].values()) == [1]
        assert window.skyline.document.peaks[locator] == (1.0, 1.5)


def test_samples_molecules_and_moved_files_are_verified(start_skyline, tmp_path):
    table = report(targets=4, wrong_picks=0.5)
    is_sample = table.ReplicateName != "run03"
    table.loc[is_sample, "FileName"] = "plate.wiff"
    table.loc[is_sample, "FilePath"] = "D:\\plate.wiff|" + table.ReplicateName + "|0"
    table["SampleName"] = table.ReplicateName
    is_molecule = table.PeptideModifiedSequence == table.PeptideModifiedSequence[0]
    table["MoleculeName"] = is_molecule.map({True: "(+)-catechin", False: ""})
    table["PrecursorAdduct"] = "[M+H]"
    table.loc[is_molecule, ["PeptideModifiedSequence", "ModifiedSequence"]] = ""
    results = curate(table, tmp_path)
    start_skyline(table.assign(FilePath=table.FilePath.str.replace("D:", "E:")), "study.sky")
    verified = apply(results.folder)["verified"]
    assert sorted(rows for name, rows in verified.items() if name.endswith("tsv")) == [1, 2, 3, 6]


def test_a_sequence_is_found_in_another_notation():
    from skyline_tool.link.state import _respelled

    known = pd.Series(["AC[+57]K", "ACK", "AK[+42.01]R", "AK[+42.05]R", "AK[+226.1]K"])
    given = pd.Series(["AC(UniMod:4)K", "ACK", "AK[+42.01]R", "AK[Biotin (K)]K", "AC[+57]R"])
    assert _respelled(given, known).tolist() == [*known[[0, 1, 2, 4]], "AC[+57]R"]


def test_without_a_pipe_the_menu_steps_are_given(results, start_skyline):
    text = refusal(results, filtered=True)
    assert f"1. File > Import > Annotations: {results / 'skyline/quantitative.csv'}" in text
    assert f"Peak Boundaries: {results / 'skyline/boundaries_filtered.tsv'}" in text
    definition = "True/False, applied to Precursor Results, and ticked: SkyDIA_Suitable"
    assert text.index(definition) < text.index("scores.csv")
    assert str(results / "skyline/undo/boundaries.tsv") in refusal(results, undo=True)


def test_skylinecmd_changes_a_copy(results, skyline_cmd, tmp_path):
    before, path = Document.from_report(TABLE), results.parent / "My study.sky"
    Files()[path] = before
    (tmp_path / "My study_curated.sky").write_text("earlier work")
    record = apply(results, document=path, skyline_cmd=skyline_cmd)
    assert record["document"] == str(tmp_path / "My study_curated2.sky")
    assert_imported(TABLE, Results(results), Files()[Path(record["document"])])
    assert Files()[path] == before

    back = tmp_path / "back.sky"
    apply(results, document=record["document"], out=back, undo=True, skyline_cmd=skyline_cmd)
    assert_restored(before, Files()[back])
    assert "cannot be the copy" in refusal(results, document=path, out=path)


def test_a_failure_of_skylinecmd_saves_nothing(results, skyline_cmd, tmp_path, monkeypatch):
    Files()[path := tmp_path / "My study.sky"] = Document.from_report(TABLE)
    flags = results / "skyline/quantitative.csv"
    flags.write_text(flags.read_text().replace("True", "1"))
    assert "code 2 and said: '1' is not" in refusal(results, document=path, skyline_cmd=skyline_cmd)
    assert list(tmp_path.glob("*.sky")) == [path]
    assert "cannot be started" in refusal(results, document=path, skyline_cmd=tmp_path / "none")


def test_skylinecmd_is_found_where_the_web_installer_puts_it(tmp_path, monkeypatch):
    for name in ("PATH", "PROGRAMFILES", "LOCALAPPDATA"):
        monkeypatch.setenv(name, str(tmp_path))
    assert documents.find_skyline_cmd() is None
    for age, version in enumerate(["b_new", "c_old"]):
        (path := tmp_path / f"Apps/2.0/X/Y/{version}/SkylineCmd.exe").parent.mkdir(parents=True)
        path.touch()
        os.utime(path, (0, 1e9 - age))
    assert documents.find_skyline_cmd().parent.name == "b_new"


def test_a_library_is_added_as_a_copy_beside_the_document(start_skyline, tmp_path):
    (results := tmp_path / "made/skyline").mkdir(parents=True)
    (results.parent / "run.json").write_text('{"command": "library"}')
    assert "--fasta" in refusal(results.parent)
    (results / "library.blib").write_text("spectra")
    assert "Peptide Settings > Library" in refusal(results.parent)
    window = start_skyline()
    for _ in range(2):
        apply(results.parent)
    libraries = window.skyline.document.libraries
    assert list(libraries) == ["My study_skydia", "My study_skydia2"]
    assert Path(libraries["My study_skydia"]).read_text() == "spectra"


def test_each_of_two_reports_is_applied_from_its_own_folder(start_skyline, tmp_path):
    tables = {"a": report(targets=2), "b": report(targets=3)}
    paths = [save(table, tmp_path / f"{name}.csv") for name, table in tables.items()]
    folder = curate(paths, tmp_path).folder
    start_skyline(tables["b"], "b.sky")
    assert str(folder / "skyline/2_b") in refusal(folder)
    assert apply(folder / "skyline/2_b")["verified"]["boundaries.tsv"] == 3 * 3


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("apply.json", '{"format_version": 2}', "Upgrade SkyDIA"),
        ("apply.json", '{"format_version": 1, "runs": 3}', "is damaged"),
        ("apply.json", None, "Give the result folder of an analysis"),
        ("scores.csv", None, "scores.csv: cannot be read"),
        ("scores.csv", "", "scores.csv: is damaged"),
        ("boundaries.tsv", "FileName;MinStartTime\n", "has no column MinStartTime"),
    ],
)
def test_a_damaged_folder_is_refused(name, content, cause, results, start_skyline):
    window, path = start_skyline(), results / "skyline" / name
    path.unlink() if content is None else path.write_text(content)
    assert cause in refusal(results)
    assert not window.commands
