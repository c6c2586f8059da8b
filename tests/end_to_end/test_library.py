"""`skydia library` as a whole, on simulated and on real runs."""

import hashlib
import os
import re
import shutil
import sqlite3
import subprocess
import zlib
from contextlib import closing
from dataclasses import replace
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
from dia_studies import mzxml, tiny
from interruptions import ctrl_c_at, finished
from lxml import etree
from pyteomics import mass, mgf
from transition_list_stand_in import Modification, Settings, import_transition_list

import skyline_tool
from dia_plugins.data.scans import Window
from dia_plugins.simulation.dia_runs import SLOW_TOF, Acquisition, simulate_runs
from skyline_tool import InputError
from skyline_tool.commands.demo_library import compare_with_truth, write_study
from skyline_tool.commands.steps import deconvolution as tasks
from skyline_tool.formats.spectra.reading import read_spectra
from skyline_tool.web.report.summary import summarise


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
    assert f"  {accuracy.entries} (at 1% FDR)" in "\n".join(summarise(record, out))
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
    with mgf.MGF(str(out / "spectra/by_precursor.mgf")) as file:
        by_precursor = {one["params"]["title"]: one for one in file}
    assert len(by_precursor) > components.PrecursorMz.count()
    stored = pd.read_parquet(out / "spectra/components.parquet")
    again = read_spectra(out / "spectra/components.mzML")
    for row, one, other, mz in zip(components.itertuples(), spectra, again, stored.Mz, strict=True):
        assert one["m/z array"] == pytest.approx(mz) == other.mz and len(mz) == row.Peaks
        assert other.time_s == pytest.approx(60 * row.RetentionTime, abs=0.01)
        if row.PrecursorSource in ("MS1", "fragments"):
            first = by_precursor[f"component {row.Component} precursor 1"]
            assert first["params"]["pepmass"] == one["params"]["pepmass"]
            assert (first["m/z array"] == one["m/z array"]).all()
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
    shown = find("figure")[0].find_elements("css selector", ".textpoint")
    written = {text.get_property("textContent").rstrip("+") for text in shown} - {""}
    assert len(shown) == len(ions) and len(written) >= 5 and written <= set(ions)
    titles = [title.text for title in find("figure:has(.main-svg) h3")]
    assert titles[:2] == ["Spectrum", "Elution profile"] and "explained" in titles[-1]


def test_the_ion_current_is_that_of_the_scans(built):
    study, out, record = built
    current = table(out, "ion_current")
    total = sum(scan.intensity.sum() for scan in study.scans(0) if scan.window)
    assert current.query("FileName == 'run1.mzML'").Ms2Total.sum() == pytest.approx(total, rel=0.02)
    assert (current.Ms2Explained <= current.Ms2Total * 1.0001).all()
    assert 0.8 < record["ion_current_explained"]["ms2"] < 1


@pytest.mark.skipif(not shutil.which("comet-ms"), reason="Comet is not installed")
@pytest.mark.parametrize("name", ["components.mzML", "components.mgf"])
def test_comet_reads_the_export_and_agrees_with_sage(built, tmp_path, name):
    out = built[1]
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
    assert len(agree) > 90 and np.mean(agree) > 0.95


