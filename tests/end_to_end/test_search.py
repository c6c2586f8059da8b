"""`skydia search` for a library or a FASTA file, against what was planted."""

import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from interruptions import ctrl_c_at, finished
from library_stand_in import NO_PEAK, SkylineLibrary
from reviews import Analyst
from searches import Written, log2_errors, name_of, small, tables, write_run, write_settings
from studies import Results, report

import skyline_tool
from dia_plugins.data.scans import Window
from dia_plugins.simulation.dia_library import simulate_library
from skyline_tool import InputError
from skyline_tool.cli import app
from skyline_tool.exports.simulated import write_library_tsv
from skyline_tool.store import study as reading
from skyline_tool.web.report.summary import findings

slow = pytest.mark.slow


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    return Written.of(small(), tmp_path_factory.mktemp("runs"))


@pytest.fixture(scope="module")
def found(written):
    return written.search(written.folder)


def test_the_planted_peaks_are_found_and_the_absent_are_not(written, found):
    written.assert_found(found)
    peaks = written.beside_truth(found)
    assert 60 * abs(peaks.RetentionTime - peaks.apex_min)[peaks.Detected].median() < 1
    assert peaks.Detected[peaks.amount.isna()].mean() < 0.25
    listed = len(written.study.planted) + len(written.study.absent)
    assert f"Searched for {listed} precursors." in " ".join(findings(found.record))
    assert (found.folder / "report.html").is_file()


def test_the_quantities_follow_the_planted_amounts(written, found):
    errors = log2_errors(written.beside_truth(found))
    assert errors.median() < 0.03 and errors.quantile(0.9) < 0.15


def test_skyline_would_take_each_runs_own_peak_from_the_library(written, found):
    library, is_right = SkylineLibrary(found.folder / "skyline/library.blib"), []
    for one in written.study.planted:
        for run, apex_s in enumerate(one.apexes_s):
            peak = library.peak(f"D:\\data\\run{run + 1}.raw", name_of(one))
            is_peak = isinstance(peak, tuple)
            is_right.append(is_peak and peak[0] < apex_s / 60 < peak[1] and 0 < peak[2] <= 0.05)
    assert np.mean(is_right) > 0.9
    listed = {name_of(one) for one in (*written.study.planted, *written.study.absent)}
    assert {spectrum["peptideModSeq"] for spectrum in library.spectra} <= listed


def test_the_library_has_the_boundaries_that_were_decided_in_review(found, tmp_path):
    analyst = Analyst(shutil.copytree(found.folder, tmp_path / "out"))
    good = found.peaks.query("not IsDecoy and Suitable").groupby("PeptideModifiedSequence").Detected
    name = good.sum().idxmax()
    _, end = analyst.look(name)["precursor"]["runs"]["bounds"][0]
    drawn = analyst.do(name, "draw", bounds_min=(end, end + 0.1))["precursor"]["runs"]["bounds"][0]
    analyst.do(name, "exclude", run=1)
    analyst.update()
    library = SkylineLibrary(analyst.folder / "skyline/library.blib")
    assert library.peak("run1.raw", name)[:2] == pytest.approx(drawn)
    assert library.peak("run2.raw", name) == NO_PEAK


def test_apply_adds_the_library_and_nothing_else(found, open_window, tmp_path):
    assert [path.name for path in (found.folder / "skyline").iterdir()] == ["library.blib"]
    window = open_window(report(targets=1))
    skyline_tool.apply(found.folder)
    (added,) = window.skyline.document.libraries.values()
    assert (tmp_path / added).read_bytes() == (found.folder / "skyline/library.blib").read_bytes()
    with pytest.raises(InputError, match="a library can only be added"):
        skyline_tool.apply(found.folder, undo=True)


