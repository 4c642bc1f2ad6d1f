"""The quick look of a made-up sky with known rates, at both widths, by mouse, finger and keyboard."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from browser import CHROMIUM, SCREENS, Tab, chromium
from venom_fleet.fleet.observing.parts import ROW
from venom_fleet.fleet.observing.quick_look import write_page
from venom_fleet.fleet.observing.result import ObservedResonator, Use

COLUMNS, ROWS, DURATION_S = 6, 4, 8
SPACED = 'top, "right"'
NAMES = [SPACED if (x, y) == (5, 3) else f"p{x}{y}" for y in range(ROWS) for x in range(COLUMNS)]
STAR = [f"p{x}{y}" for y in range(3) for x in range(3)]
NO_MODEL, DARK, ALL_FLAGGED, LATE = "p03", "p13", "p23", "p11"

pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="no chromium on PATH")
on_the_laptop = pytest.mark.parametrize("screen", ["laptop"], indirect=True)


def good_times(name):
    """Nothing was written from 4 s to 5 s, and the star's middle pixel began 2 s late."""
    return np.array([[2.0 * (name == LATE), 4], [5, DURATION_S]])


def photons_of(name):
    """A star's pixel has 96 photons a second at 1.5 eV: 64 kept, of weight 1.5. The sky has 16, at 1 eV."""
    rate_hz, weight, energy_ev = (64, 1.5, 1.5) if name in STAR else (16, 1, 1)
    time_s = np.concatenate([np.arange(start + 1e-4, end, 1 / rate_hz) for start, end in good_times(name)])
    rows = np.zeros(0 if name in (NO_MODEL, DARK) else len(time_s), ROW)
    rows["time_s"], rows["weight"], rows["energy_ev"] = time_s[: len(rows)], weight, energy_ev
    rows["flag"] = name == ALL_FLAGGED
    return rows


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    rows = [photons_of(name) for name in NAMES]
    resonators = [
        ObservedResonator(
            id=name,
            state=Use.FLAGGED if name == NO_MODEL else Use.OBSERVED,
            photons=len(rows[n]),
            kept=int((rows[n]["flag"] == 0).sum()),
            exposure_s=float(np.diff(good_times(name)).sum()) * (name != NO_MODEL),
            pixel_x=n % COLUMNS,
            pixel_y=n // COLUMNS,
        )
        for n, name in enumerate(NAMES)
    ]
    photons = SimpleNamespace(
        resonators=resonators,
        segments={},
        range_ev=(1, 1.5),
        span_s=(0, DURATION_S),
        good_times={name: good_times(name) for name in NAMES if name != NO_MODEL},
        blocks=lambda: ((n, 0, each) for n, each in enumerate(rows)),
    )
    observation = SimpleNamespace(
        **{"array": "sky", "cooldown": 1, "estimator": "venom", "image_sha256": None, "out": [Path("a.csv")]},
        **{name: sum(getattr(each, name) for each in resonators) for name in ("photons", "kept")},
        **{"resonators": resonators, "duration_s": DURATION_S, "problems": [], "notes": []},
    )
    write_page(photons, observation, page := tmp_path_factory.mktemp("look") / "look.html")
    return page


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@pytest.fixture(scope="module", params=SCREENS)
def screen(browser, file, request):
    tab = Tab.open(browser, *SCREENS[request.param])
    tab.show_report(file)
    yield tab
    tab.page.close()


@pytest.fixture
def page(screen):
    yield screen.page
    assert screen.errors == []
    screen.page.click("#whole")
    screen.page.select_option("#drag", index=0)


def wait_for_set(page, key, names):
    page.wait_for_function("([id, list]) => byId(id).value === list", arg=[f"{key}-ids", " ".join(names)])


def type_set(page, key, text):
    page.fill(f"#{key}-ids", text)
    page.press(f"#{key}-ids", "Enter")


def curve(page, chart, name):
    """The edges of each bin, and its value."""
    x, y = page.evaluate(
        f"(({{ x, y }}) => [x, y])(byId('{chart}').data.find((each) => each.name === '{name}'))"
    )
    return np.reshape(x, (-1, 2)), np.array(y[::2], float)


