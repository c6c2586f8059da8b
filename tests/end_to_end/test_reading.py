"""Every form of a report gives the clean file's result, or an error that names the place."""

import csv
import gzip
import hashlib
import re
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from studies import curate, cut_short, report, save

from skyline_tool import InputError
from skyline_tool.formats import limits
from skyline_tool.formats.skyline import blocks
from skyline_tool.ledger import Ledger
from skyline_tool.progress import Progress
from skyline_tool.store import rows
from skyline_tool.store.assembling import MEASUREMENTS
from skyline_tool.store.study import read_study
from skyline_tool.store.workers import Workers

LISTS = ["InterpolatedTimes", "InterpolatedIntensities", "InterpolatedMassErrors"]


@pytest.fixture
def table():
    return report(heavy=True, decoys=2)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return curate(report(heavy=True, decoys=2), tmp_path_factory.mktemp("clean"))


def localized(table, path):
    lists = {name: table[name].str.replace(",", ";").str.replace(".", ",") for name in LISTS}
    return save(table.assign(**lists), path, sep=";", decimal=",")


def parquet(table, path):
    lists = {
        name: [np.array(cell.split(","), np.float32) for cell in table[name]] for name in LISTS
    }
    table.assign(**lists).to_parquet(path)
    return path


def with_blank_rows(table, path):
    lines = save(table, path).read_text().splitlines()
    path.write_text("\n".join([*lines[:9], "", *lines[9:], "," * lines[0].count(","), ""]))
    return path


def edited(change, **options):
    def form(table, path):
        path.write_bytes(change(save(table, path, **options).read_bytes()))
        return path

    return form


JAPANESE = {
    "FragmentIon": "断片イオン",
    "PrecursorCharge": "プリカーサー電荷",
    "ProductMz": "プロダクトMz",
}
CHINESE = {"FragmentIon": "碎片离子", "InterpolatedTimes": "内插时间", "IsDecoy": "是诱饵"}
SAVED_AGAIN = {
    "english": lambda t, path: save(
        t.rename(columns=lambda c: re.sub("(?<=[a-z])(?=[A-Z])", " ", c)), path
    ),
    "r": lambda t, path: save(
        t.rename(columns=lambda c: re.sub("(?<=[a-z])(?=[A-Z])", ".", c)), path
    ),
    "japanese": lambda t, path: save(t.rename(columns=JAPANESE), path),
    "chinese": lambda t, path: save(t.rename(columns=CHINESE), path),
    "shift-jis": lambda t, path: save(t.rename(columns=JAPANESE), path, encoding="cp932"),
    "gbk": lambda t, path: save(t.rename(columns=CHINESE), path, encoding="gbk"),
    "utf-16": lambda t, path: save(t, path, encoding="utf-16", sep="\t"),
    "utf-16 without a mark": lambda t, path: save(t, path, encoding="utf-16-be"),
    "code page in a column that is not read": lambda t, path: save(
        t.assign(Noté="é"), path, encoding="cp1252"
    ),
    "bom and crlf": lambda t, path: save(t, path, encoding="utf-8-sig", lineterminator="\r\n"),
    "cr": lambda t, path: save(t, path, lineterminator="\r"),
    "title": edited(lambda text: b"Protein,study 7,,\n\n,,,\n" + text),
    "sep line": edited(lambda text: b"sep=;\r\n" + text, sep=";"),
    "spaces and an end mark": edited(lambda text: text + b"  \n\x1a"),
    "padded": lambda t, path: save(t.assign(IsotopeLabelType=" " + t.IsotopeLabelType), path),
    "german excel": edited(
        lambda text: (
            text.replace(b"TRUE", b"WAHR").replace(b"False", b"FALSCH").replace(b"#N/A", b"#NV")
        )
    ),
    "columns reversed": lambda t, path: save(t[t.columns[::-1]], path),
    "by run": lambda t, path: save(t.sort_values("FileName", kind="stable"), path),
    "notes with line breaks": lambda t, path: save(t.assign(Note='a\n"b",\n' * 50), path),
    "a stray quote": edited(lambda text: text.replace(b"\n", b",\n").replace(b",\n", b',5"\n', 2)),
    "raw": lambda t, path: save(t.rename(columns=lambda c: c.replace("Interpolated", "Raw")), path),
}
FORMS = {
    "shuffled": lambda t, path: save(t.sample(frac=1, random_state=1), path),
    "gzip": lambda t, path: save(t, path, compression="gzip"),
    "repeated rows": lambda t, path: save(pd.concat([t, t[:7]]), path),
    "no charge": lambda t, path: save(t.drop(columns="PrecursorCharge"), path),
    "localized": localized,
    "parquet": parquet,
    "blank rows": with_blank_rows,
}


