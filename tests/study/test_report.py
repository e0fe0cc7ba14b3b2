"""The report, as a real browser shows it."""

import shutil

import pytest
from playwright.sync_api import sync_playwright

import tailfield as tf
from tailfield.data import Stations
from tailfield.study.attempts import ModelFailedWarning
from tests.toys import Broken, Line, field

MARKUP = '<script>document.title="run"</script><b>$\\nosuch{x}$'
QUIET = ["gpu", "quic", "background-networking", "component-update", "sync"]


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("no chromium on PATH")
    plain, heights = field(n=30)
    stations = Stations.from_arrays(
        plain.x,
        plain.y,
        values=plain.values,
        value_name=MARKUP,
        covariates={"height": plain.x + plain.y},
    )
    models = {MARKUP: Line(covariates="height"), "flat": Line(), "broken": Broken()}
    with pytest.warns(ModelFailedWarning):
        result = tf.compare(models, stations, seed=7, thresholds=[20])
    path = result.report(tmp_path_factory.mktemp("report") / "report.html", target=heights)
    with sync_playwright() as playwright:
        flags = ["--no-first-run", *(f"--disable-{name}" for name in QUIET)]
        page = playwright.chromium.launch(executable_path=chromium, args=flags).new_page()
        page.requested = []
        page.on("request", lambda request: page.requested.append(request.url))
        page.goto(path.as_uri())
        yield page


def test_it_opens_with_the_verdict_and_ends_with_how_to_reproduce_it(page):
    titles = page.locator("h2").all_inner_texts()
    assert titles == ["Verdict", "Scores", "Calibration", MARKUP, "flat", "To reproduce this"]
    assert "is clearly the best" in page.locator(".verdict").inner_text()
    assert "“broken” failed" in page.locator(".verdict").inner_text()
    assert "Seed 7" in page.locator("section").last.inner_text()


def test_it_needs_no_other_file_and_every_figure_shows(page):
    assert [url for url in page.requested if not url.startswith("data:")] == [page.url]
    widths = page.eval_on_selector_all("img", "images => images.map(i => i.naturalWidth)")
    assert len(widths) >= 12 and min(widths) > 200
    assert "could not be drawn" not in page.inner_text("body")


def test_names_stay_text(page):
    assert page.title() == f"Predicting {MARKUP}"
    assert page.locator("script, b").count() == 0


def test_it_fits_a_phone_and_its_links_lead_to_sections(page):
    page.set_viewport_size({"width": 390, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    page.get_by_role("link", name="Calibration").click()
    assert abs(page.get_by_role("heading", name="Calibration").bounding_box()["y"]) < 80
