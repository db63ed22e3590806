import os
import shutil

import pytest
from playwright.sync_api import sync_playwright


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("google-chrome")
    if chromium is None and not os.environ.get("CI"):
        pytest.skip("the pages are tested in Chromium, which is not installed")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        yield browser
        browser.close()


@pytest.fixture
def visit(browser):
    """Opens a page. The test fails if the page throws, or asks any other place for anything."""
    page, faults = browser.new_page(viewport={"width": 1300, "height": 1500}), []

    def visit(url):
        page.on("pageerror", faults.append)
        page.on("request", lambda r: r.url.startswith((url, "blob:")) or faults.append(r.url))
        page.goto(url)
        return page

    yield visit
    page.close()
    assert not faults
