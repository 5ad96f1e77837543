"""A coflow's figures, and the links between coflows."""

import re
import time

from playwright.sync_api import expect

from tests.controller.api.dashboard.pages import DASH, MARKUP, answer_with, button, cell, made_up, open_coflow, row_of
from tests.controller.api.fake_service import UNSIZED
from tests.controller.rig import flow


def test_a_coflow_is_followed_live_and_its_name_stays_text(page, live_controller):
    page.goto(live_controller.url)
    expect(page.locator(".node.switch")).to_have_count(20)
    expect(page.locator(".cable")).to_have_count(64)
    coflow = live_controller.client.submit({"name": MARKUP, "flows": [flow(1, 32, "1 GB", id=MARKUP)]})
    row = row_of(page, coflow)
    expect(row.get_by_role("link")).to_have_text(MARKUP)
    expect(row).to_contain_text(re.compile(r"active0%1 GB1 flow[\d.]+ sto go"))

    cell(row, "Size").click()
    expect(page.locator("#chosen-name")).to_have_text(MARKUP)
    expect(page.locator("#chosen-name")).to_be_in_viewport()
    expect(page.locator("#flows")).to_contain_text(MARKUP)
    expect(page.locator("main img, main b")).to_have_count(0)
    expect(page.locator(".cable.route")).to_have_count(6)
    expect(page.locator(".node.route")).to_have_count(7)
    expect(page.locator(".cable.bottleneck")).to_have_count(len(coflow["bottleneck_links"]))

    live_controller.deliver(coflow, 0.505)
    expect(row).to_contain_text("50%")
    live_controller.deliver(coflow, 0.5)
    expect(row).to_contain_text(re.compile(r"completed(100%|[\d.]+ GB)1 GB1 flow[\d.]+ m?staken"))
    button(page, "Close").click()
    expect(page.locator(".cable.route")).to_have_count(0)


def test_figures_do_not_mislead(page, live_controller):
    sending = UNSIZED["flows"][1] | {"delivered_bytes": 290}
    flows = [sending, sending | {"delivered_bytes": 1000, "done": True}, *UNSIZED["flows"]]
    waiting = made_up("1", state="waiting", delivered_bytes=290, cct_s=21.17, lower_bound_s=1.0, flows=flows)
    nearly = made_up("2", delivered_bytes=999)
    unsized = made_up("3", size_unknown=True, delivered_bytes=3_000_000)
    cancelled = made_up("4", state="cancelled", eta_s=None, flows=[sending])
    answer_with(page, [waiting, nearly, unsized, cancelled])
    open_coflow(page, live_controller, waiting)
    expect(cell(row_of(page, waiting), "Progress")).to_have_text("29%")
    expect(cell(row_of(page, nearly), "Progress")).to_have_text("99%")
    expect(row_of(page, unsized)).to_contain_text("3 MBunknown2 flows12.3 sto go")
    expect(page.locator("#facts")).to_contain_text("First forecast21.2 sAlone, at best1 s")
    expect(page.locator("main")).not_to_contain_text(re.compile("Gap|2,?017"))
    expect(cell(page.locator("#flows"), "Progress")).to_have_text(["29%", "100%", "1 MB", "2 MB"])
    expect(cell(page.locator("#flows"), "Rate")).to_have_text(["8 Mbps", DASH, "8 Mbps", "8 Mbps"])
    open_coflow(page, live_controller, cancelled)
    expect(cell(page.locator("#flows"), "Rate")).to_have_text([DASH])


def test_a_deadline_shows_the_time_left_though_the_browsers_clock_is_wrong(page, live_controller):
    terms = {"registered_unix_s": time.time() - 5 * 3600, "deadline_s": 25 * 3600}
    due = made_up("1", **terms, deadline_state="at_risk")
    late = made_up("2", registered_unix_s=time.time() - 25 * 3600, deadline_s=5 * 3600, deadline_state="missed")
    met = made_up("3", **terms, deadline_state="met", state="completed")
    answer_with(page, [due, late, met])
    page.clock.set_system_time(time.time() + 10 * 3600)
    open_coflow(page, live_controller, due)
    expect(cell(row_of(page, due), "Deadline")).to_have_text("20 h leftat risk")
    expect(cell(row_of(page, late), "Deadline")).to_have_text("20 h overmissed")
    expect(cell(row_of(page, met), "Deadline")).to_have_text("met")
    expect(page.locator("#facts")).to_contain_text("Deadline20 h leftat risk")


def test_the_reason_is_in_the_list_and_ids_in_after_are_links(page, live_controller):
    first = live_controller.client.submit({"name": "map", "flows": [flow(1, 9)]})
    second = live_controller.client.submit({"name": "reduce", "after": [first["id"]], "flows": [flow(9, 17)]})
    open_coflow(page, live_controller, second)
    expect(row_of(page, second)).to_contain_text(f"it comes after coflow {first['id']}")
    page.locator("#after").get_by_role("link", name="map").click()
    expect(page.locator("#chosen-name")).to_have_text("map")
    page.go_back()
    expect(page.locator("#chosen-name")).to_have_text("reduce")
    row_of(page, second).get_by_role("link", name=first["id"]).click()
    expect(page.locator("#chosen-name")).to_have_text("map")


def test_an_unknown_id_in_the_address_gets_a_message(page, live_controller):
    open_coflow(page, live_controller, {"id": "<b>nonesuch"})
    message = page.get_by_text("There is no coflow “<b>nonesuch”")
    expect(message).to_be_in_viewport()
    expect(page.locator("#connection")).to_have_text("live")
    page.goto(f"{live_controller.url}/#")
    expect(message).to_be_hidden()
