from xml.etree import ElementTree

import pytest
from browser import PROGRAM, Browser
from report_tools import NAME, decay, quietly

from dlr_hpc.cases import built_in_cases
from dlr_hpc.report.document import write_report

pytestmark = pytest.mark.skipif(PROGRAM is None, reason="no Chromium or Chrome is on the PATH")

COARSE = {"model": {"mesh_size": 0.1}, "time": {"end": 0.0044}}
FISHER = (COARSE, {"parameters", "correlations", "field-nu", "field-u"})
CASES = {
    "fisher-kpp": FISHER,
    "fisher-kpp-sensors": FISHER,
    "fisher-kpp-large": FISHER,
    "heat": ({"model": {"mesh_size": 0.1}}, {"parameters", "field-u"}),
    "scratch-assay": ({"filter": {"passes": 2}}, {"parameters", "correlations", "field-u"}),
    "lorenz96": ({"time": {"end": 5.0}}, {"field-state"}),
    "arteries": (
        {"model": {"cell_size": 0.03}, "time": {"spin_up": 0.0, "end": 0.03}},
        {"parameters", "field-velocity", "waveforms"},
    ),
}
CUT_OFF = """[...document.querySelectorAll("figure text")].filter(text => {
    const a = text.getBoundingClientRect();
    const b = text.closest("figure > svg").getBoundingClientRect();
    return a.width && (a.left < b.left - 1 || a.right > b.right + 1 || a.top < b.top - 1
        || a.bottom > b.bottom + 1);
}).map(text => text.textContent)"""


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    browser = Browser(tmp_path_factory.mktemp("profile"))
    try:
        browser.start()
        yield browser
    finally:
        browser.close()


def test_the_browser_notices_errors_and_requests(browser, tmp_path):
    (tmp_path / "bad.html").write_text("<img src='missing.png'><script>undefinedName()</script>")
    console, requests = browser.open(tmp_path / "bad.html")
    assert "undefinedName" in str(console) and requests == [(tmp_path / "missing.png").as_uri()]


@pytest.mark.parametrize("case", built_in_cases())
def test_every_built_in_case(browser, tmp_path, case):
    settings, figures = CASES[case]
    if case == "scratch-assay":
        rows = [
            f"{t},{x},{1e-3 * (t > 0 or x < 600)}" for t in (0, 6) for x in range(50, 1900, 100)
        ]
        (tmp_path / "cells.csv").write_text("\n".join(["time_h,x_um,density_per_um2", *rows]))
        settings = settings | {"observations": {"file": tmp_path / "cells.csv"}}
    smoothed = quietly(case, tmp_path / "run", **settings).summary["method"] == "smoother"
    of_data = ("fit", "residuals") if smoothed else ("sensors", "innovations")
    page = tmp_path / "run" / "report.html"
    assert page.stat().st_size < 5e6
    assert browser.open(page) == ([], [])
    offered = browser.evaluate("[...document.querySelectorAll('button')].map(b => b.dataset.file)")
    assert {f"{name}.svg" for name in {*figures, *of_data}} <= set(offered)
    # That one has no truth, and goes to full order.
    assert ("filter.svg" in offered) == (case != "scratch-assay")
    assert browser.evaluate(CUT_OFF) == []


def test_a_figure_is_saved_as_a_file_of_its_own_and_names_stay_text(browser, tmp_path):
    for run in "ab":
        quietly(decay(NAME, NAME, "<i>s</i>"), tmp_path / run, filter={"method": "filter"})
    write_report([tmp_path / "a", tmp_path / "b"], tmp_path / "both.html")
    assert browser.open(tmp_path / "both.html") == ([], [])
    assert browser.open(tmp_path / "a" / "report.html") == ([], [])
    assert browser.evaluate("document.title") == "a"

    options = {"behavior": "allow", "downloadPath": str(tmp_path), "eventsEnabled": True}
    browser.call("Browser.setDownloadBehavior", **options)
    browser.evaluate("document.querySelector('button').click()")
    browser.wait_for(lambda event: event.get("params", {}).get("state") == "completed")
    saved = ElementTree.parse(tmp_path / "parameters.svg").getroot()
    assert "time (<i>s</i>)" in saved.itertext()
    assert browser.open(tmp_path / "parameters.svg") == ([], [])
