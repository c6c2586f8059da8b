"""Precursors that share a name keep their own signal, and a name alone moves no other's peak."""

import numpy as np
import pandas as pd
import pytest
from area_studies import areas, normalize
from documents import save_document
from studies import FLAWLESS, curate, cut_short, report, run

from skyline_tool.formats.skyline.columns import TRANSITION_COLUMNS
from skyline_tool.formats.skyline.identities import number_transitions, parse_transitions

LOCATORS = ["TransitionLocator", "PrecursorResultLocator"]


def numbered(*rows, **shared):
    """(analyte, label) of each row, and whether Skyline can be sent its boundaries."""
    usual = {"PeptideModifiedSequence": "PEPK[+42.0]R", "PrecursorCharge": 2, "FragmentIon": "y3"}
    given = pd.DataFrame([{"report": 0} | usual | shared | row for row in rows])
    text = given.astype(object).fillna("").astype(str)
    text = text.reindex(columns=list(TRANSITION_COLUMNS), fill_value="")
    table = number_transitions(parse_transitions(text).assign(report=given.report)).sort_index()
    return list(zip(table.analyte, table.label, strict=True)), table.has_skyline_name.all()


def at(path, mz=None, label="light", **more):
    cells = {"TransitionLocator": f"Transition:/{path}/{label}++/y3+", "PrecursorMz": mz}
    return cells | {"ProteinName": path.split("/")[0], "IsotopeLabelType": label} | more


MOLECULE = {"PeptideModifiedSequence": "", "MoleculeName": "X", "FragmentIon": "Ion [1/1]"}


@pytest.mark.parametrize(
    ("rows", "shared", "expected", "has_name"),
    [
        ([at("P/X", 400.25), at("Q/X", 400.25)], {}, [(0, 0), (0, 0)], True),
        ([at("P/X", 400.25), at("P/X?index=1", 400.25)], {}, [(0, 0), (0, 0)], True),
        ([at("P/X", 400.254), at("P/X", 400.25, report=1)], {}, [(0, 0), (0, 0)], True),
        ([at("P/X", 400.268), at("P/X?index=1", 400.25)], {}, [(1, 0), (0, 0)], False),
        ([at("P/X"), at("P/X?index=1")], {}, [(0, 0), (1, 0)], False),
        (
            [at("P/X", 400, ExplicitRetentionTime=9), at("Q/X", 400, ExplicitRetentionTime=12)],
            {},
            [(0, 0), (1, 0)],
            False,
        ),
        (
            [at("P/X", 400), at("P/Y", 400.02), at("P/X", 406, "heavy"), at("P/Y", 405, "heavy")],
            {},
            [(0, 0), (1, 0), (0, 1), (1, 1)],
            False,
        ),
        (
            [at("P/X", 400), at("P/X", 405, "heavy"), at("P/X?index=1", 403, "heavy")],
            {},
            [(0, 0), (0, 2), (0, 1)],
            True,
        ),
        (
            [
                {"ModifiedSequence": f"PEPK[+42.0]R[+{n}]", "IsotopeLabelType": "heavy"}
                for n in "16"
            ],
            {},
            [(0, 0), (1, 0)],
            False,
        ),
        ([at("L/X", 132.1), at("M/X", 132.1)], MOLECULE, [(0, 0), (1, 0)], False),
        ([at("L/X", 132.1), at("M/X", 132.102, report=1)], MOLECULE, [(0, 0), (0, 0)], True),
        ([at("L/X", 132.1), at("M/X", 138.1, "heavy")], MOLECULE, [(0, 0), (0, 1)], True),
        (
            [at("L/X", 132.1 + n, PrecursorAdduct=f"[M{f'{n}C13' * bool(n)}+H]") for n in range(3)],
            MOLECULE,
            [(0, 0), (0, 1), (0, 2)],
            True,
        ),
    ],
    ids=[
        *("under two proteins", "twice in a protein", "rounded in another report"),
        *("acetyl and trimethyl", "the same without m/z", "two explicit times"),
        *("each with its heavy form", "two heavy forms", "two heavy forms alone", "isomers"),
        *("a molecule in two reports", "a standard in its own list", "isotopologues"),
    ],
)
def test_who_is_who(rows, shared, expected, has_name):
    assert numbered(*rows, **shared) == (expected, has_name)


