"""What a targeted document says reaches curation, and its figures of merit reach the user."""

from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from documents import add, save_document
from studies import FLAWLESS, curate, cut_short, report

from dia_plugins.quantification.performance import curve_error_percent, cv_percent
from skyline_tool.formats.skyline.document.modifications import read_labels, relative_time

CLEAN = FLAWLESS | {"heights": (1e4, 1e5)}


def edited(table, folder, edit):
    path = save_document(table, folder / "study.sky")
    tree = ElementTree.parse(path)
    edit(tree.getroot())
    tree.write(path, "utf-8")
    return path


@pytest.mark.parametrize(
    ("tag", "setting"),
    [
        ("transition_full_scan", {"acquisition_method": "DDA"}),
        ("quantification", {"ms_level": "1"}),
    ],
)
def test_the_documents_ms_level_is_followed(tag, setting, tmp_path):
    def edit(root):
        add(root[0], "quantification")
        root.find(f".//{tag}").attrib.update(setting)

    results = curate(edited(report(targets=2, ms1=True, **CLEAN), tmp_path, edit), tmp_path)
    assert (results.peaks.Area == results.peaks.Ms1Area).all() and results.says("on MS1")
    assert results.transitions.Quantitative.all()


def test_an_explicit_window_holds_in_a_document_and_in_a_report(tmp_path):
    table = report(targets=1, points=120, drift_min=0, **CLEAN | {"wrong_picks": 1})
    explicit = {"time": table.MinStartTime[0] + 0.2, "time_window": 0.4}

    def edit(root):
        stated = {f"explicit_retention_{name}": str(value) for name, value in explicit.items()}
        root.find(".//peptide").attrib.update(stated)

    columns = {"ExplicitRetentionTime": explicit["time"], "ExplicitRetentionTimeWindow": 0.4}
    assert abs(curate(table, tmp_path).peaks.RetentionTime[0] - explicit["time"]) > 0.5
    for source in (edited(table, tmp_path, edit), table.assign(**columns)):
        assert abs(curate(source, tmp_path).peaks.RetentionTime[0] - explicit["time"]) < 0.3


def test_a_start_time_that_is_left_out_is_zero(tmp_path):
    def edit(root):
        del root.find(".//precursor_peak").attrib["start_time"]

    peaks = curate(edited(report(targets=1), tmp_path, edit), tmp_path).peaks
    assert peaks.InputMinStartTime[0] == 0 and (peaks.InputMinStartTime[1:] > 0).all()


def test_a_labels_relative_time_is_that_of_the_peptides_own_modifications():
    settings = ElementTree.fromstring(
        """<s><peptide_modifications><heavy_modifications>
        <static_modification name="K8" aminoacid="K" terminus="C" />
        <static_modification name="L10" aminoacid="L" relative_rt="Preceding" />
        <static_modification name="analogue" relative_rt="Unknown" explicit_decl="true" />
        </heavy_modifications></peptide_modifications></s>"""
    )
    listed = """<explicit_modifications><explicit_heavy_modifications>
        <explicit_modification modification_name="analogue" />
        </explicit_heavy_modifications></explicit_modifications>"""

    def relative(sequence, inside="", label="heavy"):
        peptide = ElementTree.fromstring(f'<peptide sequence="{sequence}">{inside}</peptide>')
        return relative_time(read_labels(settings), peptide, label)

    assert [relative("AAK"), relative("ALK"), relative("ALK", listed)] == [
        "",
        "preceding",
        "unknown",
    ]
    assert relative("ALK", label="light") == ""


def test_figures_of_merit_by_hand():
    assert cv_percent(np.array([[9, 10, 11, np.nan], [1, 2, np.nan, np.nan]])) == pytest.approx(
        [10, np.nan], nan_ok=True
    )
    x, y = np.array([1.0, 2, 5, 10]), np.array([2.2, 3.9, 10.5, 19])
    slope, intercept = np.polyfit(x, y, 1, w=1 / x)
    expected = 100 * abs((y - intercept) / slope / x - 1).mean()
    assert curve_error_percent(x, np.array([y, 3 * x + 1])) == pytest.approx(
        [expected, 0], abs=1e-9
    )


