"""What the page says of the controller's own state."""

from playwright.sync_api import expect

from tests.controller.api.dashboard.pages import row_of
from tests.controller.rig import flow

_WATCH_THE_PILL = """pill => {
    window.said = [];
    new MutationObserver(() => said.push(pill.textContent)).observe(pill, {childList: true});
}"""


def refuse(route):
    route.fulfill(status=503, json={"detail": "256 reads are already waiting; try again"})


def test_one_503_is_not_offline_and_many_are_explained(page, live_controller):
    page.goto(live_controller.url)
    pill = page.locator("#connection")
    expect(pill).to_have_text("live")
    pill.evaluate(_WATCH_THE_PILL)
    paths, refused = ("healthz", "dashboard/fabric", "dashboard/coflows"), []
    for path in paths:
        page.route(f"**/{path}", lambda route: (refused.append(route), refuse(route)), times=1)
    while len(refused) < len(paths):
        page.wait_for_event("response")
    row = row_of(page, live_controller.client.submit([flow(1, 2)]))
    expect(page.locator("#counts")).to_contain_text("live coflows1")
    expect(row).to_be_visible()
    assert set(page.evaluate("said")) <= {"live", "settling"}

    page.route("**/dashboard/coflows", refuse)
    expect(pill).to_have_text("stale")
    expect(page.locator("#warnings")).to_contain_text("The list of coflows is not current: 256 reads are already")
    expect(row).to_be_visible()
    page.unroute("**/dashboard/coflows")
    expect(pill).to_have_text("live")


def test_a_degraded_controller_is_not_green(page, live_controller):
    page.goto(live_controller.url)
    pill = page.locator("#connection")
    expect(pill).to_have_text("live")
    health = live_controller.client.health() | {"status": "degraded", "warnings": ["the disk is full"]}
    page.route("**/healthz", lambda route: route.fulfill(json=health))
    expect(pill).to_have_text("degraded")
    expect(page.locator("#warnings")).to_have_text("the disk is full")
    red, green, _ = pill.evaluate(r"pill => getComputedStyle(pill).color.match(/\d+/g).map(Number)")
    assert red > 2 * green


def test_a_page_of_another_origin_cannot_register(browser, live_controller):
    with browser.new_page() as page:
        page.goto(live_controller.url.replace("127.0.0.1", "localhost") + "/healthz")
        form = f'<form method="post" enctype="text/plain" action="{live_controller.url}/v1/coflows"><button>'
        page.route("**/elsewhere", lambda route: route.fulfill(content_type="text/html", body=form))
        page.goto(page.url.replace("healthz", "elsewhere"))
        with page.expect_response("**/v1/coflows") as answer:
            page.click("button")
        assert (answer.value.status, answer.value.json()["field"]) == (403, "Origin")
