"""A k = 8 fat-tree with 200 coflows."""

from itertools import pairwise

import pytest
from playwright.sync_api import expect

from tests.controller.api.dashboard.crowd import STEM, named_fat_tree, register_stages
from tests.controller.api.dashboard.pages import ARROW, DASH, button, cell, open_coflow


@pytest.fixture(scope="module")
def crowd(tmp_path_factory):
    """A k = 8 fat-tree with 200 live coflows: its `stages`, and one that is `wide`. Leave it as it was.

    Its controller is busy even at rest, so all the tests that need it are in this file.
    """
    with named_fat_tree(tmp_path_factory.mktemp("crowd")) as live:
        live.stages = register_stages(live, range(199))
        flows = [{"src": "node1", "dst": "node2", "size": "1 GB", "dst_port": 5000 + number} for number in range(230)]
        live.wide = live.client.submit({"name": "wide", "flows": flows})
        yield live
        assert not live.faults(), live.log()


def test_200_coflows_are_all_loaded_and_can_be_searched_sorted_and_paged(page, crowd):
    page.goto(crowd.url)
    names, pages = page.locator("#coflows .name"), page.get_by_label("Pages of coflows")
    expect(pages).to_contain_text(f"1{DASH}25 of 200")
    expect(cell(page.locator("#coflows"), "Rank").first).to_have_text("1")

    button(page, "Name").click()
    expect(names).to_have_text([f"{STEM}-{number}" for number in range(25)])
    button(pages, "Next page").click()
    expect(names.first).to_have_text(f"{STEM}-25")
    button(pages, "Last page").click()
    expect(names.last).to_have_text("wide")
    button(page, "Size").click()
    button(page, "Size").click()
    expect(names.first).to_have_text("wide")
    expect(names.nth(1)).to_have_text(f"{STEM}-198")

    search = page.get_by_label("Search coflows")
    search.fill("STAGE-19")
    expect(names).to_have_text([f"{STEM}-{number}" for number in [*range(198, 189, -1), 19]])
    search.fill(crowd.stages[0]["id"])
    expect(names).to_have_text([f"{STEM}-0"])
    search.fill("nonesuch")
    expect(page.get_by_text("No coflow matches.")).to_be_visible()


def test_flows_past_the_200th_are_reached_and_their_hosts_have_names(page, crowd):
    open_coflow(page, crowd, crowd.wide)
    button(page.get_by_label("Pages of flows"), "Last page").click()
    expect(cell(page.locator("#flows"), "No.")).to_have_text([str(number) for number in range(225, 230)])
    page.get_by_label("Search flows").fill("node2:5210")
    expect(cell(page.locator("#flows"), "Flow")).to_have_text([f"node1 {ARROW} node2:521010.0.0.1 {ARROW} 10.0.0.2"])


def layout(page):
    """Where each node is, as a share of the picture's extent, which the list of what is down makes smaller."""
    script = "nodes => nodes.map(node => [node.transform.baseVal[0].matrix.e, node.transform.baseVal[0].matrix.f])"
    xs, ys = zip(*page.locator(".node").evaluate_all(script), strict=True)
    return [(value - min(axis)) / (max(axis) - min(axis)) for axis in (xs, ys) for value in axis]


def test_a_cut_link_and_a_stopped_switch_stay_in_place_marked_as_down(page, crowd):
    page.goto(crowd.url)
    expect(page.locator(".cable")).to_have_count(384)
    whole = layout(page)
    end, stopped = crowd.fakes.end_towards("t0.0", "a0.0"), crowd.fakes.switches["a1.0"]
    try:
        crowd.call(crowd.fakes.set_link, end, False)
        expect(page.locator(".cable.down")).to_have_count(1)
        assert layout(page) == pytest.approx(whole, abs=1e-3)

        page.goto("about:blank")
        crowd.disconnect(stopped)
        crowd.wait_for(lambda health: health["switches"] == 79)
        page.goto(crowd.url)
        expect(page.locator(".node.down")).to_have_count(1)
        expect(page.locator(".cable.down")).to_have_count(9)
        expect(page.locator("#repairs li")).to_contain_text(["down switch f37, for", f"down link f1 {DASH} f33, for"])
        expect(page.locator(".cable.down .load").first).not_to_have_css("stroke-dasharray", "none")
        assert layout(page) == pytest.approx(whole, abs=1e-3)
    finally:
        crowd.call(crowd.fakes.set_link, end, True)
        if not stopped.write:
            crowd.connect(stopped)
    expect(page.locator(".cable.up")).to_have_count(384)
    expect(page.locator("#repairs")).to_be_hidden()


def test_hosts_show_their_names_and_switches_do_not_overlap(page, screen, crowd):
    page.goto(crowd.url)
    expect(page.locator(".node.switch")).to_have_count(80)
    if screen == "phone":
        for _ in range(3):
            button(page, "Zoom in").click()
    expect(page.locator(".node.host text")).to_have_text([f"node{number}" for number in range(1, 129)])
    expect(page.locator(".node.switch text")).to_have_count(80)
    boxes = page.locator(".node.switch").evaluate_all("nodes => nodes.map(node => node.getBoundingClientRect())")
    boxes.sort(key=lambda box: (round(box["top"]), box["left"]))
    assert len({round(box["top"]) for box in boxes}) == 3
    assert all(a["right"] < b["left"] or a["bottom"] < b["top"] for a, b in pairwise(boxes))
