"""The interactive page, in a headless browser."""

import os
import shutil
import sys

import cvxpy as cp
import numpy as np
import pytest
from selenium import webdriver
from selenium.webdriver import ActionChains
from selenium.webdriver.common.actions.action_builder import ActionBuilder
from selenium.webdriver.support.wait import WebDriverWait

import cvxcubic as cc

NAMES = ["<b>cost</b> & $x$", "</script><img src=x onerror='window.ran=1'>", "mass"]
PLOT = "document.querySelector('.js-plotly-plot')"
SHOWN = "[...document.querySelectorAll('.scatterlayer .point')].map(dot => dot.style.opacity == 1)"


@pytest.fixture(scope="module")
def front():
    x = cp.Variable(3, name="<i>x</i>")
    costs = [cp.sum_squares(x - corner) for corner in np.eye(3)]
    return cc.VectorProblem(dict(zip(NAMES, costs, strict=True))).pareto_front(20)


@pytest.fixture
def browser(front, tmp_path):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not (chromium and (driver := shutil.which("chromedriver"))):
        pytest.skip("Chromium and chromedriver are not both installed")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    for flag in (
        "headless=new",
        "disable-background-networking",
        "disable-component-update",
        "disable-sync",
        "no-first-run",
        "enable-unsafe-swiftshader",
        "window-size=1300,950",
        "host-resolver-rules=MAP * ~NOTFOUND",
    ):
        options.add_argument(f"--{flag}")
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")  # Chromium does not start as root without it.
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    front.to_html(tmp_path / "front.html")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        opened.get((tmp_path / "front.html").as_uri())
        wait_for(opened, "document.querySelector('.cvxcubic-tally')")
        yield opened


def wait_for(browser, script):
    return WebDriverWait(browser, 15, 0.1).until(
        lambda _: browser.execute_script(f"return {script}")
    )


def boxes(browser, selector):
    """The left, top, right and bottom of each element."""
    script = """return [...document.querySelectorAll(arguments[0])].map(each => {
        const box = each.getBoundingClientRect();
        return [box.left, box.top, box.right, box.bottom]})"""
    return np.array(browser.execute_script(script, selector))


def press(browser, *path):
    """A click at one place, or a drag along several."""
    actions = ActionBuilder(browser, duration=50)
    actions.pointer_action.move_to_location(*map(int, path[0])).move_by(1, 0).move_by(-1, 0)
    actions.pointer_action.pause(0.3).pointer_down()
    for place in path[1:]:
        actions.pointer_action.move_to_location(*map(int, place))
    actions.pointer_action.pointer_up()
    actions.perform()


@pytest.mark.slow
def test_the_page(browser, front, tmp_path):
    # Names stay text, and nothing is fetched.
    titles = wait_for(
        browser, "[...document.querySelectorAll('.axis-title')].map(t => t.textContent)"
    )
    assert titles == [*(f"{name} (min)" for name in NAMES), "point"]
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []

    dots = boxes(browser, ".scatterlayer .point").reshape(-1, 2, 2).mean(axis=1)
    press(browser, dots[-1])
    text = wait_for(browser, "document.querySelector('.cvxcubic-point h3')?.parentNode.innerText")
    assert "Point 19: weakly_efficient" in text and NAMES[1] in text
    assert f"<i>x</i>[2]\t{front.x[19, 2] + 0.0:.7g}" in text and "weights" in text
    assert browser.execute_script("return window.ran") is None

    # A brush on the third objective's axis keeps the scatter's points that lie within it.
    left, top, right, bottom = boxes(browser, ".axis-brush .background")[2]
    press(browser, *(((left + right) / 2, y) for y in np.linspace(top + 80, bottom - 80, 4)))
    wait_for(browser, f"{SHOWN}.includes(false)")
    low, high = browser.execute_script(f"return {PLOT}.data[1].dimensions[2].constraintrange")
    is_within = (low <= front["mass"]) & (front["mass"] <= high)
    assert wait_for(browser, SHOWN) == is_within.tolist() and is_within.any()

    # A box on the scatter filters the lines too.
    left, top, _, bottom = boxes(browser, ".nsewdrag")[0]
    edge = (dots[9, 0] + dots[10, 0]) / 2
    press(browser, *np.linspace([left + 2, top + 2], [edge, bottom - 2], 4))
    assert wait_for(browser, f"{PLOT}.data[1].dimensions[3].constraintrange") == [-0.4, 9.4]
    wait_for(browser, f"{SHOWN}.filter(Boolean).length == {is_within[:10].sum()}")
    assert browser.get_log("browser") == []
    browser.save_screenshot(str(tmp_path / "page.png"))

    ActionChains(browser).double_click().perform()
    wait_for(browser, f"{SHOWN}.filter(Boolean).length == {is_within.sum()}")


def test_the_figure_keeps_its_script_wherever_it_goes(front, tmp_path):
    figure = front.explore()
    assert figure.data[0].x == tuple(front.f[:, 0])
    figure.write_html(tmp_path / "own.html", include_plotlyjs=False)
    pages = (tmp_path / "own.html").read_text(), figure._repr_mimebundle_()["text/html"]
    assert all("cvxcubic-tally" in page for page in pages)
    assert len(front[:0].explore().data[0].x) == 0


def test_the_missing_extra_is_named(front, monkeypatch):
    monkeypatch.setitem(sys.modules, "plotly", None)
    with pytest.raises(ImportError, match=r"cvxcubic\[interactive\]"):
        front.explore()
