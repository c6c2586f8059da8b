import gc
import os
import shutil
from pathlib import Path

import pytest
from hypothesis import settings
from reviews import analysed, analyst  # noqa: F401
from selenium import webdriver
from skyline_fixtures import open_window, skyline_cmd  # noqa: F401

gc.set_threshold(100_000)  # as the command does: the default keeps walking the imported modules
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data():
    """The folder of public data that docs/methods/validation.md describes."""
    if not os.environ.get("SKYDIA_TEST_DATA"):
        pytest.skip("SKYDIA_TEST_DATA is not set")
    return Path(os.environ["SKYDIA_TEST_DATA"])


@pytest.fixture(scope="session")
def browser():
    options, driver = webdriver.ChromeOptions(), shutil.which("chromedriver")
    if not driver:
        pytest.skip("chromedriver is not on the path")
    options.binary_location = shutil.which("chromium") or ""
    for flag in (
        "headless",
        "disable-gpu",
        "disable-background-networking",
        "window-size=1500,900",
    ):
        options.add_argument(f"--{flag}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")  # offline
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        yield chrome


@pytest.fixture
def visit(browser):
    """Opens a result folder's page, which must log no error, and returns a way to search it."""

    def open_page(folder):
        browser.get("about:blank")  # an earlier test's page may still be calling its server
        browser.get_log("browser")
        browser.get((folder / "report.html").as_uri())
        assert browser.get_log("browser") == []
        return lambda selector: browser.find_elements("css selector", selector)

    return open_page
