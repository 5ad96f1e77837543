"""The picture of the network."""

import pytest
from playwright.sync_api import expect

from tests.agents.simulated import Simulated, StatedController
from tests.controller.api.dashboard.pages import button, row_of
from tests.controller.api.fake_service import FLOWS
from tests.testbed import eventually

on_desktop = pytest.mark.parametrize("screen", ["desktop"])


@on_desktop
def test_the_wheel_zooms_and_dragging_pans_without_clicking(page, live_controller):
    page.goto(live_controller.url)
    switch = page.locator(".node.switch").nth(3)
    switch.hover()
    expect(page.locator("#tooltip")).to_contain_text("dpid 0000000000000004")
    page.mouse.wheel(0, -400)
    expect(page.locator(".node.host text").first).to_have_text("10.0.0.1")
    switch.hover()
    before = switch.bounding_box()
    page.mouse.down()
    page.mouse.move(before["x"] + before["width"] / 2 + 100, before["y"] + before["height"] / 2, steps=4)
    page.mouse.up()
    eventually(lambda: (box := switch.bounding_box()) and abs(box["x"] - before["x"] - 100) < 2)
    expect(page.get_by_role("dialog")).to_have_count(0)


@pytest.mark.parametrize("screen", ["phone"])
def test_a_tap_shows_a_switchs_details_within_the_screen(page, live_controller):
    page.goto(live_controller.url)
    page.locator(".node.switch").nth(7).tap()
    expect(page.locator("#tooltip")).to_contain_text("dpid 0000000000000008")
    expect(page.locator("#tooltip")).to_be_in_viewport(ratio=1)
    expect(page.get_by_role("dialog")).to_have_count(0)


@on_desktop
def test_a_busy_link_changes_colour(page, live_controller):
    def colours():
        return set(page.locator(".cable .load").evaluate_all("all => all.map(one => getComputedStyle(one).stroke)"))

    def turns_red():
        live_controller.deliver({"flows": [{"src": "10.0.0.30", "dst": "10.0.0.31", "bytes": 10**8}]})
        return any(colour.startswith("color(srgb 0.937") for colour in colours())

    page.goto(live_controller.url)
    eventually(turns_red, 60)
    assert len(colours()) > 1


@on_desktop
def test_a_network_from_a_file_is_drawn_and_a_host_with_an_agent_stands_out(page, tmp_path):
    with StatedController(tmp_path, 3) as live:
        page.goto(live.url)
        expect(page.locator(".node.switch")).to_have_count(5)
        expect(button(page, "Drain…")).to_be_hidden()
        agents = Simulated(live)
        agents.add(1)
        expect(page.locator(".node.agent")).to_have_count(1)
        page.locator(".node.agent circle").hover()
        expect(page.locator("#tooltip")).to_have_text("10.0.0.2has an agent")
        row_of(page, live.client.submit(FLOWS)).locator(".name").click()
        expect(page.locator(".cable.route")).to_have_count(2)
        expect(page.locator("#reason")).to_contain_text("no agent runs on 10.0.0.1")
