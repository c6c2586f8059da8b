"""Chromatogram exports with boundary files; areas, features and settings as people save them."""

import re

import numpy as np
import pandas as pd
import pytest
from documents import save_document
from studies import curate, cut_short, report, save
from test_feature_export import export
from test_reading import LISTS, SAVED_AGAIN

import skyline_tool
from dia_plugins.curation import CurationSettings
from dia_plugins.normalization.settings import NormalizationSettings
from skyline_tool import InputError
from skyline_tool.formats.settings import load_settings
from skyline_tool.formats.skyline.areas import read_areas
from skyline_tool.formats.skyline.blocks import ReportFile
from skyline_tool.formats.skyline.boundary_file import BoundaryFiles, is_boundary_file
from skyline_tool.formats.skyline.features import is_feature_export, read_features
from skyline_tool.ledger import Ledger
from skyline_tool.progress import Progress

PEAK = ["PeptideModifiedSequence", "PrecursorCharge", "FileName"]
TIMES = ["MinStartTime", "MaxEndTime"]
SETTINGS = '# Réglages\n[curation]\nfdr = 0.05\npreset = "prm"\n'


@pytest.fixture
def table():
    table = cut_short(targets=3, decoys=1, runs=2)
    first = table.PeptideModifiedSequence[0]
    return table.replace({"PeptideModifiedSequence": {first: f"C[+57]{first}"}})


def chromatogram_export(table, path):
    rows = table[[*PEAK, "ProductMz", "FragmentIon", "ProductCharge", "IsotopeLabelType"]].assign(
        TotalArea=1e9, Times=table.InterpolatedTimes, Intensities=table.InterpolatedIntensities
    )
    whole_run = rows[:1].assign(FragmentIon="Summed", PeptideModifiedSequence=np.nan)
    return save(pd.concat([whole_run, rows]), path, sep="\t")


def test_a_chromatogram_export_needs_no_boundaries(table, tmp_path):
    path = chromatogram_export(table, tmp_path / "c.tsv")
    results = curate(path, tmp_path)
    assert len(results.peaks) == 8 and results.peaks.InputMinStartTime.isna().all()
    assert (results.peaks.PeakStatus == "found").sum() >= 4
    assert list(results.record["skipped"].values()) == [1]
    offered = ReportFile(path, lambda _, headers: {h: n for n, h in enumerate(headers) if h})
    assert "TotalArea" not in offered.whole().column_names


@pytest.mark.parametrize("other_tool", [False, True])
def test_a_boundary_file_gives_the_peaks_and_the_decoys(other_tool, table, tmp_path):
    peaks = table[[*PEAK, *TIMES, "IsDecoy"]].drop_duplicates()
    rows = pd.concat(
        [peaks[:1].assign(MinStartTime=0.5), peaks, peaks[:1].assign(FileName="x.raw")]
    )
    if other_tool:
        rows[TIMES] *= 60
        rows = rows.replace(
            {r"\[\+57\]": "(UniMod:4)", r"(.*)\.raw": r"E:/\1.raw.mzML"}, regex=True
        )
        rows.columns = ["FullPeptideName", "Charge", "filename", "leftWidth", "rightWidth", "decoy"]
    boundaries = save(rows, tmp_path / "b.csv", sep=";", decimal=",")
    results = curate([boundaries, chromatogram_export(table, tmp_path / "c.tsv")], tmp_path)
    both = results.peaks.merge(peaks, on=[*PEAK, "IsDecoy"])
    assert len(both) == 8 and both.InputMinStartTime.tolist() == pytest.approx(both.MinStartTime_y)
    assert results.says("taken as seconds") == other_tool
    assert results.record["skipped"]["boundary rows without a chromatogram"] == 1
    undone = results.table("skyline/undo/boundaries.tsv")
    assert len(undone) == (both.MaxEndTime_x != both.InputMaxEndTime).sum() >= 6


def test_a_boundary_file_that_does_not_belong_is_refused(table, tmp_path):
    boundaries = save(table[PEAK + TIMES].assign(FileName="other.raw"), tmp_path / "b.csv")
    with pytest.raises(InputError, match=r"b\.csv: none of its rows names"):
        curate([chromatogram_export(table, tmp_path / "c.tsv"), boundaries], tmp_path)
    with pytest.raises(InputError, match=r"b\.csv: .* a\.csv has its own boundaries"):
        curate([save(table, tmp_path / "a.csv"), boundaries], tmp_path)


