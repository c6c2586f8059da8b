"""report.html, as data and in a browser; and users' text in it and in the tables."""

import base64
import json
import re

import numpy as np
import pandas as pd
import pytest
from selenium.webdriver.common.keys import Keys
from studies import FLAWLESS, analyse, curate, peak, report, run, traces_of

from dia_plugins.quantification.run_quality import deviations
from skyline_tool.formats.delimited import write_table
from skyline_tool.web.report import chromatograms, library, parts
from skyline_tool.web.report.page import write_page
from skyline_tool.web.report.summary import summarise

PROTEIN = "=1+1 </script><img src=x onerror=\"document.title='taken'\"> Zoë"
REPLICATE = "<a href='#x'>run</a>&amp;"


@pytest.fixture(scope="module")
def study():
    """The last target alone has wrong peaks and an interference."""
    flawed = {"wrong_picks": 1, "interfered": 1}
    clean = report(targets=12, decoys=12, heights=(1e4, 1e5), **FLAWLESS)
    odd = report(targets=1, seed=9, heights=(1e4, 1e5), **FLAWLESS | flawed)
    table = pd.concat([clean, odd.assign(ProteinName=PROTEIN)], ignore_index=True)
    return table.assign(ReplicateName=table.ReplicateName.replace("run02", REPLICATE))


@pytest.fixture(scope="module")
def results(study, tmp_path_factory):
    return run(study, tmp_path_factory.mktemp("review"))


def data_of(folder):
    page = (folder / "report.html").read_text("utf-8")
    return json.loads(re.search('id="data">(.*?)</script>', page)[1])


def test_the_most_doubtful_precursor_is_first_with_its_old_and_new_boundaries(results):
    listing = data_of(results.folder)[1]["listing"]
    assert len(listing["rows"]) == len(listing["details"]) == 13
    assert listing["rows"][0][2] == PROTEIN and "moved in 3" in listing["rows"][0][4]
    peaks = results.peaks[results.peaks.PeptideModifiedSequence == listing["rows"][0][0]]
    for kind, prefix in (("new", ""), ("old", "Input")):
        drawn = [panel[kind] for panel in listing["details"][0]["panels"]]
        assert np.allclose(
            drawn, peaks[[f"{prefix}MinStartTime", f"{prefix}MaxEndTime"]], atol=1e-3
        )


def test_a_packed_trace_unpacks_to_within_a_percent():
    traces = traces_of([peak(40, [900, 5])])
    times = dict.fromkeys(("MinStartTime", "InputMinStartTime"), 13.5) | dict.fromkeys(
        ("MaxEndTime", "InputMaxEndTime"), 14.5
    )
    names = {"ReplicateName": "a", "IsotopeLabelType": "light", "PeakStatus": "found"}
    row = {"run": 0, "label": 0, "moved": False, "good": True, **times, **names}
    panel = chromatograms._panel(traces, np.arange(2), row)
    levels = np.frombuffer(base64.b64decode(panel["levels"]), np.uint8).reshape(2, -1)
    at = np.linspace(*panel["minutes"], levels.shape[1])
    assert (levels / 255) ** 2 == pytest.approx(
        np.exp(-0.5 * ((at - 14) / 0.2) ** 2) * [[1], [1]], abs=0.01
    )
    assert panel["heights"] == [900, 5]


def test_the_page_is_under_25_mb_for_any_study(results, tmp_path):
    rows = (["<ü" * 5000] * 7 for _ in range(10**9))
    details = ({"levels": "x" * 50_000} for _ in range(10**9))
    series = [parts.line("<" * 5000, np.arange(10**6) / 7, np.arange(10**6) / 3)] * 24
    listing = parts.listing("abcdefg", rows, details, 10**9)
    section = parts.Section(
        "", "", [parts.chart("", "", "", series)] * 20, listing, ["<" * 10**5] * 999
    )
    write_page(results.record, [section], tmp_path / "report.html")
    assert listing.details and (tmp_path / "report.html").stat().st_size < 25e6


def test_the_list_is_searched_sorted_and_stepped_through(visit, results):
    find = visit(results.folder)
    dropped = results.transitions.query("not Quantitative")
    dropped = dropped[dropped.ProteinName == "'" + PROTEIN].FragmentIon.tolist()
    assert [item.text for item in find(".legend .dropped")] == dropped != []
    assert len(find(".panel")) == len(find(".panel .old")) == len(find(".panel .new")) == 3
    assert len(find(".panel polyline")) == 18 and len(find(".plot .main-svg")) >= 5

    find("th button")[0].click()
    names = [cell.text for cell in find("td:first-child")]
    assert names == sorted(set(results.peaks.query("not IsDecoy").PeptideModifiedSequence))
    find("tbody tr")[3].send_keys(Keys.DOWN)
    assert find(".detail h3")[0].text.startswith(names[4])
    find("input")[0].send_keys(names[7].lower())
    assert [cell.text for cell in find("td:first-child")] == [names[7]]


def test_users_text_stays_text_in_the_browser(visit, browser, results):
    find = visit(results.folder)
    assert find("title")[0].get_property("text").startswith("SkyDIA") and not find("img, main a")
    assert find("td")[2].get_property("textContent") == PROTEIN
    point = "Plotly.Fx.hover(arguments[0], [{curveNumber: 0, pointNumber: 0}])"
    browser.execute_script(point, find(".plot")[0])
    for place in ("figcaption b", ".hovertext .line"):
        assert REPLICATE in [item.get_property("textContent").strip() for item in find(place)]


