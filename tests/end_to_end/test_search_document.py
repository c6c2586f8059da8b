"""`skydia search --document`, and its results in the stand-in for Skyline."""

import copy
import shutil
from types import SimpleNamespace
from xml.etree.ElementTree import Element

import numpy as np
import pandas as pd
import pytest
from documents import add
from imported import assert_restored
from library_stand_in import SkylineLibrary
from searches import (
    HEAVY_HEIGHT,
    KEY,
    Written,
    located,
    name_of,
    save_targets,
    small,
    tables,
    targets_of,
    with_standards,
    write_run,
)
from skyline_stand_in import Document, run_batch

import skyline_tool
from skyline_tool import InputError
from skyline_tool.skyline.menu import launch_of

slow = pytest.mark.slow
FEW = {"per_minute": 22.0, "absent_per_minute": 4.0}


@pytest.fixture(scope="module")
def untidy(tmp_path_factory):
    """Light and heavy. The document lacks run 3, and has one of each oddity."""
    folder, study = tmp_path_factory.mktemp("untidy"), small(**FEW)
    written, table = Written.of(with_standards(study), folder), targets_of(study, heavy=True)
    by_hand, shared, outside, late = (name_of(one) for one in study.planted[3:40:10])
    table, peptide = table[table.FileName != "run3.raw"], "PeptideModifiedSequence"
    is_by_hand = (table[peptide] == by_hand) & (table.FileName == "run2.raw")
    table = table.assign(
        UserSetTotal=table.UserSetTotal.mask(is_by_hand, "TRUE"),
        PrecursorMz=table.PrecursorMz + 300 * (table[peptide] == outside),
    )
    twin = table[table[peptide] == shared].assign(ProteinName="Twin")
    names = dict.fromkeys((peptide, "ModifiedSequence"), "EDITPEPK")
    decoy = twin.query("IsotopeLabelType == 'light'").assign(ProteinName="Decoys", IsDecoy=True)
    table = table[(table[peptide] != late) | (table.FileName == "run1.raw")]
    table = located(pd.concat([table, twin, decoy.assign(**names)], ignore_index=True))
    document = save_targets(table, folder / "study.sky")
    results = written.search(folder, document=document)
    return SimpleNamespace(**locals())


def test_both_labels_are_found_in_whichever_window(untidy):
    untidy.written.assert_found(untidy.results)
    heavy = untidy.written.beside_truth(untidy.results).query("IsotopeLabelType == 'heavy'")
    light_mz = heavy.PeptideModifiedSequence.map({name_of(p): p.mz for p in untidy.study.planted})
    apart = heavy[(light_mz < 569.5) & heavy.PrecursorMz.between(570.5, 600)]
    assert len(apart) >= 3 and (apart.Detected & apart.is_right).mean() > 0.8


def test_the_ratios_to_the_standards_are_the_planted_ones(untidy):
    peaks = untidy.written.beside_truth(untidy.results).query("Usable and amount > 0")
    both = peaks.pivot(index=[*KEY, "run", "amount"], columns="IsotopeLabelType", values="Area")
    both = both.dropna().reset_index()
    widths_s = both.PeptideModifiedSequence.map(
        {name_of(p): p.fwhm_s for p in untidy.study.planted}
    )
    errors = abs(np.log2(both.light / both.heavy * HEAVY_HEIGHT * widths_s / both.amount))
    assert len(errors) > 100 and errors.median() < 0.1


def test_what_is_not_searched_is_counted(untidy):
    results, left = untidy.results, "analytes left as they were: "
    assert results.record["skipped"][left + "they are decoys, and the search makes its own"] == 1
    assert results.record["skipped"][left + "no chromatogram"] == 1
    assert results.says("no result for their precursor and run: 2.") and results.says(
        "like run3.mzXML"
    )
    assert set(results.peaks.ReplicateName) == {"Sample 1", "Sample 2", "run3"}


