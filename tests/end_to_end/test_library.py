"""`skydia library` as a whole, on simulated and on real runs."""

import hashlib
import os
import re
import shutil
import sqlite3
import subprocess
import zlib
from contextlib import closing
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
from dia_studies import tiny
from lxml import etree
from pyteomics import mass, mgf
from transition_list_stand_in import Modification, Settings, import_transition_list

import skyline_tool
from dia_plugins.scans import Window
from dia_plugins.simulation.dia_runs import Acquisition, simulate_runs
from skyline_tool import InputError
from skyline_tool.formats.spectra.reading import read_spectra
from skyline_tool.pipelines.demo_library import compare_with_truth, write_study
from skyline_tool.review.summary import summarise
from skyline_tool.stages import deconvolution as tasks


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("library")
    study = simulate_runs(Acquisition(seed=5))
    runs, fasta = write_study(study, folder)
    record = skyline_tool.library(runs, folder / "out", fasta=fasta, scramble=1.0)
    return study, folder / "out", record


def table(out, name):
    return pd.read_csv(out / f"tables/{name}.csv")


def query(path, text):
    with closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as library:
        return library.execute(text).fetchall()


def contents(out):
    return {
        p.name: p.read_bytes() for folder in ("tables", "spectra") for p in (out / folder).iterdir()
    }


def test_the_library_has_the_planted_precursors_and_few_others(built):
    study, out, record = built
    accuracy = compare_with_truth(study, out)
    assert accuracy.found > 0.85 and accuracy.false < 0.02
    assert f"  {accuracy.entries} precursors in the library at 1% FDR" in "\n".join(
        summarise(record, out)
    )
    assert (
        table(out, "identifications")
        .query("InLibrary")
        .PeptideModifiedSequence.str.contains("M[+15.994915]", regex=False)
        .any()
    )
    assert record["counts"]["scrambled_precursors"] < 0.05 * accuracy.entries
    assert not (out / "unfinished_library").exists()


def test_the_blib_has_spectra_modifications_and_each_runs_own_time(built):
    study, out, record = built
    path, planted = out / "skyline/library.blib", {one.residues: one for one in study.planted}
    assert query(path, "SELECT numSpecs FROM LibInfo") == [
        (record["counts"]["library_precursors"],)
    ]
    joined = "SELECT peptideSeq, {} FROM RefSpectra JOIN {} t ON t.RefSpectraID = RefSpectra.id"
    times = query(path, joined.format("SpectrumSourceID, t.retentionTime", "RetentionTimes"))
    errors_s = [60 * t - planted[s].apexes_s[run - 1] for s, run, t in times if s in planted]
    assert len(errors_s) > 400 and np.median(np.abs(errors_s)) < 0.7
    for sequence, position, delta in query(path, joined.format("position, mass", "Modifications")):
        assert (sequence[position - 1], delta) in (("C", 57.021464), ("M", 15.994915))
    hits = []
    for sequence, count, blob in query(path, joined.format("numPeaks, peakMZ", "RefSpectraPeaks")):
        mz = np.frombuffer(blob if len(blob) == 8 * count else zlib.decompress(blob), "<f8")
        if one := planted.get(sequence):
            hits.append(abs(mz - one.fragments[one.fragments[:, 1].argmax(), 0]).min() < 0.02)
    assert np.mean(hits) > 0.9


def test_the_assays_have_the_masses_of_their_ions(built):
    assays = pd.read_csv(built[1] / "skyline/assays.csv")
    assert assays.groupby(["PeptideModifiedSequence", "PrecursorCharge"]).size().between(4, 6).all()
    plain = assays[assays.PeptideModifiedSequence.str.isalpha()]
    assert len(plain) > 300 and assays.iRT.between(0, 3).all()
    for row in plain.itertuples():
        series, n, whole = (
            row.FragmentName[0],
            int(row.FragmentName[1:]),
            row.PeptideModifiedSequence,
        )
        part = whole[-n:] if series == "y" else whole[:n]
        assert row.ProductMz == pytest.approx(
            mass.fast_mass(part, series, row.ProductCharge), abs=1e-4
        )
        assert row.PrecursorMz == pytest.approx(
            mass.fast_mass(whole, charge=row.PrecursorCharge), abs=1e-4
        )


def test_skyline_reads_the_assays_as_they_are_written(built):
    path, settings = (
        built[1] / "skyline/assays.csv",
        Settings(fixed=(Modification("C", 57.021464),)),
    )
    imported, assays = import_transition_list(path, settings), pd.read_csv(path)
    assert not imported.errors and not imported.table.IsDecoy.any()
    np.testing.assert_allclose(imported.table.ProductMz, assays.ProductMz, atol=1e-4)


