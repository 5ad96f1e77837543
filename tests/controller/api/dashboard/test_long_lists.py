"""Lists that are longer than a page."""

from playwright.sync_api import expect

from tests.controller.api.dashboard.pages import answer_with, button, cell, made_up, row_of
from tests.controller.rig import flow


def test_the_history_is_searched_and_loaded_as_far_back_as_wanted(page, screen, live_controller):
    client = live_controller.client
    for number in range(52):
        client.cancel(client.submit({"name": f"{screen}-history-{number}.", "flows": [flow(1, 2)]})["id"])
    page.goto(live_controller.url)
    search, pages = page.get_by_label("Search coflows"), page.get_by_label("Pages of coflows")
    search.fill(f"{screen}-history-0.")
    expect(page.locator("#coflows .name")).to_have_text([f"{screen}-history-0."])
    search.fill(f"{screen}-history")
    expect(pages).to_contain_text("of 50")
    button(page, "Load older").click()
    expect(pages).to_contain_text("of 52")
    expect(button(page, "Load older")).to_be_hidden()
    page.get_by_label("State", exact=True).select_option("Live")
    expect(page.get_by_text("No coflow matches.")).to_be_visible()


def test_1000_live_coflows_take_no_more_elements_or_requests_than_30(page, live_controller):
    def cost(count):
        """The elements in the page, and the requests for coflows from one refresh of the list to the next."""
        coflows[:] = [made_up(str(number), name=f"job-{number}", rank=number + 1) for number in range(count)]
        expect(page.get_by_label("Pages of coflows")).to_contain_text(f"of {count:,}")
        for _ in range(2):
            page.wait_for_event("request", lambda request: request.url.endswith("dashboard/coflows"))
        *_, before, latest = (number for number, url in enumerate(asked) if url.endswith("dashboard/coflows"))
        return page.locator("#list-card *").count(), latest - before

    coflows, asked = [], []
    answer_with(page, coflows)
    page.on("request", lambda request: "coflows" in request.url and asked.append(request.url))
    page.goto(live_controller.url)
    assert cost(30) == cost(1000)
    page.get_by_label("Search coflows").fill("job-999")
    expect(page.locator("#coflows tr")).to_have_count(1)
    expect(cell(row_of(page, coflows[-1]), "Rank")).to_have_text("1000")