def test_an_interrupted_search_resumes_in_any_order_of_runs(written, found, tmp_path):
    def until(progress):
        with ctrl_c_at(progress):
            written.search(tmp_path, written.runs[::-1], progress=True)
        return finished(tmp_path, "peaks.bin", "measured-*", "described-*", "*.traces")

    first = until("Extracting.*40%")
    assert not (tmp_path / "out/tables").exists()
    # Each of three runs; both searches of its two windows; and half of those windows' traces
    assert len(first) == 3 + 2 * 6 + 3 and first.items() < until("Extracting.*100%").items()
    resumed = written.search(tmp_path, written.runs[::-1])
    assert tables(resumed) == tables(found) and resumed.record["skipped"] == found.record["skipped"]


def test_what_cannot_be_searched_is_refused_with_a_remedy(written, tmp_path):
    def refusal(runs=written.runs[:1], **options):
        with pytest.raises(InputError) as caught:
            skyline_tool.search(runs, tmp_path / "out", **options)
        assert not (tmp_path / "out").exists()
        return str(caught.value)

    assert "nothing to search for. Give one of" in refusal()
    assert "searched by itself" in refusal(library=written.library, document=tmp_path / "a.sky")
    assert "gone.tsv" in refusal(library=tmp_path / "gone.tsv")
    assert "gone.fasta" in refusal(fasta=tmp_path / "gone.fasta")
    assert "gone.sky" in refusal(document=tmp_path / "gone.sky")
    (short := tmp_path / "short.fasta").write_text(">a\nMKAAKR\n")
    assert "short.fasta: gives no peptide" in refusal(fasta=short)
    elsewhere = small(runs=1, windows=(Window(700.0, 710.0),))
    far = write_library_tsv(simulate_library(elsewhere), tmp_path / "far.tsv")
    assert "far.tsv: has no precursor in the runs' isolation windows" in refusal(library=far)
    runs = [written.runs[0], write_run(elsewhere.scans(0), tmp_path / "x.mzXML")]
    assert "x.mzXML: has 1 isolation windows" in refusal(runs, library=written.library)
    settings = write_settings(tmp_path, '[curation]\nsteps = ["suitability"]')
    assert "needs the step boundaries" in refusal(library=written.library, settings=settings)


def test_quantify_is_refused_before_the_library_is_built(written, tmp_path):
    with pytest.raises(InputError, match="Give --fasta too"):
        skyline_tool.library(written.runs, tmp_path / "out", quantify=True)
    how = {"fasta": written.fasta, "settings": write_settings(tmp_path, "[search]\nfragments = 1")}
    with pytest.raises(InputError, match="fragments"):
        skyline_tool.library(written.runs, tmp_path / "out", quantify=True, **how)
    assert not (tmp_path / "out").exists()


@slow
def test_a_new_library_is_quantified_from_the_runs_as_they_were_read(written, tmp_path, capsys):
    out, settings = tmp_path / "out", write_settings(tmp_path, "[library]\nfdr = 0.05")
    words = [*written.runs, "--fasta", written.fasta, "--settings", settings, "--out", out]
    app(["library", *map(str, words), "--workers", "1", "--quantify"], standalone_mode=False)
    results = Results(out / "quantified")
    assert f"Results: {results.folder}" in capsys.readouterr().out
    written.assert_found(results, share=0.8)
    assert log2_errors(written.beside_truth(results)).median() < 0.05
    assert results.says("made from these very runs") and not (out / "unfinished_library").exists()
    skyline_tool.library(written.runs[:1], out)
    assert Results(out).says("quantified is of an earlier library")


@slow
def test_the_search_of_a_new_library_resumes_unless_the_library_changes(written, tmp_path):
    def quantify(fdr):
        settings = write_settings(tmp_path, f"[library]\nfdr = {fdr}")
        how = {"fasta": written.fasta, "settings": settings, "quantify": True, "progress": True}
        skyline_tool.library(written.runs, tmp_path / "out", **how)

    def searched(fdr):
        with ctrl_c_at("Writing"):  # which only the search does
            quantify(fdr)
        return finished(tmp_path / "out/quantified", "described-*")

    other, first, again = map(searched, (0.04, 0.05, 0.05))
    assert len(first) == 6 and first == again and not first.items() & other.items()
    quantify(0.05)
    written.assert_found(Results(tmp_path / "out/quantified"), share=0.8)