def test_shuffled_rows_give_the_same_tables(table, clean, tmp_path):
    assert curate(table.sample(frac=1, random_state=1), tmp_path).same_as(clean)


def reading(paths, folder, ledger=None):
    """All that later steps get to see."""
    workers = Workers.in_this_process(Progress(False))
    study = read_study(paths, Path(tempfile.mkdtemp(dir=folder)), workers, ledger or Ledger())
    assert study.reports[0].sha256 == hashlib.sha256(paths[0].read_bytes()).hexdigest()
    measurements = pd.concat(map(MEASUREMENTS.of, study.partition.parts))
    tables = study.runs, study.transitions.drop(columns=["traces", "values"]), measurements
    traces = (one.intensities.tobytes() for one in study.partition.analytes)
    return [*(table.to_csv() for table in tables), *traces]


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    table, folder = report(targets=2, decoys=1, heavy=True), tmp_path_factory.mktemp("small")
    table.loc[table.ReplicateName == "run02", "UserSetTotal"] = "TRUE"
    table.loc[table.ReplicateName == "run03", ["MinStartTime", "MaxEndTime"]] = np.nan
    return table, reading([save(table, folder / "clean.csv")], folder)


@pytest.mark.parametrize("blocks_per_piece", [1, 99], ids=["by offset", "as a stream"])
@pytest.mark.parametrize("form", SAVED_AGAIN | FORMS)
def test_every_form_reads_the_same(form, blocks_per_piece, small, tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 30_001)
    monkeypatch.setattr("skyline_tool.store.study.BLOCKS_PER_PIECE", blocks_per_piece)
    path, ledger = (SAVED_AGAIN | FORMS)[form](small[0], tmp_path / "report"), Ledger()
    assert reading([path], tmp_path, ledger) == small[1]
    counted = {"repeated rows": [7], "blank rows": [2], "spaces and an end mark": [1]}
    assert list(ledger.skipped.values()) == counted.get(form, [])


def test_this_computers_code_page_is_used_with_a_note(small, tmp_path, monkeypatch):
    monkeypatch.setattr("locale.getencoding", lambda: "cp1252")
    ledger, table = Ledger(), small[0].replace("run03", "Zoë")
    assert "Zoë" in reading([save(table, tmp_path / "a", encoding="cp1252")], tmp_path, ledger)[0]
    assert "code page, cp1252" in ledger.notes[0]


def test_boundaries_name_the_file_and_tables_name_both(tmp_path):
    table = cut_short(targets=2, runs=1).drop(columns="FilePath")
    results = curate(table.assign(ReplicateName="A", FileName="2026_run_01.raw"), tmp_path)
    assert set(results.table("skyline/boundaries.tsv").FileName) == {"2026_run_01.raw"}
    assert set(results.peaks.ReplicateName + results.peaks.FileName) == {"A2026_run_01.raw"}