def test_pixels_are_added_and_taken_away_by_box_and_click(page, screen):
    page.select_option("#drag", "box")
    screen.drag(screen.place("left", -0.2, -0.2), screen.place("left", 2, 2))
    wait_for_set(page, "a", STAR)
    screen.click_chart("right", 1, 1)
    wait_for_set(page, "a", [name for name in STAR if name != "p11"])
    page.select_option("#drag", index=0)
    page.check("#b-active")
    for x in (4, 5):
        screen.click_chart("left", x, 0)
    wait_for_set(page, "b", ["p40", "p50"])
    assert page.inner_text("#b-summary") == "2 pixels: 224 of 224 kept (100.0%), 32 photons/s"
    page.click("#a-clear")
    assert page.url.endswith("#b=p40+p50")


@on_the_laptop
def test_a_sets_rate_is_weighted_and_counts_only_live_time(page):
    type_set(page, "a", ", ".join(STAR))
    type_set(page, "b", "p40 p50")
    for name, rate_hz, energy_ev in (("Set A", 9 * 96, 1.5), ("Set B", 2 * 16, 1)):
        edges, density = curve(page, "spectrum", name)
        [[peak]] = np.nonzero(density)
        assert edges[peak, 0] <= energy_ev <= edges[peak, 1]
        assert density[peak] * np.ptp(edges[peak]) == pytest.approx(rate_hz)
        edges, rates = curve(page, "curve", name)
        paused = (edges[:, 0] >= 4) & (edges[:, 1] <= 5)
        assert paused.any()
        np.testing.assert_allclose(rates, np.where(paused, np.nan, rate_hz))


@on_the_laptop
def test_the_address_keeps_the_sets_and_an_unknown_id_is_named(page):
    type_set(page, "b", SPACED)
    type_set(page, "a", "p10;p00 <b>q")
    assert page.inner_text("#unknown") == "No resonator has the ID <b>q."
    page.reload()
    wait_for_set(page, "a", ["p00", "p10"])
    assert page.is_hidden("#unknown")
    assert page.inner_text("#b-summary").startswith("1 pixel: 112 of 112 kept")
    page.click("#whole")
    assert [page.input_value(f"#{key}-ids") for key in "ab"] == ["", ""]
    type_set(page, "a", "p00 p10")
    assert page.inner_text("#a-summary").startswith("2 pixels")


@on_the_laptop
def test_the_keyboard_reaches_and_chooses_pixels(page):
    page.press("#left-choice", "Tab")
    for key in ("Enter", "ArrowRight", "Space", "ArrowUp", "Enter", "ArrowDown", "Enter"):
        page.keyboard.press(key)
    wait_for_set(page, "a", ["p00", "p11"])
    assert page.inner_text("#cursor") == "p10: 448 of 448 kept (100.0%), 96 photons/s"
    page.keyboard.press("Tab")
    assert page.evaluate("document.activeElement.id") == "right-choice"


@on_the_laptop
def test_both_images_zoom_together_until_the_whole_array_is_asked_for(page, screen):
    widths = "['left', 'right'].map((id) => byId(id).layout.xaxis.range).map(([low, high]) => high - low)"
    for width, side in ((390, "h"), (1280, "v")):  # The images are made anew when their colour bars turn.
        page.set_viewport_size({"width": width, "height": 800})
        page.wait_for_function(f"(byId('right').data[1].colorbar.orientation ?? 'v') === '{side}'")
    page.select_option("#drag", "zoom")
    screen.drag(screen.place("left", 0, 0), screen.place("left", 2, 2))
    page.wait_for_function(f"{widths}.every((width) => width < 4)")
    screen.click_chart("right", 1, 1)
    wait_for_set(page, "a", ["p11"])
    assert max(page.evaluate(widths)) < 4
    page.click("#whole")
    assert page.evaluate(widths) == pytest.approx([COLUMNS, COLUMNS])


@on_the_laptop
def test_each_cause_of_a_blank_pixel_has_its_own_colour_and_mark(page):
    blanks = page.evaluate("(({ z, text }) => [z[3], text[3]])(byId('right').data[0])")
    assert len(set(blanks[0][:3])) == 3 and blanks[1][:4] == ["×", "0", "!", ""]
    assert page.locator("#right-key span").all_text_contents() == ["×no model", "0no photons", "!all flagged"]


@pytest.mark.parametrize("screen", ["phone"], indirect=True)
def test_a_swipe_on_a_chart_scrolls_and_chooses_nothing(page, screen):
    assert screen.swipe_scrolls("right") and screen.swipe_scrolls("spectrum")
    assert page.input_value("#a-ids") == ""
    assert page.evaluate("document.documentElement.scrollWidth") == page.viewport_size["width"]