def test_a_library_may_fill_only_some_windows(written, tmp_path):
    table = pd.read_csv(written.library, sep="\t")
    low_mz, high_mz = written.study.design.windows[1]
    table[table.PrecursorMz.between(low_mz + 2, high_mz - 2)].to_csv(tmp_path / "one.tsv", sep="\t")
    record = skyline_tool.search(written.runs, tmp_path / "out", library=tmp_path / "one.tsv")
    assert record["counts"]["target_peaks_usable"] > 20


@slow
def test_parts_and_workers_change_nothing(written, found, tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "MIN_PART_TRACES", 1500)
    assert tables(written.search(tmp_path, workers=2)) == tables(found)


@slow
def test_the_page_opens(found, visit):
    assert visit(found.folder)("figure")


@slow
@pytest.mark.parametrize(
    ("design", "note"),
    [
        ({"runs": 1}, "There is one run"),
        ({"ms1_scans": False}, "no MS1 scans"),
        ({"ms1_error_ppm": 60.0}, "MS1 masses are off by up to"),
        (
            {"windows": tuple(Window(550.0 + n, 582.0 + n) for n in (0, 16, 32))}
            | {"turns": 2, "cycle_s": 1.0, "per_minute": 25.0},
            "demultiplexed into 4",
        ),
    ],
    ids=["single run", "no MS1", "MS1 far off", "staggered"],
)
def test_other_kinds_of_study_give_their_peaks(tmp_path, design, note):
    written = Written.of(small(**design), tmp_path)
    results = written.search(tmp_path)
    written.assert_found(results)
    assert results.says(note)


@slow
def test_all_ions_runs_give_their_peaks(tmp_path):
    def all_ions(study, run):
        return [s._replace(window=s.window and Window(*s.mz[[0, -1]])) for s in study.scans(run)]

    written = Written.of(small(windows=(Window(550.0, 600.0),)), tmp_path, all_ions)
    results = written.search(tmp_path)
    written.assert_found(results)
    assert results.says("all ions")


@slow
def test_a_run_that_is_far_later_and_one_without_ms1_give_their_own_peaks(tmp_path):
    def scans(study, run):
        return [one for one in study.scans(run) if one.window or run]

    late = [one._replace(apexes_s=one.apexes_s + np.array([0, 40, 0])) for one in small().planted]
    study = replace(small(), design=replace(small().design, gradient_s=130.0), planted=late)
    written = Written.of(study, tmp_path, scans)
    written.assert_found(written.search(tmp_path))


@slow
def test_a_run_that_is_cut_short_is_named(written, tmp_path):
    cut = write_run([s for s in written.study.scans(1) if s.time_s < 45], tmp_path / "run2.mzXML")
    results = written.search(tmp_path, [written.runs[0], cut, written.runs[2]])
    assert results.says("these are shorter: run2 (0.0 to 0.7 min)")
    peaks = written.beside_truth(results).dropna(subset="amount")
    whole = peaks.query("run != 'run2' or apex_min < 0.6")
    assert (whole.Detected & whole.is_right).mean() > 0.9
    assert not peaks.query("run == 'run2' and apex_min > 0.75").Usable.any()


@pytest.fixture
def blanks(written, tmp_path):
    empty = replace(written.study, planted=[])
    return [write_run(empty.scans(n), tmp_path / f"water{n}.mzXML") for n in range(2)]


