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
SCREENS = {"laptop": (1280, 800, False), "phone": (390, 844, True)}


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
    def open(cls, browser, width=1440, height=900, touch=False):
        size = {"width": width, "height": height}
        tab = cls(browser.new_page(viewport=size, has_touch=touch, is_mobile=touch))
        tab.page.set_default_timeout(PATIENCE_MS)
        tab.page.on("request", lambda request: tab.requests.append(request.url))
        tab.page.on("pageerror", lambda error: tab.errors.append(str(error.stack)))
        tab.page.on("console", lambda message: message.type == "error" and tab.errors.append(message.text))
        return tab

    def show_report(self, file, fragment=""):
        earlier = len(self.errors)
        self.page.goto(file.as_uri() + fragment)
        assert self.errors[earlier:] == []
        self.page.wait_for_selector("body[data-ready]")

    def click_pixel(self, x, y):
        self.click_chart("map", x, y)
        self.page.wait_for_selector("#resonator .js-plotly-plot")

    def place(self, chart, x, y):
        """On the screen, of a point in the units of the chart's axes."""
        self.page.locator(f"#{chart}").scroll_into_view_if_needed()
        script = """([chart, x, y]) => {
            const map = document.getElementById(chart), box = map.getBoundingClientRect();
            const { xaxis, yaxis } = map._fullLayout;
            return [box.left + xaxis._offset + xaxis.l2p(x), box.top + yaxis._offset + yaxis.l2p(y)];
        }"""
        return self.page.evaluate(script, [chart, x, y])

    @property
    def has_touch(self):
        return self.page.evaluate("navigator.maxTouchPoints > 0")

    def click_chart(self, chart, x, y):
        """With a finger where the screen takes one, else with the mouse."""
        place = self.place(chart, x, y)
        if self.has_touch:
            return self.page.touchscreen.tap(*place)
        self.page.mouse.move(*place)
        self.page.wait_for_selector(f"#{chart} .hovertext")
        self.page.mouse.click(*place)

    def drag(self, start, end):
        """Likewise, between two places on the screen."""
        if not self.has_touch:
            self.page.mouse.move(*start)
            self.page.mouse.down()
            self.page.mouse.move(*end, steps=4)
            return self.page.mouse.up()
        screen = self.page.context.new_cdp_session(self.page)
        for step in range(6):
            x, y = (a + (b - a) * min(step, 4) / 4 for a, b in zip(start, end, strict=True))
            kind = "touchMove" if step else "touchStart"
            screen.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [{"x": x, "y": y}]})
            self.page.wait_for_timeout(
                120 if step > 3 else 20
            )  # The finger rests, or the page would glide on.
        screen.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})

    def swipe_scrolls(self, chart):
        """Whether a finger that is drawn across the chart moves the page and leaves the axes alone."""
        found = self.page.locator(f"#{chart}")
        found.evaluate("chart => chart.scrollIntoView({ block: 'center' })")
        ranges, box = "({ layout }) => [layout.xaxis.range, layout.yaxis.range]", found.bounding_box()
        before, x, y = found.evaluate(ranges), box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
        self.drag((x, y - 30), (x + 25, y + 50))
        return found.bounding_box()["y"] > box["y"] + 30 and found.evaluate(ranges) == before