def assert_searched(untidy, before, after):
    """The stand-in refuses a row for any decoy, run or result that it lacks."""
    apexes_s = {name_of(one): one.apexes_s for one in untidy.study.planted}
    rows = untidy.table.drop_duplicates("PrecursorResultLocator")
    is_left = rows.PeptideModifiedSequence == untidy.outside
    is_left |= rows.IsDecoy | (rows.UserSetTotal == "TRUE")
    for locator in rows.PrecursorResultLocator[is_left]:
        assert after.peaks[locator] == before.peaks[locator] and locator not in after.q_values
    is_right = {}
    for row in rows[~is_left & rows.PeptideModifiedSequence.isin(apexes_s)].itertuples():
        start, end = after.peaks[locator := row.PrecursorResultLocator]
        apex_min = apexes_s[row.PeptideModifiedSequence][int(row.FileName[3]) - 1] / 60
        is_right[locator] = start < apex_min < end and after.q_values.get(locator, 1) <= 0.05
    assert np.mean([*is_right.values()]) > 0.85
    assert [own for locator, own in is_right.items() if "/Twin/" in locator] == [True] * 4


def test_the_results_arrive_in_the_document_and_can_be_undone(untidy, open_window, tmp_path):
    results, window = (
        shutil.copytree(untidy.results.folder, tmp_path / "r"),
        open_window(untidy.table),
    )
    before = copy.deepcopy(window.skyline.document)
    skyline_tool.apply(results)
    assert_searched(untidy, before, window.skyline.document)
    skyline_tool.apply(results, undo=True)
    assert_restored(before, window.skyline.document)
    assert not window.skyline.document.q_values


def test_the_batch_files_import_and_filter(untidy):
    before, folder = Document.from_report(untidy.table), untidy.results.folder / "skyline"
    assert_searched(untidy, before, run_batch(folder / "import.txt", {untidy.document: before}))
    filtered = run_batch(folder / "import_filtered.txt", {untidy.document: before})
    absent = untidy.table.PeptideModifiedSequence.isin(map(name_of, untidy.study.absent))
    peaks = [filtered.peaks[one] for one in untidy.table.PrecursorResultLocator[absent]]
    assert peaks.count(None) > 0.7 * len(peaks)


def test_the_library_has_both_labels_and_the_run_that_the_document_lacks(untidy):
    library = SkylineLibrary(untidy.results.folder / "skyline/library.blib")
    heavy = set(untidy.table.query("IsotopeLabelType == 'heavy'").ModifiedSequence)
    assert len(heavy & {one["peptideModSeq"] for one in library.spectra}) > 30
    peaks = [(library.peak("run3.raw", name_of(p)), p.apexes_s[2]) for p in untidy.study.planted]
    is_right = [isinstance(peak, tuple) and peak[0] < s / 60 < peak[1] for peak, s in peaks]
    assert np.mean(is_right) > 0.8


def as_molecules(root, count=None):
    for one in list(root.iter("peptide"))[:count]:
        one.tag, one.attrib = "molecule", {"custom_ion_name": f"m {one.get('modified_sequence')}"}
        for precursor in one:
            del precursor.attrib["modified_sequence"]


def with_filter(root):
    add(root.find(".//precursor"), "spectrum_filter").append(Element("filter", column="MsLevel"))


@slow
def test_a_document_with_nothing_to_search_for_is_refused(untidy, tmp_path):
    def refusal(table, **how):
        document = save_targets(table, tmp_path / "a.sky", **how)
        with pytest.raises(InputError, match=r"a\.sky") as caught:
            untidy.written.search(tmp_path, untidy.written.runs[:1], document=document)
        return str(caught.value)

    table = untidy.twin
    assert "has no targets" in refusal(table[:0])
    assert "small molecules" in refusal(table, edit=as_molecules)
    assert "they are decoys" in refusal(table.assign(IsDecoy=True))
    assert "no b or y ions" in refusal(table.assign(FragmentIon="precursor"))
    assert "spectrum filter" in refusal(table, edit=with_filter)
    assert "isolation windows" in refusal(table.assign(PrecursorMz=table.PrecursorMz + 300))


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    return Written.of(small(**FEW), tmp_path_factory.mktemp("runs"))


