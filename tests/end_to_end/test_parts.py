"""A study gives the same files in many parts as in one, and its further tables agree with those."""

import json

import numpy as np
import pandas as pd
import pytest
from studies import report, run, save

import skyline_tool
from dia_plugins.data.columns import TABLES
from dia_plugins.scoring import tuning
from skyline_tool import InputError
from skyline_tool.exports import schemas, shards
from skyline_tool.formats.skyline import blocks
from skyline_tool.store import study

PRECURSOR = ["PeptideModifiedSequence", "PrecursorCharge", "IsotopeLabelType"]


@pytest.fixture
def split(monkeypatch):
    """From its call on, even these small studies have many pieces, parts and shards."""

    def shrink():
        monkeypatch.setattr(blocks, "BLOCK_BYTES", 60_000)
        monkeypatch.setattr(study, "BLOCKS_PER_PIECE", 3)
        monkeypatch.setattr(study, "_USUAL_PARTS", 3)
        monkeypatch.setattr(study, "MIN_PART_TRACES", 10)
        monkeypatch.setattr(shards, "_CELLS_PER_SHARD", 40)

    return shrink


def awkward():
    """Labels, a peptide under two proteins, a deamidated twin, a sample name and missing traces."""
    table = report(targets=30, decoys=30, heavy=True, points=40)
    names = sorted(table.PeptideModifiedSequence[~table.IsDecoy].unique())
    copy = table[table.PeptideModifiedSequence == names[3]].assign(ProteinName="Other")
    twin = table[table.PeptideModifiedSequence == names[-1]].copy()
    for name in ("PeptideModifiedSequence", "ModifiedSequence"):
        twin[name] = "[+0.984]" + twin[name]
    for rows, mark in ((copy, "/copy"), (twin, "/twin")):
        for name in ("TransitionLocator", "PrecursorResultLocator"):
            rows[name] = rows[name].str.replace(":/", f":{mark}")
    table = pd.concat([table, copy, twin], ignore_index=True)
    table.loc[table.ReplicateName == "run02", "FilePath"] = "D:\\plate.wiff|well2|1"
    lacks = (table.PeptideModifiedSequence == names[5]) & (table.ReplicateName == "run03")
    table.loc[lacks, table.columns.str.startswith("Interpolated")] = ""
    return table


def files(folder):
    """All results, with the record as data. Parquet's bytes depend on how its rows arrived."""
    found = {}
    for path in folder.rglob("*.*"):
        content = path.read_bytes().replace(bytes(folder), b"")
        if path.suffix == ".parquet":
            content = pd.read_parquet(path).to_csv()
        elif path.suffix == ".json":
            content = json.loads(content)
        if path.suffix not in (".blib", ".html") and "review" not in path.relative_to(folder).parts:
            found[path.relative_to(folder).as_posix()] = content
    record = found["run.json"]
    record["notes"].sort()
    record["outputs"] = [name for name in record["outputs"] if not name.startswith("review/")]
    return found


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    (folder / "lenient.toml").write_text("version = 1\n[scoring]\nfdr = 0.2\n")
    return run(awkward(), folder, settings=folder / "lenient.toml")


def test_many_parts_give_the_files_of_one(whole, split, tmp_path):
    split()
    skyline_tool.run(
        whole.folder.parent / "study.csv", tmp_path, settings=whole.folder.parent / "lenient.toml"
    )
    one, many = files(whole.folder), files(tmp_path)
    assert {"skyline/boundaries_samples.tsv", "tables/msstats.parquet"} < set(one) == set(many)
    assert [name for name in one if one[name] != many[name]] == []
    details = ((folder / "report.html").read_text("utf-8") for folder in (whole.folder, tmp_path))
    assert len({text[text.index('"listing"') :] for text in details}) == 1


def test_rows_in_the_order_of_their_runs_reach_their_parts(whole, split, tmp_path):
    split()
    table = awkward().sort_values("ReplicateName", kind="stable")
    assert run(table, tmp_path, settings=whole.folder.parent / "lenient.toml").same_as(whole)


