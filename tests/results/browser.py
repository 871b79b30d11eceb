"""A headless browser, and the page of a front as a reader handles it.

The tests take Chromium, and are skipped without it. With TORCHFRONT_BROWSER set to chromium or
firefox they take that one, and fail without it.
"""

import os
import shutil

import pytest
from selenium import webdriver
from selenium.webdriver.common.actions.action_builder import ActionBuilder
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.ui import Select, WebDriverWait

PROGRAMS = {
    "chromium": (("chromium", "chromium-browser"), "chromedriver"),
    "firefox": (("firefox-esr", "firefox"), "geckodriver"),
}
CHROMIUM_FLAGS = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
)
DOTS = "#scatter .traceselected .point"


def start_browser():
    asked = os.environ.get("TORCHFRONT_BROWSER")
    if asked and asked not in PROGRAMS:
        pytest.fail(f"TORCHFRONT_BROWSER must be one of {list(PROGRAMS)}, got {asked!r}")
    names, driver_name = PROGRAMS[asked or "chromium"]
    program, driver = next(filter(None, map(shutil.which, names)), None), shutil.which(driver_name)
    if not (program and driver):
        (pytest.fail if asked else pytest.skip)(f"needs {names[0]} and {driver_name} on the PATH")
    options = webdriver.FirefoxOptions() if asked == "firefox" else webdriver.ChromeOptions()
    options.binary_location = program
    if asked == "firefox":
        # Only by this protocol does Firefox report errors and take any width. Chromium does
        # without it, since closing its connection can take ten seconds.
        options.enable_bidi = True
        options.add_argument("--headless")
        return webdriver.Firefox(options, webdriver.FirefoxService(driver))
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in (*CHROMIUM_FLAGS, *["--no-sandbox"] * as_root):
        options.add_argument(flag)
    return webdriver.Chrome(options, webdriver.ChromeService(driver))


class Page:
    def __init__(self, browser, path):
        self.browser, self.path, self._errors = browser, path, []
        self._firefox = isinstance(browser, webdriver.Firefox)
        if self._firefox:
            browser.script.add_javascript_error_handler(lambda x: self._errors.append(x.text))

    def new_errors(self):
        if not self._firefox:
            return self.browser.get_log("browser")
        errors, self._errors = self._errors, []
        return errors

    def show(self, front, **options):
        front.plot(self.path, **options)
        self.resize(1280)
        self.browser.execute_script("history.replaceState(null, '')")
        self.browser.get(self.path.as_uri())

    def resize(self, width, height=1400):
        size = {"width": width, "height": height}
        if self._firefox:
            window = self.browser.current_window_handle
            self.browser.browsing_context.set_viewport(context=window, viewport=size)
        else:
            metrics = size | {"deviceScaleFactor": 1, "mobile": False}
            self.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)

    def wait(self, condition):
        return WebDriverWait(self.browser, 10, 0.02).until(lambda _: condition())

    def find(self, selector):
        return self.browser.find_element(By.CSS_SELECTOR, selector)

    def each(self, selector, expression):
        script = f"return [...document.querySelectorAll(arguments[0])].map(x => {expression})"
        return self.browser.execute_script(script, selector)

    def texts(self, selector):
        return self.each(selector, "x.textContent")

    def boxes(self, selector):
        return self.each(selector, "x.getBoundingClientRect().toJSON()")

    def centres(self, selector=DOTS):
        return [(x["x"] + x["width"] / 2, x["y"] + x["height"] / 2) for x in self.boxes(selector)]

    @property
    def count(self):
        return self.texts("#count")[0]

    @property
    def listed(self):
        """The members in the table, in its order."""
        return [int(text.split()[0]) for text in self.texts("#members tbody th")]

    @property
    def ranges(self):
        return self.each("#scatter", "[x.layout.xaxis.range, x.layout.yaxis.range]")[0]

    def choose(self, menu, name):
        Select(self.find(f"#{menu}")).select_by_visible_text(name)

    def type(self, label, text):
        box = self.find(f'[aria-label="{label}"]')
        box.send_keys(Keys.BACKSPACE * len(box.get_property("value")) + text)

    def tool(self, name):
        self.find(f'#scatter [data-title="{name}"]').click()

    def point(self, *places, press=False):
        """Move the mouse through some places; with ``press``, hold its button from the first on."""
        actions = ActionBuilder(self.browser, duration=0)
        for k, (x, y) in enumerate(places):
            actions.pointer_action.move_to_location(round(x), round(y))
            if press and k == 0:
                actions.pointer_action.pointer_down()
        if press:
            actions.pointer_action.pointer_up()
        actions.perform()

    def drag(self, start, end):
        middle = [(a + b) / 2 for a, b in zip(start, end, strict=True)]
        self.point(start, middle, end, press=True)

    def hover(self, place):
        """Return the lines of the label there, which must differ from the one shown before."""
        before = self.texts(".hovertext .line")
        self.point(place)
        return self.wait(lambda: (now := self.texts(".hovertext .line")) != before and now)

    def brush(self, axis, start, end):
        """Drag along one of the parallel axes, between two shares of its length."""
        area, before = self.boxes("#parallel .nsewdrag")[0], self.count
        count = len(self.texts("#parallel .annotation"))
        y = area["y"] + area["height"] * (axis + 0.5) / count
        self.drag(*((area["x"] + share * area["width"], y) for share in (start, end)))
        self.wait(lambda: self.count != before)