def test_rows_are_counted_from_the_title(small, tmp_path):
    table = small[0].astype({"IsDecoy": object})
    table.loc[5, "IsDecoy"] = "maybe"
    with pytest.raises(InputError, match="row 10, column IsDecoy"):
        reading([SAVED_AGAIN["title"](table, tmp_path / "a")], tmp_path)


@pytest.mark.parametrize("cut", [LISTS[:1], LISTS[1:2], LISTS[:2]])
def test_a_list_that_excel_cut_is_named(cut, small, tmp_path):
    """Both lists have items of one width, so that cutting both leaves their counts equal."""
    cell, table = ",".join(map(str, range(100_000, 106_000))), small[0].drop(columns=LISTS[2])
    table.loc[3, LISTS[:2]] = cell
    table.loc[3, cut] = cell[:32_767]
    with pytest.raises(InputError, match=r"row 5.*cut at Excel's limit.*do not save it in Excel"):
        reading([save(table, tmp_path / "a")], tmp_path)


@pytest.mark.parametrize(
    ("form", "words"),
    [
        (
            lambda t, p: save(t.assign(ProteinName="x" * 100_001)[:1], p),
            "row 2, column ProteinName: the cell is longer",
        ),
        (lambda t, p: save(t.assign(InterpolatedTimes="1," * 100), p), "more than 100 points"),
        (
            edited(lambda text: text + b'"' + b"a\n" * 200_000),
            "row 110: .* quote that never closes",
        ),
    ],
)
def test_limits_give_a_refusal(form, words, small, tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 100_000)
    monkeypatch.setattr(rows, "MAX_POINTS", 100)
    monkeypatch.setattr(limits, "MAX_ROW_BYTES", 200_000)
    with pytest.raises(InputError, match=words):
        reading([form(small[0], tmp_path / "a")], tmp_path)


def test_a_gzip_bomb_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "FREE_EXPANSION_BYTES", 1 << 20)
    (tmp_path / "a").write_bytes(gzip.compress(b"a,b\n" + b"0,0\n" * 3_000_000))
    with pytest.raises(InputError, match="more than 500 times its size"):
        list(blocks.ReportFile(tmp_path / "a", every_column).blocks(lambda _: None))


def test_a_gzip_of_endless_empty_lines_is_refused_in_its_first_block(tmp_path):
    (tmp_path / "a").write_bytes(gzip.compress(b"a,b\n" + b"\r\n" * 4_000_000, 1))
    with pytest.raises(InputError, match="over a million empty lines"):
        next(blocks.ReportFile(tmp_path / "a", every_column).blocks(lambda _: None))


def test_spaces_after_the_separator_are_not_part_of_a_cell(tmp_path):
    table = report(targets=2)
    text = table.to_csv(index=False, sep="\t", quoting=csv.QUOTE_NONNUMERIC).replace("\t", ", ")
    (tmp_path / "spaced.csv").write_text(text)
    assert curate(tmp_path / "spaced.csv", tmp_path / "a").same_as(curate(table, tmp_path / "b"))


def every_column(_, headers):
    return {name: n for n, name in enumerate(headers)}