def test_two_reports_in_many_parts(split, tmp_path):
    table = report(targets=12, points=40)
    halves = table[table.ReplicateName == "run01"], table[table.ReplicateName != "run01"][:100]
    paths = [save(half, tmp_path / f"{n}.csv") for n, half in enumerate(halves)]
    skyline_tool.curate(paths, tmp_path / "one")
    split()
    skyline_tool.curate(paths, tmp_path / "many")
    assert files(tmp_path / "one") == files(tmp_path / "many")


def test_a_locator_that_two_parts_share_is_sent_for_neither(split, tmp_path):
    table = report(targets=12, points=40).sort_values("PeptideModifiedSequence")
    first, last = table.PrecursorResultLocator.iloc[[0, -1]]
    split()
    record = skyline_tool.curate(save(table.replace(last, first), tmp_path / "a.csv"), tmp_path)
    assert record["skipped"]["scores not sent to Skyline: no locator of their own"] == 2
    assert first not in set(pd.read_csv(tmp_path / "skyline/scores.csv").ElementLocator)


def test_line_breaks_in_cells_do_not_mislead_the_cutting(split, tmp_path):
    table = report(targets=12, points=40).assign(Note="a\n" * 200)
    one = run(table, tmp_path / "one")
    split()
    assert run(table, tmp_path / "many").same_as(one)


def test_the_first_faulty_row_of_a_late_piece_is_named(split, tmp_path):
    table = report(targets=30, points=40).astype({"MinStartTime": object})
    table.loc[[500, 530], "MinStartTime"] = "soon"
    split()
    with pytest.raises(InputError, match="row 502, column MinStartTime"):
        run(table, tmp_path)
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_a_classifier_trained_on_a_sample_keeps_the_yield(split, tmp_path, monkeypatch):
    table = report(targets=120, decoys=120, points=40)
    found = run(table, tmp_path / "all").record["scoring"]
    split()
    monkeypatch.setattr(tuning, "TRAINING_PEAKS", 400)
    sampled = run(table, tmp_path / "sample").record["scoring"]
    assert sampled["targets_by_classifier"]["linear"] <= 230
    assert sampled["target_peaks_at_fdr"] >= 0.95 * found["target_peaks_at_fdr"] > 250


@pytest.mark.parametrize("name", ["peaks", "transitions", "proteins", "msstats"])
def test_parquet_holds_what_the_csv_does_with_the_declared_types(name, whole):
    from pyarrow import csv, parquet

    table = parquet.read_table(whole.folder / f"tables/{name}.parquet")
    assert len(table) and set(table.schema) <= set(schemas.schema_of(TABLES[name]))
    options = csv.ConvertOptions(column_types=table.schema)
    assert csv.read_csv(whole.folder / f"tables/{name}.csv", convert_options=options).equals(table)


@pytest.mark.parametrize("column", ["Quantity", "NormalizedQuantity"])
def test_the_wide_tables_are_the_long_ones_pivoted(column, whole):
    peaks, proteins = whole.peaks.query("not IsDecoy"), whole.table("tables/proteins.csv")
    peaks = peaks.assign(**{column: peaks[column].where(peaks.Usable)})
    assert not peaks.Usable.all()
    ending = column.replace("dQ", "d_q").lower()
    for level, long, keys in (
        ("precursor", peaks, PRECURSOR),
        ("protein", proteins, ["ProteinGroup", "IsotopeLabelType"]),
    ):
        wide = whole.table(f"tables/wide/{level}_{ending}.csv").set_index(keys)
        expected = long.groupby([*keys, "ReplicateName"])[column].first().unstack()
        assert wide.index.is_unique and expected.notna().mean(axis=None) > 0.5
        np.testing.assert_array_equal(wide[expected.columns].sort_index(), expected)


def test_runs_of_one_replicate_get_a_column_each(tmp_path):
    skyline_tool.curate(save(report().assign(ReplicateName="=a,b"), tmp_path / "a.csv"), tmp_path)
    columns = pd.read_csv(tmp_path / "tables/wide/precursor_area.csv").columns[-3:]
    assert list(columns) == [f"'=a,b_run0{n}.raw" for n in (1, 2, 3)]