@pytest.fixture
def table(written):
    return targets_of(written.study)


@slow
def test_workers_and_the_order_of_the_runs_change_nothing(untidy, tmp_path):
    runs = untidy.written.runs[::-1]
    other = untidy.written.search(tmp_path, runs, document=untidy.document, workers=2)
    assert tables(other) == tables(untidy.results)


@slow
def test_the_page_opens(untidy, visit):
    assert visit(untidy.results.folder)("figure")


@slow
@pytest.mark.parametrize("has_results", [False, True], ids=["no results", "runs named otherwise"])
def test_a_document_without_these_runs_gets_a_library(
    written, table, has_results, open_window, tmp_path
):
    table = table.replace(r"run(\d)", r"other\1", regex=True)
    document = save_targets(table, tmp_path / "study.sky", has_results)
    results, window = written.search(tmp_path, document=document), open_window(table)
    written.assert_found(results)
    assert results.says("which has other1.raw") == has_results
    assert [path.name for path in (results.folder / "skyline").iterdir()] == ["library.blib"]
    skyline_tool.apply(results.folder)
    assert len(window.skyline.document.libraries) == 1


@slow
def test_undo_outlives_a_search_that_leaves_only_a_library(written, table, open_window, tmp_path):
    document, window = save_targets(table, tmp_path / "study.sky"), open_window(table)
    before, out = copy.deepcopy(window.skyline.document), tmp_path / "study_skydia"
    skyline_tool.search(written.runs[:2], out, document=document)
    skyline_tool.apply(out)
    assert window.skyline.document.peaks != before.peaks
    skyline_tool.search(shutil.copy(written.runs[0], tmp_path / "x.mzXML"), out, document=document)
    assert launch_of(document, "apply", ["--undo"]).arguments[1] == str(out)
    skyline_tool.apply(out, undo=True)
    assert_restored(before, window.skyline.document)


@slow
def test_molecules_and_missing_intensities_do_not_stop_the_peptides(written, table, tmp_path):
    table = table.assign(LibraryIntensity=np.nan)
    document = save_targets(table, tmp_path / "a.sky", edit=lambda root: as_molecules(root, 2))
    results = written.search(tmp_path, document=document)
    written.assert_found(results, share=0.85)
    assert results.says("no library intensities")
    skipped = results.record["skipped"]
    assert skipped["analytes left as they were: small molecules have no decoys"] == 2


@slow
def test_runs_are_told_by_their_folder_and_without_their_endings(written, table, tmp_path):
    recorded = ["D:\\a\\run.raw", "D:\\B\\Run.raw?centroid_ms2=true", "D:\\c\\third.mzML.gz"]
    table["FilePath"] = table.FileName.map({f"run{n}.raw": p for n, p in enumerate(recorded, 1)})
    names = enumerate(("a/run.mzXML", "b/run.mzXML", "third.mzXML"))
    runs = [write_run(written.study.scans(n), tmp_path / name) for n, name in names]
    document = save_targets(table, tmp_path / "a.sky")
    results = written.search(tmp_path, runs[::-1], document=document)
    assert results.record["search"]["runs_in_document"] == 3
    peaks = results.peaks.query("not IsDecoy").set_index("PeptideModifiedSequence")
    for run in range(3):
        apexes_s = pd.Series({name_of(one): one.apexes_s[run] for one in written.study.planted})
        own = (
            peaks[peaks.ReplicateName == f"Sample {run + 1}"].RetentionTime.groupby(level=0).mean()
        )
        assert abs(60 * own - apexes_s).median() < 0.8


@slow
def test_a_replicate_that_is_not_searched_keeps_its_peaks(written, table, tmp_path):
    document, before = save_targets(table, tmp_path / "a.sky"), Document.from_report(table)
    results = written.search(tmp_path, written.runs[:2], document=document)
    assert results.says("keep their peaks: Sample 3")
    after = run_batch(results.folder / "skyline/import.txt", {document: before})
    changed = {key[-1] for key, peak in after.peaks.items() if peak != before.peaks[key]}
    assert "2" in changed and "3" not in changed
