"""`skydia review` as a program: its server on loopback, and its page in a browser."""

import http.client
import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname

import pytest
from imported import assert_imported, located
from reviews import TABLE, Analyst
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.wait import WebDriverWait
from studies import curate

from skyline_tool import InputError, apply
from skyline_tool.commands.review import review_results
from skyline_tool.skyline import desktop
from skyline_tool.web.review import updater
from skyline_tool.web.review.server import serving

ODD = "<img src=x onerror=\"document.title='taken'\"> Zoë"


@contextmanager
def command(folder):
    words = [sys.executable, "-m", "skyline_tool", "review", folder, "--no-browser"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield next(line for line in process.stdout if "http" in line).split()[1], process
        finally:
            process.kill()


@contextmanager
def served(own):
    tables = updater.Updater(None, None, lambda: "", "")
    with serving(own.session, tables, 0) as server:
        yield server


class Page:
    def __init__(self, browser, address):
        self.browser = browser
        self.leave()
        browser.get(address)
        self.wait()

    def wait(self, until=None):
        is_idle = "return document.body.ariaBusy === 'false'"
        waiting = WebDriverWait(self.browser, 60, 0.02)
        waiting.until(lambda _: until() if until else self.browser.execute_script(is_idle))

    def find(self, selector):
        return self.browser.find_elements("css selector", selector)

    def text(self, selector):
        script = "return [...document.querySelectorAll(arguments[0])].map(n => n.textContent)"
        return self.browser.execute_script(script, selector)

    def press(self, *keys):
        ActionChains(self.browser).send_keys(*keys).perform()
        self.wait()

    def drag(self, selector, pixels, shift=False):
        chain = ActionChains(self.browser, duration=0)
        chain = chain.key_down(Keys.SHIFT) if shift else chain
        chain.drag_and_drop_by_offset(self.find(selector)[0], pixels, 0).key_up(
            Keys.SHIFT
        ).perform()
        self.wait()

    def leave(self):
        errors = self.browser.get_log("browser")
        self.browser.get("about:blank")
        return errors


def test_reject_drag_crash_reload_and_apply(analyst, browser, open_window):
    (name, run), window = analyst.moved(), open_window(TABLE)
    other, before = (run + 1) % 4, analyst.rows(name)
    with command(analyst.folder) as (address, _):
        page = Page(browser, address)
        page.press("/")
        page.press(name.lower(), Keys.ENTER)
        assert page.text("#name") == [name] and len(page.find(".card canvas")) == 4
        assert all(page.find(f"#{chart} svg") for chart in ("spectrum", "times", "areas"))
        page.press(*[Keys.LEFT] * 3, *[Keys.RIGHT] * run)
        area = page.text("#facts tr:nth-child(2) td")
        page.press("r")
        assert page.text(".card.chosen p:first-child .word") == ["rejected"]
        assert page.text("#facts tr:nth-child(2) td") != area

        page.drag(f".card[data-run='{other}'] .end", 25)
        page.press("5", "z", "z")
        assert len(page.find(".card.decided")) == 1
        page.drag(f".card[data-run='{other}'] .end", 25)
        shown = page.text("main, aside")
        browser.refresh()
        page.wait()
        assert page.text("main, aside") == shown and page.leave() == []
    # The server has been killed.
    apply(analyst.folder)
    document = window.skyline.document
    assert_imported(TABLE, analyst, document)
    rows = located(TABLE, analyst).query(
        "PeptideModifiedSequence == @name and IsotopeLabelType == 'light'"
    )
    rejected, dragged, proposed = rows.iloc[run], rows.iloc[other], before.iloc[other]
    assert document.peaks[rejected.PrecursorResultLocator] == pytest.approx(
        (rejected.InputMinStartTime, rejected.InputMaxEndTime)
    )
    start, end = document.peaks[dragged.PrecursorResultLocator]
    assert start == pytest.approx(proposed.MinStartTime) and end > proposed.MaxEndTime + 0.05


def test_the_tables_follow_a_pause_and_finish_ends_the_command(analyst, browser):
    with command(analyst.folder) as (address, process):
        page = Page(browser, address)
        (first,) = page.text("#name")
        page.press(Keys.ENTER)
        (second,) = page.text("#name")
        assert page.text("#list .decided b")[0].startswith(first) and second != first
        page.wait(lambda: page.text("#tables")[0].startswith("Saved"))
        page.wait(lambda: page.text("#tables")[0].startswith("Tables are up to date"))
        assert set(analyst.rows(first).Decision) == {"accepted"}
        page.drag(".card .start", -20, shift=True)
        page.find("#finish")[0].click()
        page.wait()
        assert "All decisions are saved" in page.text("body")[0] and page.leave() == []
        assert process.wait(120) == 0 and "decisions on 16 peaks" in process.stdout.read()
    assert set(analyst.rows(second).Decision) == {"corrected"}


def test_users_text_stays_text_and_a_stopped_server_is_said(browser, tmp_path):
    table = TABLE.assign(ProteinName=ODD, ReplicateName=TABLE.ReplicateName + ODD)
    with served(Analyst(curate(table, tmp_path).folder)) as server:
        page = Page(browser, server.address)
        assert ODD in page.text("#about")[0] and page.text(".card b")[0] == "run01" + ODD
        assert not page.find("img") and browser.title != "taken"
    page.press("a")
    assert "The review has stopped" in page.text("body")[0] and not page.find(".card")
    page.leave()


def test_only_the_page_itself_is_answered(analyst):
    with served(analyst) as server:
        host, root = urlsplit(server.address)[1:3]
        own, first = {"Origin": f"http://{host}"}, analyst.look("")["analyte"]
        accept = json.dumps({"place": {"analyte": first}, "action": {"kind": "accept"}})

        def status(path, body=None, **headers):
            with closing(http.client.HTTPConnection(host)) as connection:
                connection.request("POST" if body else "GET", path, body, headers)
                return connection.getresponse().status

        assert host.startswith("127.0.0.1:") and len(root) > 40
        assert (
            status(root) == status(root + "review.js") == status(root + "show", "{}", **own) == 200
        )
        refused = [
            *(status(path) for path in ("/", "/review.js", root[:-2] + "/", "/%C3%BC/")),
            status(root, Host=f"other.example:{server.port}"),
            status(root + "status", Origin="http://other.example"),
            status("/wrong/decide", accept, **own),
            status(root + "decide", accept),
            *(
                status(root + "decide", accept, Origin=one)
                for one in ("null", "http://127.0.0.1:1")
            ),
        ]
        assert set(refused) == {403}
        files = "../server.py", "..%2Fserver.py", "..%5Cserver.py", "run.json", "tables/peaks.csv"
        assert {status(root + name) for name in files} == {404}
        assert (
            status(root + "decide", "[", **own)
            == status(root + "show", '{"run": -1}', **own)
            == 400
        )
        assert not (analyst.folder / "decisions.jsonl").exists()
        assert status(root + "decide", accept, **own) == 200
        with pytest.raises(InputError, match="cannot be used"), serving(None, None, server.port):
            pass
    with pytest.raises(ConnectionRefusedError):
        status(root)


def test_an_unused_review_stops_and_brings_earlier_decisions_into_the_tables(analyst, capsys):
    name, run = analyst.moved()
    analyst.do(name, "reject", run=run)
    review_results(analyst.folder, port=0, idle_s=0.2, opens_browser=False)
    assert "decisions on 2 peaks" in capsys.readouterr().out
    assert set(analyst.rows(name, run).Decision) == {"rejected"}


def test_a_table_that_is_open_elsewhere_is_named_and_tried_again(monkeypatch):
    monkeypatch.setattr(updater, "_RETRY_S", 0)
    outcomes, states = [InputError("peaks.csv", "is open", "Close it"), "new"], []

    def update():
        if isinstance(outcome := outcomes.pop(0), Exception):
            raise outcome
        return outcome

    with ThreadPoolExecutor(1) as pool:
        tables = updater.Updater(pool, update, lambda: "new", "old", _pause_s=0)
        while tables.state != "current":
            tables.tick()
            states.append((tables.state, tables.error))
            time.sleep(0.001)
    assert ("failed", "peaks.csv: is open. Close it.") in states and states[-1] == ("current", "")


def test_the_browser_is_started_without_the_key(analyst, browser, monkeypatch):
    given = []

    def open_page(argument):
        page = Path(url2pathname(urlsplit(argument).path))
        assert os.name != "posix" or not page.parent.stat().st_mode & 0o077
        given.extend([argument, page])

    monkeypatch.setattr("webbrowser.open", open_page)
    with command(analyst.folder) as (address, _), desktop.browsing(address):
        assert urlsplit(address).path.strip("/") not in given[0]
        browser.get(given[0])
        WebDriverWait(browser, 20).until(lambda _: browser.current_url.startswith(address + "#"))
    assert not given[1].exists()
