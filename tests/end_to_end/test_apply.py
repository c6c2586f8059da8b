"""`apply` against the stand-ins for a running Skyline and for SkylineCmd."""

import copy
import errno
import json
import os
import shutil
import uuid
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pytest
from imported import assert_imported, assert_restored
from skyline_fixtures import announce, write_skyline_cmd
from skyline_stand_in import Document, Files
from studies import Results, curate, cut_short, report, save

import skyline_tool
from skyline_tool import InputError, apply
from skyline_tool.exports.annotations import DEFINITIONS, saved_definitions
from skyline_tool.formats.skyline import blocks
from skyline_tool.skyline import console, documents, text_rows
from skyline_tool.skyline.state import respelled

TABLE = cut_short(targets=5, heavy=True, decoys=2, interfered=1, wrong_picks=0.4, absent=0.4)


@pytest.fixture(scope="module")
def analysis(tmp_path_factory):
    folder = tmp_path_factory.mktemp("analysis")
    return curate(TABLE, folder, document=folder / "My study.sky").folder


@pytest.fixture
def results(analysis, tmp_path):
    """Moved, so no path from the analysis is of use."""
    return shutil.copytree(analysis, tmp_path / "Zoë & Müller")


@pytest.fixture
def start_skyline(open_window):
    return lambda table=TABLE, name="My study.sky", **options: open_window(table, name, **options)


both_pipes = pytest.mark.parametrize("has_json", [True, False], ids=["json", "legacy"])


@pytest.fixture
def in_parts(monkeypatch):
    """Two or three peptides to a part, and several blocks to a file."""
    monkeypatch.setattr(text_rows, "PART_BYTES", 6_000)
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 4_000)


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
    peak_rows = (rows for name, rows in record["verified"].items() if name.endswith(".tsv"))
    assert sum(peak_rows) >= sum(after.peaks[key] != peak for key, peak in before.peaks.items()) / 2
    assert record["verified"]["scores.csv"] == len(before.peaks)
    assert after.definitions["SkyDIA_Suitable"] == ("precursor_result", "true_false")

    record = apply(results, connection=window.connection, filtered=True)
    assert None in window.skyline.document.peaks.values()
    assert (
        "The filter removed 0 of the targets' 30 peaks." in record["notes"]
    )  # standards hold them
    apply(results, connection=window.connection, undo=True)
    assert_restored(before, window.skyline.document)


@pytest.mark.usefixtures("in_parts")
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
        (TABLE.assign(PrecursorCharge=5), "My study.sky", "rows of the results name"),
    ],
    ids=["name", "run", "protein", "charge"],
)
@pytest.mark.usefixtures("in_parts")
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


@pytest.mark.usefixtures("in_parts")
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
    assert "said: Failed while reading annotations. '1' is not a flag" in refusal(results)
    assert window.commands[-1][0].endswith("quantitative.csv")


def test_an_exception_on_the_legacy_pipe_stops_the_import(results, start_skyline):
    window, flags = start_skyline(has_json=False), results / "skyline/quantitative.csv"
    flags.write_text(flags.read_text().replace("True", "1"))
    text = refusal(results, connection=window.connection)
    assert (
        "quantitative.csv: refused ImportProperties: '1' is not a flag. The document is un" in text
    )
    assert len(window.imports) == 1


def test_skylines_warnings_are_shown_but_for_those_about_our_definitions(results, start_skyline):
    start_skyline().skyline.output += ["[2026/01/02 12:00:00]\t12\t34\tWarning: Low on disk."]
    warnings = [note for note in apply(results)["notes"] if "warned" in note]
    assert warnings == ["Skyline warned: Low on disk."]


def test_a_stable_skyline_takes_all_but_the_annotations_that_it_lacks(results, start_skyline):
    window = start_skyline(has_json=False)
    before = copy.deepcopy(window.skyline.document)
    record = apply(results, connection=window.connection)
    assert_imported(TABLE, Results(results), window.skyline.document)
    assert window.skyline.document.quantitative != before.quantitative
    assert any("tick SkyDIA_Usable, SkyDIA_UsableReason under" in n for n in record["notes"])
    assert not window.skyline.document.annotations and not window.skyline.reports

    window.skyline.document.define("SkyDIA_UsableReason", "precursor_result", "text")
    apply(results, connection=window.connection)
    assert len(window.skyline.document.annotations) == len(before.peaks)
    apply(results, connection=window.connection, undo=True)
    assert_restored(before, window.skyline.document)


