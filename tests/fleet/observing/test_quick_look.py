import numpy as np
import pandas as pd
import pytest
from browser import CHROMIUM, Tab, chromium
from eventful_array import change_resonator
from sky_files import DURATION_S, samples, write_manifest, write_stream
from tiny_array import DEAD, LIVE
from venom_fleet import observe

A, B, C, _ = LIVE
MARKUP = "</script><img src=x onerror=alert(1)>"

pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="no chromium on PATH")


def test_the_page_shows_the_tables_counts_and_a_chosen_pixel(home, sky, out):
    for name, x, y in ((A, 0, 0), (B, 1, 1), (DEAD, 0, 1)):
        change_resonator(home, name, pixel_x=x, pixel_y=y, beam_flag=0)
    change_resonator(home, B, name=MARKUP)
    write_stream(sky.with_name(f"{B}.npz"), samples(B)[: len(samples(B)) // 2])
    manifest = write_manifest(sky.parent, (A, f"{A}.npz"), (MARKUP, f"{B}.npz"), (DEAD, f"{DEAD}.npz"))
    result = observe(home, manifest, 1, out, look=out.with_suffix(".html"))
    page, exposures_s = result.quick_look, pd.Series({each.id: each.exposure_s for each in result.resonators})
    table = pd.read_parquet(out)
    kept = table[table.flag == 0]
    own = kept[kept.resonator == MARKUP]
    mean_ev = np.average(own.energy_ev, weights=own.weight)
    with chromium() as browser:
        tab = Tab.open(browser)
        tab.show_report(page)

        def drawn(chart, trace=0):
            return tab.page.evaluate(f"(({{x, y, z}}) => ({{x, y, z}}))(byId('{chart}').data[{trace}])")

        def total(curve):
            return np.nansum(np.diff(curve["x"])[::2] * np.array(curve["y"][::2], float))

        tab.page.select_option("#left-choice", "kept")
        assert drawn("left", 1)["z"] == [[len(kept) - len(own), None], [None, len(own)]]
        assert drawn("right", 1)["z"][1][1] == pytest.approx(mean_ev, rel=1e-4)
        assert f"{len(kept) / len(table):.1%}" in tab.page.inner_text("#share")
        rates_hz = kept.groupby("resonator", observed=True).weight.sum() / exposures_s
        assert total(drawn("spectrum")) == pytest.approx(rates_hz.sum(), rel=1e-3)
        tab.click_chart("left", 1, 1)
        tab.page.wait_for_selector(f"#a-summary:has-text('1 pixel: {len(own)} of ')")
        curve = drawn("curve")
        assert total(curve) == pytest.approx(own.weight.sum(), rel=0.07)  # its last bin is live only in part
        assert not any(y for x, y in zip(curve["x"][::2], curve["y"][::2], strict=True) if x > DURATION_S / 2)
    assert (tab.errors, tab.requests) == ([], [page.as_uri()])
