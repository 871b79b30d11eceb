"""The interactive page, in headless Chromium."""

import os
import shutil
import sys

import pytest
import torch
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.support.ui import Select, WebDriverWait

from torchfront import Front

NAME = '</script><b>$a$</b> &amp; %{x} <img src="x">'
FLAGS = (
    *("--headless", "--disable-quic", "--no-first-run", "--disable-background-networking"),
    *("--disable-component-update", "--disable-sync", "--window-size=1100,1300"),
    *("--use-angle=swiftshader", "--enable-unsafe-swiftshader"),  # Parallel coordinates use WebGL.
)


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not (program and (driver := shutil.which("chromedriver"))):
        pytest.skip("chromium and chromedriver are not on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in (*FLAGS, *["--no-sandbox"] * as_root):
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield opened


def front_of(m):
    t = torch.linspace(0, 1, 11, dtype=torch.float64)
    values = torch.stack([t**2, (1 - t) ** 2, 1 + t, 2 - t][:m], dim=1)
    extras = {"metrics": {"accuracy": 90 - 10 * t}, "constraints": {"stress": t[:, None] + t}}
    return Front(t[:, None], values, [NAME, "b", "c", "d"][:m], **extras)


def show(browser, front, folder):
    front.plot(folder / "front.html")
    browser.get((folder / "front.html").as_uri())
    return browser.find_elements(By.CSS_SELECTOR, "#scatter .trace:first-child .point")


def texts(browser, selector):
    found = WebDriverWait(browser, 10).until(
        lambda _: browser.find_elements(By.CSS_SELECTOR, selector)
    )
    return [element.get_attribute("textContent") for element in found]


def test_hovering_reads_a_member_and_the_axes_can_be_switched(browser, tmp_path):
    points = show(browser, front_of(2), tmp_path)
    webdriver.ActionChains(browser, duration=0).move_to_element(points[5]).perform()
    assert texts(browser, ".hovertext .line") == [
        "member 5 (knee)",
        *(f"{NAME}: 0.25", "b: 0.25", "accuracy: 85", "least stress: 0.5", "largest stress: 1.5"),
    ]
    assert texts(browser, ".xtitle") == [NAME]
    Select(browser.find_element(By.ID, "y")).select_by_visible_text("accuracy")
    assert texts(browser, ".ytitle") == ["accuracy"]
    assert "85" in texts(browser, ".ytick") or "86" in texts(browser, ".ytick")
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []
    assert browser.get_log("browser") == []


def test_four_objectives_get_parallel_coordinates_that_can_be_brushed(browser, tmp_path):
    show(browser, front_of(4), tmp_path)
    assert texts(browser, "#parallel .axis-title")[:5] == [NAME, "b", "c", "d", "accuracy"]
    axis = browser.find_elements(By.CSS_SELECTOR, "#parallel .axis-brush .background")[2]
    reach = round(0.24 * axis.rect["height"])
    drag = webdriver.ActionChains(browser, duration=50).move_to_element_with_offset(axis, 0, reach)
    drag.click_and_hold().move_by_offset(0, -reach).move_by_offset(0, -reach).release().perform()
    WebDriverWait(browser, 10).until(lambda _: texts(browser, "#count")[0].startswith("5 of 11"))


def test_without_plotly_the_error_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "plotly.offline", None)
    with pytest.raises(ImportError, match=r"torchfront\[html\]"):
        front_of(2).plot(tmp_path / "front.html")
    assert not list(tmp_path.iterdir())