@pytest.mark.usefixtures("in_parts")
def test_a_large_study_goes_over_the_legacy_pipe_in_parts(results, start_skyline, monkeypatch):
    monkeypatch.setattr(documents, "PART_ROWS", 12)
    window = start_skyline(has_json=False)
    for name, kind in DEFINITIONS.items():
        window.skyline.document.define(name, *kind)
    before = copy.deepcopy(window.skyline.document)
    assert apply(results, connection=window.connection)["verified"]["scores.csv"] == 42
    assert_imported(TABLE, Results(results), window.skyline.document)
    tables = [text for text in (*window.imports, *window.exports) if "PrecursorMz" not in text]
    assert max(text.count("\n") for text in tables) == 1 + 12
    apply(results, connection=window.connection, undo=True)
    assert_restored(before, window.skyline.document)


def test_a_part_never_ends_inside_a_quoted_cell(tmp_path, monkeypatch):
    monkeypatch.setattr(documents, "PART_ROWS", 2)
    (tmp_path / "t").write_bytes(b'h\na\n"b\n""c"""\nd\n')
    assert list(documents._parts(tmp_path / "t")) == ['h\na\n"b\n""c"""\n', "h\nd\n"]


def test_a_skyline_too_old_for_boundaries_is_left_untouched(results, start_skyline):
    window = start_skyline(has_json=False, version="22.2")
    assert "is version 22.2" in refusal(results, connection=window.connection)
    assert not window.imports


@pytest.mark.parametrize("is_saved", [False, True])
def test_a_document_that_defines_an_annotation_twice_gets_the_remedy(
    is_saved, results, start_skyline
):
    window = start_skyline()
    for _ in range(2):
        window.skyline.document.define("SkyDIA_Reason", "transition", "text")
    if is_saved:
        Files()[window.path] = window.skyline.document
    assert "Document Settings, choose OK" in refusal(results)
    assert len(window.imports) == (not is_saved)


def test_an_annotation_with_the_wrong_target_is_not_defined_again(results, start_skyline):
    window = start_skyline()
    window.skyline.document.define("SkyDIA_Suitable", "precursor", "true_false")
    Files()[window.path] = window.skyline.document
    assert list(apply(results)["skipped"].values()) == [1]
    assert not window.skyline.document.defined_twice


def test_the_zip_defines_every_annotation():
    from xml.etree import ElementTree

    path = Path(__file__).parents[2] / "tool-inf/annotations.sky"
    found = ElementTree.parse(path).iterfind("settings_summary/data_settings/annotation")
    assert {one.get("name"): (one.get("targets"), one.get("type")) for one in found} == DEFINITIONS
    assert saved_definitions(path) == (dict.fromkeys(DEFINITIONS, 1), set())


def test_what_release_0_1_0_applied_is_undone(results, start_skyline):
    """It kept the analysis's undo files in applied/ itself."""
    window = start_skyline()
    before = copy.deepcopy(window.skyline.document)
    apply(results)
    shutil.rmtree(applied := results / "skyline/applied")
    shutil.move(results / "skyline/undo", applied / "undo")
    shutil.copy(results / "skyline/apply.json", applied)
    apply(results, undo=True)
    assert_restored(before, window.skyline.document)


@pytest.mark.usefixtures("in_parts")
def test_a_peak_set_by_hand_after_the_analysis_stays(results, start_skyline):
    window = start_skyline()
    document, locator = window.skyline.document, TABLE.PrecursorResultLocator[0]
    document.peaks[locator], document.user_set[locator] = (1.0, 1.5), "TRUE"
    assert list(apply(results)["skipped"].values()) == [1]
    scored = {key for key, _ in window.skyline.document.annotations if key in document.peaks}
    assert {key.replace("heavy", "light") for key in document.peaks.keys() - scored} == {locator}
    apply(results, undo=True)
    assert window.skyline.document.peaks[locator] == (1.0, 1.5)


@both_pipes
@pytest.mark.parametrize("name", ["(+)-catechin", ""])
@pytest.mark.usefixtures("in_parts")
def test_samples_molecules_and_moved_files_are_verified(name, has_json, start_skyline, tmp_path):
    table = cut_short(targets=4, wrong_picks=0.5)
    is_sample = table.ReplicateName != "run03"
    table.loc[is_sample, "FileName"] = "plate.wiff"
    table.loc[is_sample, "FilePath"] = "D:\\plate.wiff|" + table.ReplicateName + "|0"
    table["SampleName"] = table.ReplicateName
    is_molecule = table.PeptideModifiedSequence == table.PeptideModifiedSequence[0]
    table["MoleculeName"] = is_molecule.map({True: name, False: ""})
    table["Peptide"] = table.PeptideModifiedSequence.mask(is_molecule, name or "C15H14O6")
    table["PrecursorAdduct"] = "[M+H]"
    table.loc[is_molecule, ["PeptideModifiedSequence", "ModifiedSequence"]] = ""
    results = curate(table, tmp_path)
    moved = table.assign(FilePath=table.FilePath.str.replace("D:", "E:"))
    window = start_skyline(moved, "study.sky", has_json=has_json)
    before = copy.deepcopy(window.skyline.document)
    verified = apply(results.folder, connection=window.connection)["verified"]
    apply(results.folder, connection=window.connection, undo=True)
    assert_restored(before, window.skyline.document)
    assert sorted(rows for name, rows in verified.items() if name.endswith("tsv")) == [1, 2, 3, 6]


