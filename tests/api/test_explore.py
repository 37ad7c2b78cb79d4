"""The page, in headless Chromium. CI sets SNEE_REQUIRE_BROWSER, so that it cannot skip them."""

import csv
import os
import shutil

import numpy as np
import pytest
from families import points
from selenium import webdriver
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.ui import Select, WebDriverWait

import snee_jax as snee

NAMES = ["</script><b>cost</b>", "=1+1", "größe %{x}"]
OFFLINE = """headless disable-gpu disable-quic no-first-run disable-background-networking
disable-component-update disable-sync disable-dev-shm-usage enable-unsafe-swiftshader"""


@pytest.fixture(scope="module")
def problem():
    return snee.normalize(points(np.eye(3), names=NAMES, labels=["R&D", "-y", "z"]))


@pytest.fixture
def browser(tmp_path):
    program, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (program and driver):
        assert not os.environ.get("SNEE_REQUIRE_BROWSER"), "Chromium or its driver is missing"
        pytest.skip("needs `chromium` and `chromedriver` on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in [*OFFLINE.split(), "window-size=1200,1100", *["no-sandbox"] * as_root]:
        options.add_argument(f"--{flag}")
    options.add_experimental_option("prefs", {"download.default_directory": str(tmp_path)})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        yield browser


def test_the_page_is_a_string_that_a_notebook_frames(problem, tmp_path):
    page = snee.explore(problem, tmp_path / "page.html")
    assert (tmp_path / "page.html").read_text("utf-8") == page
    assert NAMES[0] not in page and page._repr_html_().startswith("<iframe srcdoc=")
    with pytest.raises(ValueError, match="no folder"):
        snee.explore(problem, tmp_path / "missing" / "page.html")


def test_a_reader_sets_a_limit_clicks_a_point_and_downloads(problem, browser, tmp_path):
    snee.explore(problem, tmp_path / "page.html")
    browser.get((tmp_path / "page.html").as_uri())
    wait = WebDriverWait(browser, 30)

    def find(selector):
        return browser.find_element("css selector", selector)

    def chosen():
        cells = browser.find_elements("css selector", "#objectives td:nth-child(2)")
        return [float(cell.text) for cell in cells]

    assert "pronounced" in find("#verdict").text and NAMES[0] in find("h1").text
    assert wait.until(lambda _: find("#plane .xtitle")).text == NAMES[0]
    assert chosen() == pytest.approx([2 / 3] * 3, abs=1e-4)
    Select(find("#kind")).select_by_value("parallel")
    wait.until(lambda _: find("#whole .xtick"))

    find("#limit-0").send_keys(Keys.HOME, *[Keys.ARROW_RIGHT] * 20)
    assert 0.15 < chosen()[0] <= 0.2
    find("#download").click()
    wait.until(lambda _: (tmp_path / "front.csv").exists())
    heading, *rows = csv.reader((tmp_path / "front.csv").read_text("utf-8-sig").splitlines())
    assert heading[:4] == [f"'{NAMES[0]}", "'=1+1", NAMES[2], "R&D"]
    assert find("#count").text.startswith(f"{len(rows)} of")
    assert max(float(row[0]) for row in rows) <= 0.2

    find("#reset").click()
    browser.execute_async_script("requestAnimationFrame(() => setTimeout(arguments[0]))")
    point = max(
        browser.find_elements("css selector", "#plane .point")[:20], key=lambda p: p.rect["x"]
    )
    ActionChains(browser).move_to_element(point).pause(0.3).click().perform()
    wait.until(lambda _: chosen()[0] > 1)
    before = chosen()
    find("#walk").send_keys(Keys.HOME)
    assert chosen()[0] < before[0]

    browser.execute_cdp_cmd(
        "Emulation.setDeviceMetricsOverride",
        {"width": 360, "height": 700, "deviceScaleFactor": 1, "mobile": False},
    )
    wait.until(
        lambda _: browser.execute_script("return document.documentElement.scrollWidth") <= 360
    )
    assert not [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"]


def test_variables_that_differ_come_first_and_zeros_last(browser, tmp_path):
    aims = np.array([[-1.0, 3, 0], [-1, 3, 1]])
    problem = snee.normalize(points(aims, bounds=(0, None), labels=["zero", "R&D", "moves"]))
    snee.explore(problem, tmp_path / "page.html", front=snee.pareto_front(problem, 4))
    browser.get((tmp_path / "page.html").as_uri())

    def texts(selector):
        return [cell.text for cell in browser.find_elements("css selector", selector)]

    assert texts("#variables th") == ["R&D", "moves", "zero"]
    browser.find_element("css selector", "#walk").send_keys(Keys.HOME)
    assert texts("#variables th") == ["moves", "R&D", "zero"]
    assert texts("#holds li") == ["At the lower bound: zero."]