@pytest.mark.parametrize(
    ("design", "note"),
    [
        ({"runs": 1, "per_minute": 15.0}, "one run"),
        ({"ms1_scans": False}, "no MS1 scans"),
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
    exported_mz = table(tmp_path / "out", "components").PrecursorMz.dropna().to_numpy()
    has_mz = [(abs(exported_mz / one.mz - 1) < 2e-5).any() for one in study.planted]
    assert np.mean(has_mz) >= 0.75


@pytest.fixture(scope="module")
def off_and_weak(tmp_path_factory):
    """One run with MS1 off by 120 ppm and MS2 by 25, whose weak peptides make no component."""
    folder = tmp_path_factory.mktemp("off")
    design = replace(SLOW_TOF, windows=SLOW_TOF.windows[:6], gradient_s=120.0, absent_proteins=100)
    study = simulate_runs(
        replace(
            design,
            unknown_per_minute=20.0,
            without_precursor=0.1,
            ms1_error_ppm=95.0,
            offset_ppm=0.0,
        )
    )
    scans = [one._replace(mz=one.mz * (1 + 25e-6)) for one in study.scans(0)]
    _, fasta = write_study(replace(study, design=replace(design, runs=0)), folder)
    (folder / "run.mzXML").write_text(mzxml(scans))
    (folder / "s.toml").write_text("[library]\nfdr = 0.05")
    how = {"fasta": fasta, "settings": folder / "s.toml"}
    return study, folder / "out", skyline_tool.library(folder / "run.mzXML", folder / "out", **how)


def test_mass_errors_are_measured_told_and_taken_out_of_the_exports(off_and_weak):
    study, out, record = off_and_weak
    assert record["calibration"]["ms1_error_ppm"] == pytest.approx(120, abs=2)
    assert record["calibration"]["ms2_error_ppm"] == pytest.approx(25, abs=1)
    assert re.search(r"MS1 masses are off by \+1[12]\d ppm", " ".join(record["notes"]))
    accuracy = compare_with_truth(study, out)
    assert accuracy.found > 0.4 and accuracy.false < 0.1
    ions, components = table(out, "fragments"), table(out, "components")
    assert abs(1e6 * np.median(ions.ObservedMz / ions.ProductMz - 1)) < 1
    both = table(out, "identifications").query("InLibrary").merge(components, on="Component")
    both = both.drop_duplicates("Component")
    assert (abs(both.PrecursorMz_x - both.PrecursorMz_y) < 0.03).all()
    assert 0 < (both.PrecursorSource == "peptide").mean() < 0.4


def test_a_precursor_that_no_component_holds_is_in_the_library_and_on_the_page(off_and_weak, visit):
    study, out, record = off_and_weak
    alone = table(out, "identifications").query("InLibrary and Component == 0")
    assert 3 <= len(alone) == record["counts"]["library_precursors_without_component"]
    entries = query(out / "skyline/library.blib", "SELECT peptideModSeq, numPeaks FROM RefSpectra")
    ions = table(out, "fragments").query("Component == 0").PeptideModifiedSequence.value_counts()
    assert set(ions.items()) <= set(entries) and set(ions.index) == set(
        alone.PeptideModifiedSequence
    )
    planted = {one.residues: one.apex_s / 60 for one in study.planted}
    assert (abs(alone.PeptideModifiedSequence.map(planted) - alone.RetentionTime) < 0.1).sum() >= 2
    assert set(alone.PeptideModifiedSequence) <= set(visit(out)("tbody")[1].text.split())


def test_the_protein_groups_are_the_planted_ones(built):
    study, out, record = built
    present = {
        name
        for name, own in study.proteins.items()
        if any(p.residues in own for p in study.planted)
    }
    groups = table(out, "protein_groups").query("ProteinQValue <= 0.05")
    assert len(set(groups.ProteinGroup) & present) > 0.9 * max(len(present), len(groups))
    assert groups.Peptides.sum() == record["counts"]["library_peptides"]


@pytest.mark.parametrize("source", ["components", "scans"])
def test_either_kind_of_spectrum_can_be_searched_alone(tmp_path, source):
    study = tiny(runs=1, per_minute=15.0)
    runs, fasta = write_study(study, tmp_path)
    (tmp_path / "s.toml").write_text(f'[library]\nfdr = 0.1\nsearch_in = "{source}"')
    record = skyline_tool.library(runs, tmp_path / "out", fasta=fasta, settings=tmp_path / "s.toml")
    assert compare_with_truth(study, tmp_path / "out").found >= 0.75
    assert record["counts"]["components_identified"] > 0


def test_too_few_for_the_default_fdr_are_told_what_passes_and_how_to_keep_it(tmp_path):
    study = tiny(per_minute=40.0, runs=2)
    runs, fasta = write_study(study, tmp_path)
    record = skyline_tool.library(runs, tmp_path / "out", fasta=fasta)
    count = len(table(tmp_path / "out", "identifications").query("QValue <= 0.05 and not IsDecoy"))
    [note] = [one for one in record["notes"] if "no library" in one]
    assert count > 25 and f"{count} pass at 5%: to keep them, set fdr = 0.05" in note
    assert "FASTA" not in note


def test_runs_without_signal_give_empty_tables_and_a_plain_statement(tmp_path):
    runs, fasta = write_study(tiny(per_minute=0.0, background_ions=0), tmp_path)
    record = skyline_tool.library(runs, tmp_path / "out", fasta=fasta)
    assert (
        table(tmp_path / "out", "components").empty and table(tmp_path / "out", "abundances").empty
    )
    assert "there is no library" in " ".join(record["notes"])
    assert not (tmp_path / "out/skyline").exists()


def test_an_interrupted_job_resumes_unless_its_input_has_changed(tmp_path):
    runs = write_study(tiny(per_minute=8.0), tmp_path)[0]
    skyline_tool.library(runs, tmp_path / "whole")

    def until(progress):
        with ctrl_c_at(progress):
            skyline_tool.library(runs, tmp_path / "out", progress=True)
        return finished(tmp_path / "out", "*.slice")

    first = until("Decomposing")
    os.utime(runs[0], (1e9, runs[0].stat().st_mtime + 5))
    second = until("Decomposing")
    assert len(first) == len(second) == 1 and first.keys() != second.keys()
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["unfinished_library"]
    peaks = next(tmp_path.glob("out/unfinished_library/scans-*/peaks.bin"))
    whole = peaks.read_bytes()
    peaks.write_bytes(bytes(len(whole)))  # as a power failure may leave it
    assert until("Sampling") == second and peaks.read_bytes() == whole
    assert (
        "Resumed with 1 of 2 slices done." in skyline_tool.library(runs, tmp_path / "out")["notes"]
    )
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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("run", "least"), [("orbitrap_hela.mzML.gz", 150), ("tripletof_hye.mzXML.gz", 500)]
)
def test_real_runs_give_a_library_at_the_default_fdr(data, tmp_path, run, least):
    record = skyline_tool.library(
        data / "runs" / run, tmp_path, fasta=data / "spectra/hye.fasta.gz"
    )
    assert record["counts"]["library_precursors"] >= 100
    passed = table(tmp_path, "identifications").query("QValue <= 0.05 and not IsDecoy")
    assert len(passed) >= least
    if "hela" in run:  # so what only yeast and E. coli hold is false
        assert passed.ProteinName.str.contains("_HUMAN").mean() > 0.96


def test_a_real_run_that_is_too_short_is_refused(data, tmp_path):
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
