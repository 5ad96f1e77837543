import shutil
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.controller.api.dashboard.crowd import named_fat_tree, register_stages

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


@pytest.fixture(scope="package")
def crowd(tmp_path_factory):
    """A k = 8 fat-tree with 200 live coflows: its `stages`, and one that is `wide`. Leave it as it was."""
    with named_fat_tree(tmp_path_factory.mktemp("crowd")) as live:
        live.stages = register_stages(live, range(199))
        flows = [{"src": "node1", "dst": "node2", "size": "1 GB", "dst_port": 5000 + number} for number in range(230)]
        live.wide = live.client.submit({"name": "wide", "flows": flows})
        yield live
        assert not live.faults(), live.log()