def test_the_exports_agree_with_the_tables(built):
    out, components = built[1], table(built[1], "components")
    with mgf.MGF(str(out / "spectra/components.mgf")) as file:
        spectra = list(file)
    stored = pd.read_parquet(out / "spectra/components.parquet")
    again = read_spectra(out / "spectra/components.mzML")
    for row, one, other, mz in zip(components.itertuples(), spectra, again, stored.Mz, strict=True):
        assert one["m/z array"] == pytest.approx(mz) == other.mz and len(mz) == row.Peaks
        assert other.time_s == pytest.approx(60 * row.RetentionTime, abs=0.01)
        if row.PrecursorCharge > 0:
            assert one["params"]["pepmass"][0] == pytest.approx(row.PrecursorMz)
            assert one["params"]["charge"] == [row.PrecursorCharge]
    means = table(out, "abundances").groupby("Component").Abundance.mean()
    assert means.to_numpy() == pytest.approx(components.MeanAbundance, rel=1e-4)
    assert components.PeptideModifiedSequence.isna().any()


def test_the_mzml_is_valid_and_its_index_is_right(built):
    raw = (built[1] / "spectra/components.mzML").read_bytes()
    schema = etree.XMLSchema(file=str(files("psims") / "validation/xsd/mzML1.1.0.xsd"))
    schema.assertValid(etree.fromstring(raw)[0])
    offsets = re.findall(rb'<offset idRef="(.*?)">(\d+)', raw)
    assert len(offsets) == built[2]["counts"]["components"]
    for name, offset in offsets:
        assert re.match(rb'<spectrum [^>]*id="%s"' % name, raw[int(offset) :])
    head, _, tail = raw.partition(b"<fileChecksum>")
    assert hashlib.sha1(head + b"<fileChecksum>").hexdigest() == tail[:40].decode()


def test_the_page_shows_an_annotated_spectrum_a_profile_and_the_ion_current(built, visit):
    find = visit(built[1])
    ions = table(built[1], "fragments").query(f"Component == {find('td')[0].text}").FragmentIon
    assert {text.get_property("textContent").rstrip("+") for text in find(".textpoint")} == set(
        ions
    )
    titles = [title.text for title in find("figure:has(.main-svg) h3")]
    assert titles[:2] == ["Spectrum", "Elution profile"] and "explained" in titles[2]


def test_the_ion_current_is_that_of_the_scans(built):
    study, out, record = built
    current = table(out, "ion_current")
    total = sum(scan.intensity.sum() for scan in study.scans(0) if scan.window)
    assert current.query("FileName == 'run1.mzML'").Ms2Total.sum() == pytest.approx(total, rel=0.02)
    assert (current.Ms2Explained <= current.Ms2Total * 1.0001).all()
    assert 0.8 < record["ion_current_explained"]["ms2"] < 1


@pytest.fixture(scope="module")
def crowded(tmp_path_factory):
    """Enough peptides that well over 100 can be compared."""
    folder = tmp_path_factory.mktemp("crowded")
    runs, fasta = write_study(simulate_runs(Acquisition(seed=5, per_minute=32.0)), folder)
    skyline_tool.library(runs, folder / "out", fasta=fasta)
    return folder / "out"


@pytest.mark.skipif(not shutil.which("comet-ms"), reason="Comet is not installed")
@pytest.mark.parametrize("name", ["components.mzML", "components.mgf"])
def test_comet_reads_the_export_and_agrees_with_sage(crowded, tmp_path, name):
    out = crowded
    subprocess.run(["comet-ms", "-p"], cwd=tmp_path, check=True, capture_output=True)
    text = (tmp_path / "comet.params.new").read_text()
    chosen = {"database_name": out.parent / "proteins.fasta", "decoy_search": 1, "num_threads": 1}
    chosen |= {"output_txtfile": 1, "fragment_bin_tol": 0.02, "fragment_bin_offset": 0.0}
    for key, value in (chosen | {"num_output_lines": 1, "minimum_peaks": 5}).items():
        text = re.sub(f"(?m)^{key} = .*", f"{key} = {value}", text)
    (tmp_path / "comet.params").write_text(text)
    shutil.copy(out / "spectra" / name, tmp_path)
    subprocess.run(["comet-ms", name], cwd=tmp_path, check=True, capture_output=True, timeout=120)
    comet = pd.read_csv(tmp_path / "components.txt", sep="\t", skiprows=1, index_col=False)
    sage = table(out, "identifications").query("InLibrary")
    bare = sage.PeptideModifiedSequence.str.replace(r"\[.*?\]", "", regex=True)
    both = comet.drop_duplicates("scan").merge(
        table(out, "components").dropna(), left_on="scan", right_on="Component"
    )
    pairs = set(zip(sage.Component, bare, strict=True))
    agree = [pair in pairs for pair in zip(both.scan, both.plain_peptide, strict=True)]
    print(f"Comet agrees on {sum(agree)} of {len(agree)}")
    assert len(agree) > 100 and np.mean(agree) > 0.95


