"""Nothing is cut off, text stands out from its ground, and the keyboard reaches everything."""

import time

import pytest
from playwright.sync_api import expect

from tests.controller.api.dashboard.crowd import STEM
from tests.controller.api.dashboard.pages import answer_with, cell, made_up, open_coflow, row_of

REASON = (
    "flows[180] never started: 10.0.0.5 has sent none of it; start its sender sooner, or raise idle_timeout_s; it is "
    "likely to miss its deadline by about 12 s: the network has given it less than was planned"
)
_TEXTS = """
const texts = [];
for (const walker = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT); walker.nextNode(); ) {
    const text = walker.currentNode;
    if (text.data.trim() && text.parentElement.checkVisibility() && !text.parentElement.closest("svg, option")) {
        texts.push(text);
    }
}"""
# The texts that reach beyond the screen, or beyond any box that they are in.
_CUT_OFF = f"""width => {{ {_TEXTS}
    return texts.filter(text => {{
        const range = new Range();
        range.selectNode(text);
        const {{ left, right }} = range.getBoundingClientRect();
        for (let box = text.parentElement; box; box = box.parentElement) {{
            const around = box.getBoundingClientRect();
            if (around.width && (left < around.left - 1 || right > around.right + 1)) return true;
        }}
        return right > width;
    }}).map(text => text.data);
}}"""
# The texts whose contrast, as WCAG 2 defines it, is under 4.5, and the lines whose contrast is under 3.
_FAINT = f"""() => {{ {_TEXTS}
    const canvas = new OffscreenCanvas(1, 1).getContext("2d", {{ willReadFrequently: true }});
    const luminance = (colours) => {{
        for (canvas.fillStyle of colours) canvas.fillRect(0, 0, 1, 1);
        const linear = (part) => (part <= 0.04045 ? part / 12.92 : ((part + 0.055) / 1.055) ** 2.4);
        const [red, green, blue] = [...canvas.getImageData(0, 0, 1, 1).data].map(byte => linear(byte / 255));
        return 0.2126 * red + 0.7152 * green + 0.0722 * blue + 0.05;
    }};
    const grounds = (box) => (box ? [...grounds(box.parentElement), getComputedStyle(box).backgroundColor] : []);
    const contrast = (box, property) => {{
        const ratio = luminance(grounds(box)) / luminance([...grounds(box), getComputedStyle(box)[property]]);
        return Math.max(ratio, 1 / ratio);
    }};
    const faint = (selector, property) => [...document.querySelectorAll(selector)].filter(
        line => contrast(line, property) < 3).map(line => line.outerHTML);
    return [
        ...texts.filter(text => contrast(text.parentElement, "color") < 4.5).map(text => text.data),
        ...faint(".cable .load", "stroke"),
        ...faint("input, select", "borderTopColor"),
    ];
}}"""


@pytest.fixture
def coflows(page, live_controller):
    """One in each state, with long names, reasons and figures. The page is open at the first."""
    terms = {"reason": REASON, "registered_unix_s": time.time(), "deadline_s": 1234, "deadline_state": "at_risk"}
    terms |= {"bytes": 888 * 10**9, "flow_count": 50_000, "eta_s": 4567, "owner": "analytics"}
    terms |= {"held_up_by": [{"id": "2", "name": "x" * 200, "seconds": 12.5, "link": 0}]}
    states = "waiting", "active", "completed", "cancelled", "failed"
    coflows = [made_up(str(n), **terms, name=f"{STEM}-{n}", state=state, rank=n) for n, state in enumerate(states, 1)]
    answer_with(page, coflows)
    open_coflow(page, live_controller, coflows[0])
    expect(page.locator("#coflows tr")).to_have_count(5)
    expect(page.locator("#reason")).to_have_text(REASON)
    return coflows


def test_no_name_reason_or_column_is_cut_off(page, coflows):
    row = row_of(page, coflows[0])
    expect(row).to_contain_text(f"{STEM}-1{REASON}")
    for label in "Rank", "Name", "State", "Progress", "Size", "Time", "Deadline":
        expect(cell(row, label)).to_be_visible()
    assert page.evaluate(_CUT_OFF, page.viewport_size["width"]) == []


def test_text_and_links_stand_out_in_light_and_dark(page, coflows):
    for scheme in "light", "dark":
        page.emulate_media(color_scheme=scheme)
        assert page.evaluate(_FAINT) == []


def test_the_keyboard_chooses_a_coflow_and_its_focus_shows_and_follows_the_row(page, coflows):
    focused = page.locator(":focus")
    page.get_by_label("Search coflows").focus()
    for _ in range(20):
        page.keyboard.press("Tab")
        expect(focused).to_have_css("outline-style", "solid")
        expect(focused).to_have_css("outline-width", "2px")
        if focused.text_content() == f"{STEM}-2":
            break
    coflows[1]["rank"] = 9
    expect(page.locator("#coflows .name").last).to_have_text(f"{STEM}-2")
    expect(focused).to_have_text(f"{STEM}-2")

    page.keyboard.press("Enter")
    expect(page.locator("#chosen-name")).to_have_text(f"{STEM}-2")
    expect(page.locator("#chosen-name")).to_be_focused()
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    expect(page.locator("#chosen-name")).to_be_hidden()
    expect(row_of(page, coflows[1]).locator(".name")).to_be_focused()