@pytest.mark.parametrize("kind", ["molecules", "modifications"])
def test_two_of_one_name_keep_their_areas_and_get_no_boundaries(kind, tmp_path):
    table = cut_short(targets=3, **FLAWLESS).drop(columns="ModifiedSequence")
    expected = curate(table, tmp_path / "apart").peaks.set_index(["PrecursorMz", "ReplicateName"])
    number = table.PeptideModifiedSequence.factorize()[0]
    names = np.where(number < 2, "AK[+42.0]R", "OTHERK")
    table = table.assign(PeptideModifiedSequence=names, PrecursorCharge=2)
    if kind == "molecules":
        table = table.rename(columns={"PeptideModifiedSequence": "MoleculeName"})
    results = run(table, tmp_path)
    peaks = results.peaks.set_index(["PrecursorMz", "ReplicateName"]).loc[expected.index]
    assert peaks.Area.equals(expected.Area) and sorted(peaks.Form.dropna()) == [1] * 3 + [2] * 3
    for path in results.folder.rglob("boundaries*.tsv"):
        assert "AK[" not in path.read_text() and "OTHERK" in path.read_text()
    assert results.says("cannot tell apart targets that share")
    assert len(results.table("tables/wide/precursor_quantity.csv")) == 3
    assert results.table("tables/msstats.csv").PeptideSequence.nunique() == 3


def scaled(lists, factor):
    return [",".join(str(int(x) * factor) for x in one.split(",")) for one in lists]


def test_a_second_heavy_form_has_its_own_area_and_keeps_its_transitions(tmp_path):
    table = cut_short(targets=1, heavy=True, **FLAWLESS)
    light = table[table.IsotopeLabelType == "light"]
    second = light.assign(
        IsotopeLabelType="heavy",
        PrecursorMz=light.PrecursorMz + 9,
        ProductMz=light.ProductMz + 18,
        InterpolatedIntensities=scaled(light.InterpolatedIntensities, 7),
        **{name: light[name].str.replace("/light", "?index=1/heavy") for name in LOCATORS},
    )
    results = curate(pd.concat([table, second]), tmp_path)
    area = results.peaks.pivot(index="ReplicateName", columns="PrecursorMz", values="Area")
    assert np.allclose(area.iloc[:, 2] / area.iloc[:, 0], 7)
    assert results.transitions.Quantitative.all()
    assert len(results.table("skyline/boundaries.tsv")) == 3  # all labels share the peak


def test_a_copy_that_keeps_another_peak_gets_no_area(tmp_path):
    table = report(targets=1, **FLAWLESS).assign(UserSetTotal="TRUE")
    times = {name: table[name] + 0.8 for name in ("MinStartTime", "MaxEndTime")}
    peaks = curate(pd.concat([table, table.assign(ProteinName="zz", **times)]), tmp_path).peaks
    is_copy = peaks.ProteinName == "zz"
    assert peaks.Area.isna().equals(is_copy) and peaks.Usable.equals(~is_copy)
    assert set(peaks.PeakStatus[is_copy]) == {"a copy with another peak"}


def test_an_area_report_gives_each_its_row(tmp_path):
    table = areas(6).assign(PrecursorMz=500.25)
    twins = table.assign(PrecursorMz=500.268, TotalArea=table.TotalArea * 3)
    results = normalize(pd.concat([table, twins]), tmp_path)
    wide = results.table("tables/wide/precursor_area.csv")
    assert wide.R0[wide.Form == 2].tolist() == (3 * wide.R0[wide.Form == 1]).tolist()
    assert len(wide) == 12


@pytest.mark.parametrize("form", ["report", "document", "compact"])
def test_a_loss_from_the_precursor_is_a_fragment(form, tmp_path):
    table = report(targets=2, **FLAWLESS)
    expected = curate(table, tmp_path / "plain").peaks.Area
    source = table.replace({"FragmentIon": {"y4": "precursor -98"}})
    if form != "report":
        source = save_document(source, tmp_path / "a.sky", compact=form == "compact")
    results = curate(source, tmp_path)
    assert np.allclose(results.peaks.Area, expected, 1e-3)
    assert "precursor -98" in set(results.transitions.FragmentIon)
    summed = normalize(source, tmp_path / "areas").peaks.Area.sum()
    assert summed == pytest.approx(table.Area.sum())
