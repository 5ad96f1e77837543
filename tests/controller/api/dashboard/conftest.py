import shutil
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect, sync_playwright

SCREENS = {
    "desktop": {"viewport": {"width": 1440, "height": 860}},
    "phone": {"viewport": {"width": 375, "height": 740}, "is_mobile": True, "has_touch": True},
}

expect.set_options(timeout=60_000)


def pytest_itemcollected(item):
    item.add_marker("process")


@pytest.fixture(scope="package")
def browser():
    if not (chromium := shutil.which("chromium")):
        pytest.skip("needs Chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=["--no-proxy-server"])


@pytest.fixture(params=SCREENS)
def screen(request):
    return request.param


@pytest.fixture
def page(browser, screen):
    """A tab, whose page must break no rule of its own policy, throw nothing, and ask only one server."""
    with browser.new_context(**SCREENS[screen]) as context:
        page, faults, servers = context.new_page(), [], set()
        page.set_default_timeout(60_000)
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda line: line.type == "error" and "to load" not in line.text and faults.append(line))
        page.on("request", lambda request: servers.add(urlsplit(request.url).netloc))
        yield page
        page.unroute_all(behavior="ignoreErrors")
        assert not faults
        assert len(servers) == 1