def designed(table, concentrations, kinds, varied="light"):
    """The `varied` label of each run becomes its other label, scaled by the concentration."""
    rows = []
    for (_, own), level, kind in zip(
        table.groupby("ReplicateName"), concentrations, kinds, strict=True
    ):
        is_varied, own = own.IsotopeLabelType == varied, own.copy()
        own.loc[is_varied, "InterpolatedIntensities"] = [
            ",".join(f"{float(x) * level:.0f}" for x in cell.split(","))
            for cell in own.InterpolatedIntensities[~is_varied]
        ]
        rows.append(own.assign(AnalyteConcentration=level, SampleType=kind))
    return pd.concat(rows)


@pytest.mark.parametrize("varied", ["light", "heavy"])
def test_curves_and_qcs_are_reported_and_choose_no_peak(varied, tmp_path):
    table = report(targets=2, runs=7, heavy=True, **CLEAN)
    table = designed(
        table, [1, 2, 5, 10, 3, 3, 3], ["Standard"] * 4 + ["Quality Control"] * 3, varied
    )
    is_cut = table.ReplicateName.isin(("run02", "run06")) & (table.IsotopeLabelType == varied)
    table.loc[is_cut, "MaxEndTime"] = (table.MinStartTime + 0.3)[is_cut]
    results = curate(table, tmp_path)
    figures = results.table("tables/performance.csv")
    assert figures.Series.tolist() == ["Standards", "QC 3"] * 2
    assert set(figures.Response) == {"ratio to heavy"} and figures.Replicates.tolist() == [4, 3] * 2
    assert (figures.Before > 5).all() and (figures.After < 0.1).all() and not figures.Worse.any()
    assert results.record["counts"]["series_better"] == 4
    blind = curate(table.drop(columns=["AnalyteConcentration", "SampleType"]), tmp_path / "blind")
    assert results.same_as(blind) and not (blind.folder / "tables/performance.csv").exists()


def test_repeats_that_get_worse_are_warned_of(tmp_path):
    """Three injections agree only because the input has cut the two larger peaks."""
    once = report(targets=1, runs=1, **CLEAN)
    cut = cut_short(targets=1, runs=1, **CLEAN)
    share = curate(cut, tmp_path).peaks.eval("InputArea / Area").item()
    lists = (np.array(cell.split(","), float) / share for cell in cut.InterpolatedIntensities)
    larger = cut.assign(InterpolatedIntensities=[",".join(map(str, own)) for own in lists])
    runs = (
        own.replace("run01", name, regex=True).assign(BioReplicate="mouse 1")
        for own, name in ((once, "a"), (larger, "b"), (larger, "c"))
    )
    results = curate(pd.concat(runs), tmp_path)
    (row,) = results.table("tables/performance.csv").itertuples()
    assert (row.Series, row.Worse) == ("Repeats mouse 1", True) and row.Before < 2
    assert "got worse: " + once.PeptideModifiedSequence[0] in (
        results.folder / "report.html"
    ).read_text("utf-8")


@pytest.mark.parametrize("name", ["amino_acids", "drugs"])
def test_public_curves_and_qcs_come_to_no_harm(name, data, tmp_path):
    results = curate(data / f"assays/{name}.sky.zip", tmp_path)
    figures, peaks = results.table("tables/performance.csv"), results.peaks
    assert len(figures) >= 5 and not figures.Worse[figures.Before < 35].any()
    assert peaks.Suitable[peaks.SignalToNoise > 50].mean() > 0.95


def test_a_public_document_with_the_oldest_cache_has_skylines_areas(data, tmp_path):
    peaks = curate(data / "assays/suitability.sky.zip", tmp_path).peaks
    both = pd.read_csv(data / "assays/suitability.csv").merge(peaks).query("Sample == Sample")
    step_s = 1.7276  # so old a Skyline summed its points without regard to time
    assert len(both) == 230 and np.isclose(both.InputArea, step_s * both.Saved, 0.01).mean() > 0.95
