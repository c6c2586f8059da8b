"""Area reports as Skyline writes them: pivots, other captions, and rows that repeat."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from area_studies import areas, normalize
from studies import save

from dia_plugins.normalization.settings import NormalizationSettings
from skyline_tool import InputError
from skyline_tool.formats.skyline.areas import read_areas
from skyline_tool.ledger import Ledger
from skyline_tool.progress import Progress


def read(table, **options):
    """{(name, label, replicate): area}, the precursors, and the ledger."""
    with tempfile.TemporaryDirectory() as name:
        path, ledger = save(pd.DataFrame(table), Path(name, "a.csv"), **options), Ledger()
        found = read_areas([path], NormalizationSettings(), path.parent, ledger, Progress(False))[1]
    named = found.precursors[["PeptideModifiedSequence", "IsotopeLabelType"]].to_numpy()
    cells = {
        (*named[n], found.runs.ReplicateName[run]): found.area[run, n]
        for run, n in np.argwhere(found.area > 0)
    }
    return cells, found.precursors, ledger


def pivot(*headers, **plain):
    """One peptide, whose cells are the places of their columns."""
    columns = {header: [100 + place] for place, header in enumerate(headers)}
    cells, _, ledger = read({"Peptide Modified Sequence": ["AK"]} | plain | columns)
    return {(label, run): area - 100 for (_, label, run), area in cells.items()}, ledger


def totals(*titles):
    return [f"{title} Total Area" for title in titles]


def light(*replicates):
    return {("light", name): place for place, name in enumerate(replicates)}


def grid(labels, replicates):
    return {key: n for n, key in enumerate((a, b) for a in labels for b in replicates)}


@pytest.mark.parametrize(
    ("headers", "expected"),
    [
        (
            totals("light S1", "light S2", "heavy S1", "heavy S2"),
            grid(["light", "heavy"], ["S1", "S2"]),
        ),
        (
            totals("light a b", "light b", "all 15N a b", "all 15N b"),
            grid(["light", "all 15N"], ["a b", "b"]),
        ),
        (
            [
                *totals("light 1", "light 2", "spike 1", "spike 2"),
                "light Precursor Mz",
                "spike Precursor Mz",
            ],
            grid(["light", "spike"], "12"),
        ),
        (["light.S1.Total.Area", "heavy.S1.Total.Area"], grid(["light", "heavy"], ["S1"])),
        (totals("QC high", "QC low", "QC medium"), light("QC high", "QC low", "QC medium")),
        (
            totals("KO heavy", "KO light", "WT heavy", "WT light"),
            light("KO heavy", "KO light", "WT heavy", "WT light"),
        ),
        (totals("light_1", "heavy_1"), light("light_1", "heavy_1")),
        (totals("heavy 1", "light 1"), grid(["heavy", "light"], "1")),
        (totals("dark 1", "light 1"), light("dark 1", "light 1")),
        (totals("S1", "S2", "Mean", "Cv", "Stdev", "Max"), light("S1", "S2")),
        (
            totals("light S1", "heavy S1", "light Mean", "heavy Mean"),
            grid(["light", "heavy"], ["S1"]),
        ),
        (totals("S1", "S1 Mean"), light("S1", "S1 Mean")),
        (["Cyto Area", "Nuclear Area", "Total Area"], light("Cyto", "Nuclear", "Total")),
        (["A Area", "B Normalized Area", "A Normalized Area"], light("A", "B Normalized")),
        ([*totals("A", "B"), "A Total Ion Current Area"], light("A", "B")),
        (["A 片段总面积", "B 片段总面积"], light("A", "B")),
    ],
    ids=lambda value: value[-1] if isinstance(value, list) else "",
)
def test_a_pivot_is_read_from_its_whole_header(headers, expected):
    assert pivot(*headers)[0] == expected


def test_the_rows_settle_what_the_columns_are():
    assert pivot(*totals("light", "my label"), Replicate="A")[0] == grid(["light", "my label"], "A")
    found, ledger = pivot(*totals("light 1", "dark 1", "Mean"), IsotopeLabelType="light")
    assert found == light("light 1", "dark 1")
    assert "replicates light 1, dark 1. These are summaries, and no runs: Mean" in ledger.notes[0]


@pytest.mark.parametrize(
    ("headers", "cause"),
    [
        (totals("light 1", "light 2", "dark 1", "dark 2"), "may be of labels or of replicates"),
        (totals("light 1", "light 2", "heavy 1"), "may be of labels or of replicates"),
        (totals("light", "heavy"), "may be of labels or of replicates"),
        (["A Total Area", "A TotalArea"], "2 columns of TotalArea for 'A'"),
        (["A Normalized Area", "B Normalized Area"], "already normalized will not do"),
    ],
)
def test_a_header_in_doubt_is_refused(headers, cause):
    with pytest.raises(InputError, match=f"row 1: .*{cause}"):
        pivot(*headers)


@pytest.mark.parametrize(
    "caption", ["Peptide", "Molecule", "Molecule Name", "Ion Name", "Molecule Formula", "分子名"]
)
def test_molecules_under_any_caption(caption):
    names = ["PC 30:0", "Glucose", "ATP"]
    table = {caption: names, "Replicate": "A", "Fragment Ion": "Ion [184.1/184.1]", "Area": 5}
    cells, precursors, _ = read(table)
    assert sorted(name for name, *_ in cells) == sorted(names) and precursors.is_molecule.all()


def test_six_molecules_under_peptide_get_their_factors(tmp_path):
    table = areas(6, loads=(1, 2, 4), wave=0, noise=0).rename(columns={"TotalArea": "Area"})
    table["Peptide"] = [
        f"PC {30 + n}:0" for n in table.pop("PeptideModifiedSequence").factorize()[0]
    ]
    results = normalize(table, tmp_path)
    factors = results.peaks.groupby("ReplicateName").NormalizationFactor.median()
    assert results.record["counts"]["analytes"] == 6
    assert factors.tolist() == pytest.approx([2, 1, 0.5], rel=1e-3)


ONE = {"Peptide": "AK", "Replicate": "A"}


@pytest.mark.parametrize(
    "ions",
    [
        {"Fragment Ion": ["precursor", "precursor [M+1]", "precursor -98", "y3"]},
        {"碎片离子": ["母离子", "母离子 [M+1]", "母离子 -98", "y3"]},
        {"Transition": ["precursor++", "precursor [M+1]++", "precursor -98++", "y3+"]},
        {
            "Fragment Ion Type": ["precursor"] * 3 + ["y"],
            "Fragment Ion Ordinal": [2, 2, 2, 3],
            "Isotope Dist Index": [0, 1, 0, 0],
            "Loss Neutral Mass": [0, 0, 97.9769, 0],
        },
    ],
    ids=lambda ions: next(iter(ions)),
)
def test_ms1_is_not_summed_with_fragments_under_any_caption(ions):
    assert read(ONE | ions | {"Area": [900, 800, 20, 3]})[0] == {("AK", "light", "A"): 23}


def test_the_column_precursor_gives_mz_charge_and_label():
    shown = ["400.2500++", "267.1691+++", "404.2571++ (heavy)"]
    precursors = read(ONE | {"Precursor": shown, "Total Area": [1, 2, 3]})[1]
    found = precursors[["PrecursorCharge", "IsotopeLabelType", "PrecursorMz"]].to_numpy().tolist()
    assert found == [[2, "light", 400.25], [2, "heavy", 404.2571], [3, "light", 267.1691]]


def test_only_the_central_optimization_step_is_summed():
    steps = {"Opt Step": [-1, 0, 1], "Fragment Ion": "y4", "Area": [800, 1000, 700]}
    assert read(ONE | steps)[0] == {("AK", "light", "A"): 1000}


def test_samples_of_one_file_are_told_apart_by_their_annotations():
    table = {"Peptide": "AK", "File Name": "plate.wiff", "Fragment Ion": "y4", "Area": [1, 2, 4]}
    cells = read(table | {"Condition": list("ABC"), "BioReplicate": list("ABC")})[0]
    assert cells == {("AK", "light", f"plate_{name}"): 2**n for n, name in enumerate("ABC")}


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({}, "row 3: an earlier row has the same transition"),
        ({"Fragment Ion": "y4"}, "row 3: an earlier row has the same transition"),
        (
            {"Fragment Ion": "y4", "Product Mz": 500},
            "row 3: an earlier row has the same transition",
        ),
        (
            {"Fragment Ion": "y4", "Product Mz": [500, 508]},
            "row 3: y4 has two m/z in one precursor",
        ),
    ],
)
def test_a_repeated_key_is_never_summed(columns, cause):
    with pytest.raises(InputError, match=f"{cause}.*SkyDIA_Areas"):
        read(ONE | columns | {"Area": [10, 30]})


@pytest.mark.parametrize("area", ["Area", "Total Area"])
def test_an_exact_repeat_is_counted(area):
    cells, _, ledger = read(ONE | {"Fragment Ion": "y4", area: [10, 10]})
    assert list(cells.values()) == [10] and list(ledger.skipped.values()) == [1]


def test_a_fragment_at_two_charges_is_summed():
    table = ONE | {"Fragment Ion": "y4", "Product Mz": [500, 250.5], "Area": [10, 30]}
    assert list(read(table)[0].values()) == [40]


@pytest.mark.parametrize(
    ("cells", "separator", "expected"),
    [
        (["950", "793,463"], ",", None),
        (["950", "793.463"], ";", None),
        (["950", "1,793,463"], ",", None),
        (["950,5", "793,463"], ";", [950.5, 793.463]),
        (["950.125", "793.463"], ",", [950.125, 793.463]),
    ],
)
def test_thousands_are_not_read_as_decimals(cells, separator, expected):
    table = {"Peptide": "AK", "Replicate": ["A", "B"], "Total Area": cells}
    if expected:
        assert list(read(table, sep=separator)[0].values()) == expected
    else:
        with pytest.raises(InputError, match=r"row 3, column TotalArea.*thousands separator"):
            read(table, sep=separator)


@pytest.mark.parametrize("flags", [{}, {"IsDecoy": False}], ids=["no flag", "not flagged"])
def test_the_list_named_decoys_is_no_protein(flags, tmp_path):
    table = areas(9).assign(**flags).replace("sp|P0|NAME0", "Decoys")
    results = normalize(table, tmp_path)
    assert sorted(set(results.table("tables/proteins.csv").ProteinGroup)) == [
        "sp|P1|NAME1",
        "sp|P2|NAME2",
    ]
    assert results.says("named Decoys") and results.peaks.IsDecoy.sum() == 12 * (not flags)
