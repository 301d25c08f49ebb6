"""The report in Chromium: make test-browser. SMNP_BROWSER names one that is not on PATH."""

import os
import shutil

import pytest

import smnp_jax as smnp
from tests.helpers import BRANDS

pytestmark = pytest.mark.browser


def test_the_slider_redraws_and_the_page_needs_neither_network_nor_scripts(rich, tmp_path):
    from playwright.sync_api import sync_playwright

    smnp.write_report(rich, path := tmp_path / "report.html")
    names = os.environ.get("SMNP_BROWSER", "chromium"), "chromium-browser", "google-chrome"
    program = next(filter(None, map(shutil.which, names)), None)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program)
        page, requests, complaints = browser.new_page(), [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: complaints.append(message.text))
        page.on("pageerror", lambda error: complaints.append(error))
        page.goto(path.as_uri())
        section = page.locator(".slider").first
        first, marker = section.inner_text(), section.locator("circle").first.get_attribute("cx")
        section.locator("input").press("End")
        product, price = section.locator("h3").inner_text().rsplit(" at ", 1)
        shown = (
            section.locator("tbody tr")
            .nth(BRANDS.index(product))
            .locator(".cell")
            .all_inner_texts()
        )
        curve = rich.probability_curve("price", product, float(price), at="sample")
        share = curve["mean"][product].item()
        assert float(shown[0].rstrip("%")) == pytest.approx(100 * share, abs=0.2)
        assert float(shown[2]) == pytest.approx(1000 * share * float(price), rel=0.03)
        assert section.locator("circle").first.get_attribute("cx") != marker
        assert (requests, complaints) == ([path.as_uri()], [])
        page.emulate_media(media="print")
        assert not section.locator("input").is_visible()
        still = browser.new_context(java_script_enabled=False).new_page()
        still.goto(path.as_uri())
        assert still.locator(".slider").first.inner_text().split() == first.split()
        browser.close()