def test_an_older_skyline_has_the_path_in_another_column(results, start_skyline):
    window = start_skyline(has_json=False)
    window.skyline.document.lacks = ("FilePath",)
    apply(results, connection=window.connection)
    assert_imported(TABLE, Results(results), window.skyline.document)
    window.skyline.document.lacks = ("MinStartTime",)
    assert "no report column Results!*.Value.MinSt" in refusal(
        results, connection=window.connection
    )


def test_results_that_skyline_cannot_annotate_get_the_rest(results, start_skyline, tmp_path):
    window = start_skyline()
    window.skyline.document.steps = -1, 0, 1
    ((why, count),) = apply(results)["skipped"].items()
    assert "optimization steps" in why and count == 42
    assert_imported(TABLE, Results(results), window.skyline.document)

    locators = TABLE.PrecursorResultLocator.str.replace(
        r"(run0[12])$", r"R?filename=\1", regex=True
    )
    table = TABLE.assign(PrecursorResultLocator=locators)
    own, window = curate(table, tmp_path / "own"), start_skyline(table, "study.sky")
    assert [n for why, n in own.record["skipped"].items() if "several files" in why] == [28]
    assert apply(own.folder, connection=window.connection)["verified"]["scores.csv"] == 14
    assert_imported(table, own, window.skyline.document)


@pytest.mark.usefixtures("in_parts")
def test_a_row_reaches_every_copy_of_its_peptide_in_any_notation(start_skyline, tmp_path):
    table = report(targets=6, wrong_picks=0.5)
    names = ["PeptideModifiedSequence", "ModifiedSequence"]
    table[names] = "C[+57]" + table[names]
    copies = table.replace({"^Protein": "Other", ":/Protein": ":/Other"}, regex=True)
    results = curate(table := pd.concat([table, copies], ignore_index=True), tmp_path)
    for path in results.folder.glob("skyline/*.tsv"):
        path.write_text(path.read_text().replace("C[+57]", "C(UniMod:4)"))
    window, take = start_skyline(table, "study.sky"), Document.import_boundaries
    with pytest.MonkeyPatch.context() as patch:  # Skyline's modification matcher
        respell = lambda text: text.replace("C(UniMod:4)", "C[+57]")  # noqa: E731
        patch.setattr(Document, "import_boundaries", lambda one, text: take(one, respell(text)))
        before = copy.deepcopy(window.skyline.document)
        apply(results.folder)
        assert_imported(table, results, window.skyline.document)
        assert window.skyline.document.peaks != before.peaks
        apply(results.folder, undo=True)
    assert_restored(before, window.skyline.document)


def test_a_blank_line_in_an_edited_file_is_no_row(results, start_skyline):
    start_skyline()
    path = results / "skyline/scores.csv"
    path.write_text(path.read_text() + "\n")
    assert apply(results)["verified"]["scores.csv"] == 42


