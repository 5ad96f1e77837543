import re
import shutil
from contextlib import contextmanager
from itertools import pairwise

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.agents.simulated import Simulated, StatedController
from tests.controller.api.fake_service import FLOWS, TOKEN, UNSIZED
from tests.controller.live import LiveController
from tests.testbed import eventually
from topology.generators import fat_tree

MARKUP = '<img src=x onerror="alert(1)"><b>bold</b>'
ACROSS = [{"src": "10.0.0.1", "dst": "10.0.0.32", "size": "1 GB", "id": MARKUP}]

expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium")):
        pytest.skip("needs Chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=["--no-proxy-server"])


@contextmanager
def visit(browser, url):
    """The dashboard, which must break no rule of its own policy, throw nothing, and ask no other server."""
    with browser.new_context(viewport={"width": 1440, "height": 860}) as context:
        page, faults = context.new_page(), []
        page.set_default_timeout(60_000)
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda line: line.type == "error" and "to load" not in line.text and faults.append(line))
        page.on("request", lambda request: request.url.startswith(url) or faults.append(request))
        page.goto(url)
        yield page
        assert not faults


def test_a_coflow_is_followed_live_and_its_name_stays_text(browser, live_controller):
    with visit(browser, live_controller.url) as page:
        expect(page.locator(".node.switch")).to_have_count(20)
        expect(page.locator(".cable")).to_have_count(64)
        coflow = live_controller.client.submit({"name": MARKUP, "flows": ACROSS})
        row = page.locator(f'tr[data-id="{coflow["id"]}"]')
        expect(row.get_by_role("button")).to_have_text(MARKUP)
        expect(row).to_contain_text(re.compile(r"active0%11 GB(.|[\d.]+ s).[\d.]+ s.0\.0%"))

        row.click()
        expect(page.locator("#chosen-name")).to_have_text(MARKUP)
        expect(page.locator("main img, main b")).to_have_count(0)
        expect(page.locator(".cable.route")).to_have_count(6)
        expect(page.locator(".node.route")).to_have_count(7)
        expect(page.locator(".cable.bottleneck")).to_have_count(len(coflow["bottleneck_links"]))

        live_controller.deliver(coflow, 0.505)
        expect(row).to_contain_text("50%")
        live_controller.deliver(coflow, 0.5)
        expect(row).to_contain_text(re.compile(r"completed(100%|[\d.]+ GB)11 GB..[\d.]+ s[\d.]+ m?s"))
        row.click()
        expect(page.locator(".cable.route")).to_have_count(0)


def test_the_time_left_the_terms_and_sizes_that_are_unknown_or_outrun_are_shown(browser, live_controller):
    released = {key: value for key, value in UNSIZED.items() if key not in ("eta_s", "size_unknown")} | {
        "id": "6",
        "bytes": 6_000_000,
    }
    due = UNSIZED | {"weight": 2.5, "deadline_s": 15, "deadline_state": "at_risk", "after": ["5", "6"]}
    with visit(browser, live_controller.url) as page:
        page.route("**/v1/coflows?*", lambda route: route.fulfill(json={"coflows": [due, released], "next": None}))
        page.route("**/v1/coflows/7", lambda route: route.fulfill(json=due))
        row = page.locator('tr[data-id="7"]')
        expect(row.locator("td")).to_have_text(
            [
                "Coflow 7",
                "active",
                "3 MB",
                "2",
                "unknown",
                "12.3 s",
                "15 s, at risk",
                "20 s",
                "\N{EN DASH}",
                "\N{EN DASH}",
            ]
        )
        expect(page.locator('tr[data-id="6"]')).to_contain_text("50%26 MB\N{EN DASH}\N{EN DASH}20 s")
        row.click()
        expect(page.locator("#facts")).to_contain_text("Time left12.3 sDeadline15 s, at riskWeight2.5After5, 6")
        expect(page.locator("#flows tr")).to_contain_text(["1 MBunknown", "2 MB1 kB"])


def test_a_busy_link_changes_colour(browser, live_controller):
    def colours():
        return set(page.locator(".cable .load").evaluate_all("all => all.map(one => getComputedStyle(one).stroke)"))

    def turns_red():
        live_controller.deliver({"flows": [{"src": "10.0.0.30", "dst": "10.0.0.31", "bytes": 10**8}]})
        return any(colour.startswith("color(srgb 0.937") for colour in colours())

    with visit(browser, live_controller.url) as page:
        eventually(turns_red, 60)
        assert len(colours()) > 1


def test_a_page_of_another_origin_cannot_register(browser, live_controller):
    with browser.new_page() as page:
        page.goto(live_controller.url.replace("127.0.0.1", "localhost") + "/healthz")
        form = f'<form method="post" enctype="text/plain" action="{live_controller.url}/v1/coflows"><button>'
        page.route("**/elsewhere", lambda route: route.fulfill(content_type="text/html", body=form))
        page.goto(page.url.replace("healthz", "elsewhere"))
        with page.expect_response("**/v1/coflows") as answer:
            page.click("button")
        assert (answer.value.status, answer.value.json()["field"]) == (403, "Origin")


def test_a_large_fabric_behind_a_token_is_shown_until_the_controller_goes(browser, tmp_path):
    (tmp_path / "token").write_text(TOKEN)
    with (
        LiveController(tmp_path, fat_tree(8, 1, 1e9), api_token_file=tmp_path / "token") as live,
        visit(browser, live.url) as page,
    ):
        live.client.submit({"name": "behind the token", "flows": FLOWS})
        page.get_by_label("Token").fill("wrong")
        page.keyboard.press("Enter")
        expect(page.get_by_role("alert")).to_be_visible()
        page.get_by_label("Token").fill(TOKEN)
        page.keyboard.press("Enter")
        expect(page.locator("#coflows")).to_contain_text("behind the token")

        expect(page.locator(".node.switch text")).to_have_count(80)
        boxes = page.locator(".node.switch").evaluate_all("nodes => nodes.map(node => node.getBoundingClientRect())")
        boxes.sort(key=lambda box: (round(box["top"]), box["left"]))
        assert len({round(box["top"]) for box in boxes}) == 3
        assert all(a["right"] < b["left"] or a["bottom"] < b["top"] for a, b in pairwise(boxes))

        page.locator(".node.switch").first.hover()
        expect(page.locator("#tooltip")).to_contain_text("dpid 0000000000000001")
        expect(page.locator(".node.host text")).to_have_count(0)
        page.mouse.wheel(0, -800)
        expect(page.locator(".node.host text")).to_have_count(128)

        page.reload()
        expect(page.locator("#connection")).to_have_text("live")
        live.process.kill()
        expect(page.locator("#connection")).to_have_text("offline")


def test_a_network_from_a_file_is_drawn_and_a_host_with_an_agent_stands_out(browser, tmp_path):
    with StatedController(tmp_path, 3) as live, visit(browser, live.url) as page:
        expect(page.locator(".node.switch")).to_have_count(5)
        agents = Simulated(live)
        agents.add(1)
        expect(page.locator(".node.agent")).to_have_count(1)
        page.locator(".node.agent circle").hover()
        expect(page.locator("#tooltip")).to_have_text("10.0.0.2has an agent")
        coflow = live.client.submit(FLOWS)
        page.locator(f'tr[data-id="{coflow["id"]}"]').click()
        expect(page.locator(".cable.route")).to_have_count(2)
        expect(page.locator("main")).to_contain_text("no agent runs on 10.0.0.1")