@slow
def test_a_blank_among_good_runs_has_no_peaks(written, blanks, tmp_path):
    results = written.search(tmp_path, [*written.runs, blanks[0]])
    written.assert_found(results)
    assert written.beside_truth(results).query("run == 'water0'").Detected.sum() <= 2
    assert results.says("of water0 could not be measured")
    library = SkylineLibrary(results.folder / "skyline/library.blib")
    peaks = [library.peak("water0.raw", one["peptideModSeq"]) for one in library.spectra]
    assert peaks.count(NO_PEAK) >= len(peaks) - 2


@slow
@pytest.mark.parametrize("kind", ["library", "fasta"])
@pytest.mark.parametrize("is_blank", [True, False], ids=["blanks", "other peptides"])
def test_nothing_is_found_where_nothing_is(written, blanks, tmp_path, kind, is_blank):
    other = Written.of(small(seed=9, runs=1), tmp_path / "other")
    runs = blanks if is_blank else written.runs[:2]
    results = written.search(tmp_path, runs, **{kind: getattr(other, kind)})
    assert not results.peaks.query("not IsDecoy").Detected.any()
    assert results.says("No peak reaches an FDR")
    with pytest.raises(InputError, match="has no library"):
        skyline_tool.apply(results.folder)


@slow
@pytest.mark.parametrize("count", [1, 5, 30])
def test_a_small_library_gives_its_peaks_and_no_q_value_it_cannot_show(written, tmp_path, count):
    planted = {one[:3] for one in written.study.planted}
    entries = [one for one in simulate_library(written.study) if one.precursor[:3] in planted]
    library = write_library_tsv(entries[::2][:count], tmp_path / "few.tsv")
    peaks = written.beside_truth(written.search(tmp_path, library=library))
    assert len(peaks) == 3 * count and peaks.is_right.mean() > 0.9
    assert peaks.Detected.any() == (count == 30)


@slow
def test_a_library_needs_neither_times_nor_proteins(written, tmp_path):
    table = pd.read_csv(written.library, sep="\t").drop(columns=["Tr_recalibrated", "ProteinName"])
    table.to_csv(library := tmp_path / "bare.tsv", sep="\t", index=False)
    results = written.search(tmp_path, library=library)
    written.assert_found(results)
    assert results.says("along the whole gradient")


@slow
@pytest.mark.parametrize("is_trained", [False, True])
def test_a_fasta_file_gives_its_peptides(written, tmp_path, is_trained):
    library = written.library if is_trained else None
    results = written.search(tmp_path, fasta=written.fasta, library=library)
    # Nearly all else in so small a file shares fragments with a planted peptide.
    written.assert_found(results)


@slow
def test_a_fasta_file_of_one_peptide_gives_its_peak(written, tmp_path):
    one = next(one for one in written.study.planted if not {*"MC"} & {*one.residues})
    (fasta := tmp_path / "one.fasta").write_text(f">a\n{one.residues}\n")
    peaks = written.beside_truth(written.search(tmp_path, fasta=fasta)).dropna(subset="amount")
    assert len(peaks) == 3 and peaks.is_right.all()


@slow
def test_files_of_one_name_are_different_runs_in_any_order(written, tmp_path):
    runs = [tmp_path / name for name in ("a/run.mzXML", "b/run.mzXML", "c/run_1.mzXML")]
    for source, path in zip(written.runs, runs, strict=True):
        path.parent.mkdir()
        shutil.copy(source, path)
    results = written.search(tmp_path / "one", runs)
    assert tables(written.search(tmp_path / "other", runs[::-1])) == tables(results)
    assert results.peaks.ReplicateName.nunique() == 3
    library = SkylineLibrary(results.folder / "skyline/library.blib")
    for run, path in enumerate(runs):
        peaks = [(library.peak(str(path), name_of(p)), p.apexes_s) for p in written.study.planted]
        middles = [30 * sum(peak[:2]) - own[run] for peak, own in peaks if isinstance(peak, tuple)]
        assert len(middles) > 60 and abs(np.median(middles)) < 2