@pytest.mark.parametrize(
    ("design", "note"),
    [
        ({"runs": 1, "per_minute": 15.0}, "one run"),
        ({"survey_scans": False}, "no MS1 scans"),
        (
            {
                "windows": tuple(Window(550.0 + 8 * n, 566.0 + 8 * n) for n in range(3)),
                "turns": 2,
                "cycle_s": 1.2,
            },
            "",
        ),
    ],
    ids=["single run", "no survey scans", "staggered"],
)
def test_other_kinds_of_study_give_their_peptides(tmp_path, design, note):
    study = tiny(**design)
    runs, fasta = write_study(study, tmp_path)
    (tmp_path / "s.toml").write_text("[library]\nfdr = 0.1")
    record = skyline_tool.library(runs, tmp_path / "out", fasta=fasta, settings=tmp_path / "s.toml")
    accuracy = compare_with_truth(study, tmp_path / "out")
    assert accuracy.found >= 0.75 and accuracy.false <= 0.15 and note in " ".join(record["notes"])
    assert record["counts"]["components_with_precursor"] < 1.3 * len(study.planted)


def test_runs_without_signal_give_empty_tables_and_a_plain_statement(tmp_path):
    runs, fasta = write_study(tiny(per_minute=0.0, background_ions=0), tmp_path)
    record = skyline_tool.library(runs, tmp_path / "out", fasta=fasta)
    assert (
        table(tmp_path / "out", "components").empty and table(tmp_path / "out", "abundances").empty
    )
    assert "there is no library" in " ".join(record["notes"])
    assert not (tmp_path / "out/skyline").exists()


def test_an_interrupted_job_resumes_unless_its_input_has_changed(tmp_path, monkeypatch):
    runs, done, real = write_study(tiny(per_minute=8.0), tmp_path)[0], [], tasks.deconvolve
    skyline_tool.library(runs, tmp_path / "whole")

    def attempt(slices_allowed):
        def deconvolve(plan, piece):
            if len(done) == slices_allowed:
                raise KeyboardInterrupt
            done.append(piece)
            return real(plan, piece)

        done.clear()
        monkeypatch.setattr(tasks, "deconvolve", deconvolve)
        return skyline_tool.library(runs, tmp_path / "out")

    for _ in range(2):
        os.utime(runs[0], (1e9, runs[0].stat().st_mtime + 5))
        with pytest.raises(KeyboardInterrupt):
            attempt(1)
        assert done[0].first == 0
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["unfinished_library"]
    peaks = next(tmp_path.glob("out/unfinished_library/scans-*/peaks.bin"))
    whole = peaks.read_bytes()
    peaks.write_bytes(bytes(len(whole)))  # as a power failure may leave it
    with pytest.raises(KeyboardInterrupt):
        attempt(0)
    assert peaks.read_bytes() == whole
    monkeypatch.setattr("skyline_tool.dataset.spectra.read_spectra", None)  # no run is read again
    assert "Resumed with 1 of 2 slices done." in attempt(9)["notes"] and len(done) == 1
    assert contents(tmp_path / "out") == contents(tmp_path / "whole")
    assert not (tmp_path / "out/unfinished_library").exists()


def test_a_slice_that_fails_is_reported_and_the_rest_go_on(tmp_path, monkeypatch):
    real = tasks.deconvolve
    monkeypatch.setattr(tasks, "deconvolve", lambda plan, at: real(plan, at) if at.first else 1 / 0)
    record = skyline_tool.library(write_study(tiny(), tmp_path)[0], tmp_path / "out")
    statuses = table(tmp_path / "out", "slices").Status.tolist()
    assert statuses == ["failed: ZeroDivisionError: division by zero", "fitted"]
    assert record["skipped"]["slices: they failed, and tables/slices.csv says why"] == 1
    assert record["counts"]["components"] > 3


def test_real_tripletof_runs_give_their_known_components(data, tmp_path):
    skyline_tool.library(sorted((data / "spectra/yeast-swath").iterdir()), tmp_path)
    components, times = table(tmp_path, "components"), table(tmp_path, "abundances")
    for mz, charge, time_s in ((655.308, 1, 1005), (638.736, 2, 1041)):
        own = components[(abs(components.PrecursorMz - mz) < 0.01) & components.Unimodal]
        best = own.loc[own.MeanAbundance.idxmax()]
        assert best.PrecursorCharge == charge and abs(60 * best.RetentionTime - time_s) < 2
        assert 2 < 60 * np.ptp(times[times.Component == best.Component].RetentionTime) < 4


def test_real_staggered_and_too_short_runs(data, tmp_path):
    record = skyline_tool.library(data / "spectra/BCS_hela_narrow_3_2.mzML", tmp_path)
    assert record["counts"]["windows"] == 52 and record["counts"]["components_with_precursor"] > 30
    with pytest.raises(InputError, match="has 2 cycles"):
        skyline_tool.library(data / "spectra/diameter_test.mzXML", tmp_path)


def test_the_blib_has_every_column_of_real_ones(built, data):
    def columns(path):
        text = "SELECT m.name, lower(c.name) FROM sqlite_master m, pragma_table_info(m.name) c"
        return set(query(path, f"{text} WHERE m.type = 'table'"))

    ours = columns(built[1] / "skyline/library.blib")
    real = [path for path in data.glob("documents/*/*.blib") if "redundant" not in path.name]
    assert len(real) >= 3
    for path in real:
        assert columns(path) - ours <= {("RetentionTimes", "id")}  # in some, and not in schema 10
