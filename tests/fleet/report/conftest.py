import pytest
from browser import CHROMIUM, Tab, chromium


@pytest.fixture(scope="module")
def browser():
    if CHROMIUM is None:
        pytest.skip("no chromium on PATH; Debian's package of that name provides it")
    with chromium() as launched:
        yield launched


@pytest.fixture
def tab(browser):
    opened = Tab.open(browser)
    yield opened
    opened.page.close()