def test_a_full_disk_is_named_before_anything_changes(results, start_skyline, monkeypatch):
    def write(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    window = start_skyline()
    monkeypatch.setattr(text_rows.Spill, "add", write)
    assert "is full. Free some space" in refusal(results)
    assert not window.imports


def test_a_sequence_is_found_in_another_notation():
    known = ["AC[+57]K", "ACK", "AK[+42.01]R", "AK[+42.05]R", "AK[+226.1]K"]
    given = ["AC(UniMod:4)K", "ACK", "AK[+42.01]R", "AK[Biotin (K)]K", "AC[+57]R"]
    found = respelled(pa.array(given), pa.array(known)).to_pylist()
    assert found == [*known[:3], known[4], "AC[+57]R"]


def test_without_a_pipe_the_menu_steps_are_given(results, start_skyline):
    text = refusal(results, filtered=True)
    assert f"1. File > Import > Annotations: {results / 'skyline/quantitative.csv'}" in text
    assert f"Peak Boundaries: {results / 'skyline/boundaries_filtered.tsv'}" in text
    assert text.index("not ticked") < text.index("SkyDIA_Suitable") < text.index("scores.csv")
    assert str(results / "skyline/undo/boundaries.tsv") in refusal(results, undo=True)


@pytest.mark.usefixtures("in_parts")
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
    said = "code 2 and said: Failed while reading annotations. '1' is not a flag. This document"
    assert said in refusal(results, document=path, skyline_cmd=skyline_cmd)
    assert list(tmp_path.glob("*.sky")) == [path]
    assert "cannot be started" in refusal(results, document=path, skyline_cmd=tmp_path / "none")


def test_an_older_skylinecmd_that_cannot_define_annotations_takes_the_rest(results, tmp_path):
    Files()[path := tmp_path / "My study.sky"] = before = Document.from_report(TABLE)
    options = {"skyline_cmd": write_skyline_cmd(tmp_path, "s.skyline_cmd(can_define=False)")}
    curated = apply(results, document=path, **options)["document"]
    assert_imported(TABLE, Results(results), Files()[Path(curated)])
    restored = apply(results, document=curated, undo=True, **options)["document"]
    assert_restored(before, Files()[Path(restored)])


@pytest.mark.skipif(os.name == "nt", reason="a script stands in for the .exe")
def test_the_newest_skylinecmd_that_starts_is_found(tmp_path, monkeypatch):
    for name in ("PATH", "PROGRAMFILES", "LOCALAPPDATA"):
        monkeypatch.setenv(name, str(tmp_path))
    assert console.find_skyline_cmd() is None
    for age, kind in enumerate(["alone", "failing", "whole", "older"]):
        (folder := tmp_path / f"Apps/2.0/X/Y/{kind}").mkdir(parents=True)
        script = write_skyline_cmd(folder, f"sys.exit({int(kind == 'failing')})")
        os.utime(script.rename(folder / "SkylineCmd.exe"), (0, 1e9 - age))
        if kind != "alone":
            (folder / "Skyline.exe").touch()
    assert console.find_skyline_cmd().parent.name == "whole"


@both_pipes
def test_a_library_is_added_once_as_a_copy_beside_the_document(has_json, start_skyline, tmp_path):
    (results := tmp_path / "made/skyline").mkdir(parents=True)
    (results.parent / "run.json").write_text('{"command": "library"}')
    assert "--fasta" in refusal(results.parent)
    (results / "library.blib").write_text("spectra")
    assert "Peptide Settings > Library" in refusal(results.parent)
    window = start_skyline(has_json=has_json)
    for content in ("spectra", "more spectra"):
        (results / "library.blib").write_text(content)
        apply(results.parent, connection=window.connection)
    if has_json:
        assert "probably has it already" in refusal(results.parent)
    else:
        apply(results.parent, connection=window.connection)
    libraries = window.skyline.document.libraries
    assert list(libraries) == ["My study_skydia", "My study_skydia2"]
    assert Path(libraries["My study_skydia"]).read_text() == "spectra"


def test_each_of_two_reports_is_applied_from_its_own_folder(start_skyline, tmp_path):
    tables = {"a": report(targets=2), "b": cut_short(targets=3, absent=0)}
    paths = [save(table, tmp_path / f"{name}.csv") for name, table in tables.items()]
    folder = curate(paths, tmp_path).folder
    start_skyline(tables["b"], "b.sky")
    assert str(folder / "skyline/2_b") in refusal(folder)
    assert apply(folder / "skyline/2_b")["verified"]["boundaries.tsv"] == 3 * 3


def test_a_damaged_step_is_named_and_can_be_deleted(results, start_skyline):
    start_skyline()
    apply(results)
    (results / "skyline/applied/1/undo/scores.csv").unlink()
    assert f"Delete {results / 'skyline/applied/1'};" in refusal(results, undo=True)
    shutil.rmtree(results / "skyline/applied/1")
    assert apply(results, undo=True)["verified"]["scores.csv"] == 42


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("apply.json", '{"format_version": 2}', "Upgrade SkyDIA"),
        ("apply.json", '{"format_version": 1, "runs": 3}', "is damaged"),
        ("apply.json", None, "Give the result folder of an analysis"),
        ("scores.csv", None, "scores.csv: cannot be read"),
        ("scores.csv", "", "scores.csv, row 1: has no header. Run the analysis again"),
        ("scores.csv", "ElementLocator,a\nx,1\ny\n", "scores.csv, row 3: has 1 cells, not 2"),
        ("boundaries.tsv", "FileName;MinStartTime\n", "has no column MaxEndTime"),
    ],
)
def test_a_damaged_folder_is_refused(name, content, cause, results, start_skyline):
    window, path = start_skyline(), results / "skyline" / name
    path.unlink() if content is None else path.write_text(content)
    assert cause in refusal(results)
    assert not window.commands