@pytest.mark.parametrize(
    "form",
    [
        "english",
        "shift-jis",
        "utf-16",
        "cr",
        "title",
        "german excel",
        "decimal commas",
        "parquet",
        "document",
    ],
)
def test_an_area_report_saved_again_gives_the_same_sums(form, tmp_path):
    table, path = report(targets=2, decoys=1, heavy=True), tmp_path / "a"
    if form == "document":
        path = save_document(table, tmp_path / "a.sky.zip", compact=True)
    elif form == "parquet":
        table.drop(columns=LISTS).to_parquet(path)
    elif form == "decimal commas":
        save(table.drop(columns=LISTS), path, sep=";", decimal=",")
    else:
        SAVED_AGAIN[form](table.drop(columns=LISTS), path)
    areas = read_areas([path], NormalizationSettings(), tmp_path, Ledger(), Progress(False))[1]
    keys = ["PeptideModifiedSequence", "IsotopeLabelType"]
    sums = table.pivot_table("Area", "ReplicateName", keys, "sum")
    np.testing.assert_allclose(
        areas.area, sums[pd.MultiIndex.from_frame(areas.precursors[keys])], 1e-6
    )


def features(path):
    assert is_feature_export(path)
    read = read_features([path], Ledger())
    return read.candidates.sort_index(axis=1).to_csv(), read.table.values.tolist()


@pytest.mark.parametrize(
    "form", ["utf-16", "bom and crlf", "cr", "title", "sep line", "columns reversed", "parquet"]
)
def test_a_feature_export_saved_again_reads_the_same(form, tmp_path):
    write = SAVED_AGAIN.get(form, lambda table, path: table.to_parquet(path) or path)
    assert features(write(export(6), tmp_path / "a")) == features(save(export(6), tmp_path / "b"))


def test_molecules_in_a_feature_export_get_boundaries_by_name(tmp_path):
    name = "1,3-diol " + export(4).index.astype(str)
    path = save(export(4).assign(Sequence=name, PeptideModifiedSequence=name), tmp_path / "a")
    skyline_tool.score(path, tmp_path / "out")
    assert not (tmp_path / "out/skyline/boundaries.tsv").exists()
    rows = pd.read_csv(tmp_path / "out/skyline/boundaries_molecules.tsv", sep="\t")
    assert set(rows.MoleculeName) == set(name) and "PrecursorAdduct" not in rows


def settings(content, folder):
    (folder / "settings.toml").write_bytes(content)
    return load_settings(folder / "settings.toml", "curation", CurationSettings, {})


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_settings_saved_by_any_editor(encoding, end, tmp_path):
    read = settings(SETTINGS.replace("\n", end).encode(encoding), tmp_path)
    assert (read.fdr, read.preset) == (0.05, "prm")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (b"fdr = 0,05", "'fdr = 0,05'. Write numbers with a decimal point"),
        ("preset = \u201cprm\u201d".encode(), "straight quotes"),
        (b"preset = prm", "Put text in quotes"),
        (b"across_runs = False", "small letters"),
        (b'preset = "pr\xe9"', "not UTF-8"),
        (b"FDR = 0.05", "The nearest is fdr"),
        (b"fdr = " + b"[" * 5000, "is not valid TOML"),
        (b"#" * 2_000_000, "too large"),
    ],
    ids=range(8),
)
def test_a_slip_in_the_settings_is_named(line, words, tmp_path):
    with pytest.raises(InputError, match=re.escape(words)):
        settings(b"[curation]\n" + line, tmp_path)


@pytest.mark.slow
def test_skylines_own_export_and_boundary_files_are_read_in_both_locales(data, tmp_path):
    folder = data / "documents"
    one, two = (
        curate(folder / f"chromatogram-export/ChromToExportAll{end}.tsv", tmp_path / f"a{end}")
        for end in ("", "_Intl")
    )
    assert one.same_as(two)
    paths = [*folder.glob("boundary-import/*.?sv"), *folder.glob("sgs/*.csv")]
    assert len(paths) == 8 and all(map(is_boundary_file, paths))
    assert len(BoundaryFiles(paths, Ledger()).files) == 8
