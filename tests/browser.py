"""Headless Chromium, watched for errors and for what it asks for."""

import shutil
from contextlib import contextmanager
from dataclasses import dataclass, field

from playwright.sync_api import Page, sync_playwright

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")

# Left to itself, Chromium calls its maker at every start.
_QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
PATIENCE_MS = 90_000


@contextmanager
def chromium():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=_QUIET)


@dataclass
class Tab:
    page: Page
    requests: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)

    @classmethod
    def open(cls, browser):
        tab = cls(browser.new_page(viewport={"width": 1440, "height": 900}))
        tab.page.set_default_timeout(PATIENCE_MS)
        tab.page.on("request", lambda request: tab.requests.append(request.url))
        tab.page.on("pageerror", lambda error: tab.errors.append(str(error.stack)))
        tab.page.on("console", lambda message: message.type == "error" and tab.errors.append(message.text))
        return tab

    def show_report(self, file, fragment=""):
        self.page.goto(file.as_uri() + fragment)
        assert self.page.locator("body[data-ready]").count(), self.errors

    def click_pixel(self, x, y):
        self.click_chart("map", x, y)
        self.page.wait_for_selector("#resonator .js-plotly-plot")

    def click_chart(self, chart, x, y):
        """With the mouse, at a place in the units of the chart's axes."""
        self.page.locator(f"#{chart}").scroll_into_view_if_needed()
        script = """([chart, x, y]) => {
            const map = document.getElementById(chart), box = map.getBoundingClientRect();
            const { xaxis, yaxis } = map._fullLayout;
            return [box.left + xaxis._offset + xaxis.l2p(x), box.top + yaxis._offset + yaxis.l2p(y)];
        }"""
        self.page.mouse.move(*(place := self.page.evaluate(script, [chart, x, y])))
        self.page.wait_for_selector(f"#{chart} .hovertext")
        self.page.mouse.click(*place)
