"""Finding things on the dashboard, and having it shown coflows that a test has made up."""

from tests.controller.api.fake_service import UNSIZED

MARKUP = '<img src=x onerror="alert(1)"><b>bold</b>'
DASH = "\N{EN DASH}"
ARROW = "\N{RIGHTWARDS ARROW}"

_TERMS = {"weight": 1.0, "deadline_s": None, "deadline_state": None, "after": [], "repeats": False, "owner": None}
_SIZED = {key: value for key, value in UNSIZED.items() if key != "size_unknown"} | {"delivered_bytes": 0}


def made_up(coflow_id, **fields):
    return _SIZED | _TERMS | {"id": coflow_id, "rank": None, "held_up_by": []} | fields


def answer_with(page, coflows):
    """Have the page find these coflows, and no others. The list may be changed later."""

    def list_ended(route):
        ended = [coflow for coflow in coflows if f"state={coflow['state']}" in route.request.url]
        route.fulfill(json={"coflows": ended, "next": None})

    def list_live(route):
        live = [coflow for coflow in coflows if coflow["state"] in ("active", "waiting")]
        route.fulfill(json={"coflows": [{key: coflow[key] for key in coflow.keys() - {"flows"}} for coflow in live]})

    def show(route):
        route.fulfill(json=next(coflow for coflow in coflows if route.request.url.endswith(f"/{coflow['id']}")))

    page.route("**/v1/coflows?*", list_ended)
    page.route("**/dashboard/coflows", list_live)
    page.route("**/v1/coflows/*", show)


def row_of(page, coflow):
    return page.locator(f'#coflows tr[data-id="{coflow["id"]}"]')


def cell(row, label):
    return row.locator(f'td[data-label="{label}"]')


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def open_coflow(page, live, coflow):
    page.goto(f"{live.url}/#coflow={coflow['id']}")