@given(
    st.lists(
        st.lists(
            st.text('ab,;"\n\t é語', max_size=6).map(lambda cell: cell.lstrip(" ")),
            min_size=2,
            max_size=2,
        ),
        min_size=1,
    ),
    st.sampled_from(",;\t"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"]),
    st.sampled_from(["\n", "\r\n"]),
    st.integers(120, 300),
)
def test_any_text_survives_any_form_and_block_size(
    tmp_path_factory, cells, separator, encoding, end, size
):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    with path.open("w", encoding=encoding, newline="") as file:
        csv.writer(file, delimiter=separator, lineterminator=end).writerows(
            [["Protein", "FileName"], *cells]
        )
    with mock.patch.object(blocks, "BLOCK_BYTES", size):
        table = blocks.ReportFile(path, every_column).whole()
    assert [list(row.values()) for row in table.to_pylist()] == cells


@pytest.mark.parametrize("form", [save, localized, parquet])
def test_random_damage_gives_a_reading_or_an_input_error(form, small, tmp_path):
    path, rng, refused = form(small[0][:12], tmp_path / "a"), np.random.default_rng(0), 0
    whole = np.frombuffer(path.read_bytes(), np.uint8)
    for _ in range(25):
        spoiled = whole.copy()
        spoiled[rng.integers(len(whole), size=2)] = rng.choice(list(b'",;\n\r-e9[\xff\0'), 2)
        path.write_bytes(spoiled)
        try:
            reading([path], tmp_path)
        except InputError:
            refused += 1
    assert refused > 5


def test_workers_give_the_same_tables(table, clean, tmp_path):
    assert curate(table, tmp_path, workers=3).same_as(clean)


def test_uneven_raw_times_of_each_transition_give_the_same_peaks(tmp_path):
    table, rng = report(points=200, step_min=0.02, mass_errors=False), np.random.default_rng(0)
    raw = table.drop(columns=LISTS).assign(RawTimes="", RawIntensities="")
    for row in table.itertuples():
        times, values = (np.array(cell.split(","), float) for cell in row[-3:-1])
        kept = rng.random(len(times)) < 0.8
        raw.loc[row.Index, ["RawTimes", "RawIntensities"]] = [
            ",".join(map(str, x[kept])) for x in (times, values)
        ]
    even, uneven = curate(table, tmp_path / "a").peaks, curate(raw, tmp_path / "b").peaks
    found = even.PeakStatus == "found"
    assert (even.RetentionTime - uneven.RetentionTime)[found].abs().max() < 0.07
    assert (uneven.Area / even.Area)[found].median() == pytest.approx(1, abs=0.03)


def test_times_that_tie_through_rounding_are_restored(tmp_path):
    times = 20 + 0.004 * np.arange(300)
    profile = 1e4 * np.exp(-0.5 * ((times - 20.604) / 0.03) ** 2)
    columns = {"PeptideModifiedSequence": "PEPK", "PrecursorCharge": 2, "FileName": "a.b.raw"}
    table = pd.DataFrame(columns | {"FragmentIon": ["y1", "y2", "y3"]}).assign(
        InterpolatedTimes=",".join(f"{t:.2f}" for t in times),
        InterpolatedIntensities=",".join(f"{y:.0f}" for y in profile),
        MinStartTime=20.3,
        MaxEndTime=20.9,
    )
    found = curate(table, tmp_path, steps=["suitability"]).peaks.iloc[0]
    assert found.RetentionTime == pytest.approx(20.604, abs=5e-4)
    assert found.Area == pytest.approx(3e4 * 0.03 * 60 * np.sqrt(2 * np.pi), rel=1e-3)
    assert found.ReplicateName == "a.b"


def test_labels_are_linked_with_only_the_labelled_sequence(table, clean, tmp_path):
    peaks = curate(table.drop(columns="PeptideModifiedSequence"), tmp_path).peaks
    assert set(peaks.PeptideModifiedSequence) == set(table.ModifiedSequence)
    pd.testing.assert_series_equal(peaks.Area, clean.peaks.Area)


def test_a_column_that_skyline_could_not_export_is_counted(table, tmp_path):
    unresolved = dict.fromkeys(("PredictedRetentionTime", "Condition"), "#COLUMN x NOT FOUND#")
    record = curate(table.assign(**unresolved), tmp_path).record
    assert record["skipped"] == {
        "cells of PredictedRetentionTime, which Skyline could not export": len(table)
    }


def test_missing_chromatograms_are_counted_and_fractions_are_not_missing(tmp_path):
    table = report()
    first, second = table.PeptideModifiedSequence.unique()[:2]
    table.loc[table.ReplicateName == "run02", "ReplicateName"] = "run01"
    gone = (table.PeptideModifiedSequence == first) & (table.FileName == "run02.raw")
    table.loc[gone | (table.PeptideModifiedSequence == second), LISTS] = ""
    results = curate(table, tmp_path)
    status = results.peaks.groupby("PeptideModifiedSequence").PeakStatus
    assert status.get_group(first).iloc[1] == "in another fraction"
    assert set(status.get_group(second)) == {"no chromatogram"}
    assert results.record["skipped"] == {
        "analytes left as they were: no chromatogram": 1,
        "rows with no chromatogram, or fewer than two points": 24,
    }


@pytest.mark.parametrize(
    ("column", "cell", "words"),
    [
        (
            "PeptideModifiedSequence",
            "PEPC[+57TIDEK",
            "column PeptideModifiedSequence: 'PEPC[+57TIDEK'",
        ),
        ("MinStartTime", "soon", "column MinStartTime: 'soon' is not a number"),
        ("MinStartTime", 999, "column MaxEndTime: the peak ends before it starts"),
        ("MaxEndTime", "#N/A", "column MaxEndTime: the peak has only one boundary"),
        ("IsDecoy", "maybe", "column IsDecoy: 'maybe' is neither"),
        ("PrecursorCharge", 2.5, "column PrecursorCharge: is not a charge"),
        ("InterpolatedIntensities", "1,2,3", "column Intensities: has 3 values for 60 times"),
        ("InterpolatedMassErrors", "1,2,3", "column MassErrors: has 3 values for 60 times"),
        ("InterpolatedTimes", "1,2,x", "column Times: item 3, 'x'"),
        ("InterpolatedTimes", "3,2,1", "column Times: the times do not rise"),
    ],
)
def test_a_bad_cell_is_named(column, cell, words, table, tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 30_000)
    table = table.astype({column: object})
    table.loc[300, column] = cell
    with pytest.raises(InputError, match=re.escape(f"study.csv, row 302, {words}")):
        curate(table, tmp_path)
    assert not (tmp_path / "out").exists()


def test_no_charge_is_guessed_from_an_unknown_modification(table, tmp_path):
    table.loc[table.IsDecoy, ["PeptideModifiedSequence", "ModifiedSequence"]] += "[my tag]"
    with pytest.raises(InputError, match=r"row \d+, column PrecursorCharge: .* not in Unimod"):
        curate(table.drop(columns="PrecursorCharge"), tmp_path)


def test_missing_columns_are_all_named_with_the_report_that_has_them(table, tmp_path):
    with pytest.raises(InputError, match=r"FragmentIon, InterpolatedTimes.*SkyDIA_Chromatograms"):
        curate(table.drop(columns=["FragmentIon", "InterpolatedTimes"]), tmp_path)


def test_samples_that_cannot_be_told_apart_are_refused(table, tmp_path):
    table = table.drop(columns=["ReplicateName", "FilePath"]).assign(FileName="plate.wiff")
    with pytest.raises(InputError, match=r"rows \d+ and \d+: .* two different chromatograms"):
        curate(table, tmp_path)


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda text: b"", "has no header"),
        (lambda text: text.split(b"\n")[0], "has no rows"),
        (lambda text: text[:-500], "row 361: has 25 cells, not 27"),
        (
            lambda text: text.replace(b"Protein2", b"Prot\xe9in2", 1),
            "row 146: byte 0xE9 is not UTF-8",
        ),
        (lambda text: b"\x1f\x8b" + text, "is damaged"),
        (lambda text: b"PAR1" + text, "is damaged"),
        (lambda text: b"PK\x03\x04" + text, "is damaged"),
        (lambda text: b"\xd0\xcf\x11\xe0" + text, "is an Excel workbook"),
        (lambda text: b"\x01\0\0\0" + text, "is not a table"),
    ],
)
def test_a_damaged_file_is_refused(damage, words, table, tmp_path):
    path = save(table, tmp_path / "report.csv")
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match=words):
        curate(path, tmp_path)