def test_formulas_are_text_in_tables_but_locators_go_back_unchanged(tmp_path):
    table = report().assign(ProteinName="=HYPERLINK(1)")
    table["TransitionLocator"] += ";=x"
    results = curate(table, tmp_path)
    assert set(results.peaks.ProteinName) == {"'=HYPERLINK(1)"}
    sent = results.table("skyline/quantitative.csv").ElementLocator
    assert set(sent) == set(table.TransitionLocator)


def test_only_what_could_run_as_a_formula_is_marked(tmp_path):
    names = ["+DMSO", "@a", "-x", "a;=b", "\t=c", "-1.5", "b4 -98", "C[+57]", 'say "a,b"']
    write_table(pd.DataFrame({"name": names, "number": -1.0}), tmp_path / "table.csv")
    table = pd.read_csv(tmp_path / "table.csv")
    assert table.name.tolist() == ["'+DMSO", "'@a", "'-x", "a;'=b", "\t'=c", *names[5:]]
    assert (table.number == -1).all()


def test_the_bias_curves_are_drawn(visit, tmp_path):
    results = analyse("normalize", report(targets=120, time_bias_log2=1, **FLAWLESS), tmp_path)
    titles = {title.text for title in visit(results.folder)("figure:has(.main-svg) h3")}
    wanted = "Intensities before and after", "CVs before and after", "Variable ranking"
    assert titles >= {*wanted, "Bias by retention time"}


@pytest.fixture(scope="module")
def with_bad_runs(tmp_path_factory):
    """run02 has an eighth of the signal, and run04 comes 3 min late."""
    table = report(targets=12, runs=6, heights=(1e4, 1e5), **FLAWLESS | {"wrong_picks": 0.3})

    def change(run_name, column, how):
        own = table.ReplicateName == run_name
        lists = (how(np.array(text.split(","), float)) for text in table[column][own])
        table.loc[own, column] = [",".join(map(str, values.round(2))) for values in lists]

    change("run02", "InterpolatedIntensities", lambda values: values / 8)
    change("run04", "InterpolatedTimes", lambda values: values + 3)
    table.loc[table.ReplicateName == "run04", ["MinStartTime", "MaxEndTime"]] += 3
    return curate(table, tmp_path_factory.mktemp("bad_runs"))


def test_outlying_runs_are_named_with_their_fault(with_bad_runs):
    quality = with_bad_runs.table("tables/run_quality.csv").set_index("ReplicateName")
    assert quality.Outlier.dropna().index.tolist() == ["run02", "run04"]
    assert "of the usual area" in quality.Outlier.run02 and "min late" in quality.Outlier.run04
    assert quality.Log2Signal.run02 == pytest.approx(-3, abs=0.5)
    assert quality.TimeShift.run04 == pytest.approx(3, abs=0.5)
    about_runs = [text for text in with_bad_runs.record["warnings"] if "stands apart" in text]
    assert len(about_runs) == 1 and "run02" in about_runs[0]  # a shift is aligned away


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([0, 0.1, -0.1, 0, 1.5], [0, 0, 0, 0, 1.5]),
        ([0, 0.01, -0.01, 0, 0.9], [0] * 5),  # many SDs, but of no account
        ([0, 1, -1, 0.5, -1.9], [0] * 5),  # within the scatter
        ([0, 0, -9, -9], [4.5, 4.5, -4.5, -4.5]),  # too much for any scatter
        ([0, 0, np.nan, 9], [0, 0, 0, 9]),  # of three, only what no scatter explains
        ([0, 0, np.nan, 1.5], [0] * 4),
        ([0, np.nan, 9], [0] * 3),  # too few to tell
    ],
)
def test_an_outlier_is_far_in_sds_and_by_an_amount_that_matters(values, expected):
    found = deviations(np.array(values, float), np.ones(len(values), bool), least=1, most=2)
    assert found.tolist() == expected


def test_the_top_and_the_terminal_have_figures_and_warnings_alone(visit, with_bad_runs):
    record, peaks, find = with_bad_runs.record, with_bad_runs.peaks, visit(with_bad_runs.folder)
    before, after = ((peaks[f"{when}SuitabilityScore"] >= 0.1).sum() for when in ("Input", ""))
    top, terminal = find("#top")[0].text, "\n".join(summarise(record, with_bad_runs.folder))
    assert before < after and f"{before} → {after}" in top
    assert f"{before} before, {after} after" in terminal
    folded = set(record["notes"]) - set(record["warnings"])
    for text in (top, terminal):
        assert all(warning in text for warning in record["warnings"])
        assert folded and not any(note in text for note in folded)
    for summary in find("summary"):
        summary.click()
    assert all(note in find("#top")[0].text for note in folded)


def test_one_run_without_decoys_gets_no_chart_that_would_be_empty(tmp_path):
    (section,) = data_of(run(report(runs=1), tmp_path).folder)
    assert section["listing"]["rows"] and not section["charts"]


def test_of_ions_whose_names_would_overlap_the_tallest_is_named():
    places = (450, 90), (503, 95), (503, 20), (550, 20)
    ions = [{"ObservedMz": mz, "Intensity": height} for mz, height in places]
    assert library._has_room(ions, 1000, 100) == [False, True, False, True]
