"""report.html, as data and in a browser; and users' text in it and in the tables."""

import base64
import json
import re

import numpy as np
import pandas as pd
import pytest
from selenium.webdriver.common.keys import Keys
from studies import FLAWLESS, analyse, curate, peak, report, run, traces_of

from skyline_tool.formats.delimited import write_table
from skyline_tool.review import chromatograms, parts
from skyline_tool.review.page import write_page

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
    listing = data_of(results.folder)[0]["listing"]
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


def test_users_text_stays_text_in_the_browser(visit, results):
    find = visit(results.folder)
    assert find("title")[0].get_property("text").startswith("SkyDIA") and not find("img, main a")
    assert find("td")[2].get_property("textContent") == PROTEIN
    for place in ("figcaption b", ".xtick text"):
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
