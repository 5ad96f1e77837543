"""Named tokens: their file, what each kind may do, and whose a coflow is."""

import json
from itertools import count

import pytest

from controller.api.access import Access
from controller.api.flask_app import create_app
from controller.api.routes import ROUTES
from controller.api.tokens import OPERATOR, Caller, digest, read_tokens
from controller.config import Config
from tests.controller.fabric.test_fabric import greet
from tests.controller.rig import Rig, flow
from topology.errors import InputError
from topology.generators import leaf_spine
from topology.links import switch_id

FILE = """\
# name   role      token          greatest weight
wall     read      reader
ann      submit    owner          4
ann      submit    owner-anew     4
bob      submit    stranger       0.5   # a guest
hosts    agent     agent
carol    operator  operator
"""
KINDS = ["none", "wrong", "reader", "owner", "stranger", "agent", "operator", "single"]
OPERATORS = {"operator", "single"}
SUBMITTERS = {"owner", "stranger", *OPERATORS}
READERS, OWNERS = {"reader", *SUBMITTERS}, {"owner", *OPERATORS}
# Each route, and the tokens that it serves.
ALLOWED = {
    ("POST", "/v1/coflows"): SUBMITTERS,
    ("GET", "/v1/coflows"): READERS,
    ("GET", "/v1/coflows/{id}"): READERS,
    ("POST", "/v1/coflows/{id}/renew"): OWNERS,
    ("PUT", "/v1/coflows/{id}"): OWNERS,
    ("PATCH", "/v1/coflows/{id}"): OWNERS,
    ("POST", "/v1/coflows/{id}/flows"): OWNERS,
    ("POST", "/v1/coflows/{id}/complete"): OWNERS,
    ("DELETE", "/v1/coflows/{id}"): OWNERS,
    ("POST", "/v1/plans"): SUBMITTERS,
    ("GET", "/v1/topology"): READERS,
    ("GET", "/v1/drains"): READERS,
    ("POST", "/v1/drains"): OPERATORS,
    ("DELETE", "/v1/drains"): OPERATORS,
    ("GET", "/v1/jobs"): READERS,
    ("GET", "/v1/agents/{id}"): {"agent", *OPERATORS},
    ("GET", "/healthz"): set(KINDS) - {"wrong"},
    ("GET", "/metrics"): READERS,
    ("GET", "/dashboard/fabric"): READERS,
    ("GET", "/dashboard/coflows"): READERS,
    ("GET", "/openapi.json"): set(KINDS) - {"wrong"},
    ("GET", "/"): set(KINDS) - {"wrong"},
    ("GET", "/dashboard/style.css"): set(KINDS) - {"wrong"},
}


def tokens_in(folder, text, single=None):
    (folder / "tokens").write_bytes(text if isinstance(text, bytes) else text.encode())
    (folder / "token").write_text(single or "")
    return read_tokens(Config(api_tokens=str(folder / "tokens"), api_token_file=single and str(folder / "token")))


class Site:
    def __init__(self, folder):
        self.rig, self.ports = Rig(leaf_spine(2, 2, 2, 1e9), folder / "db"), count(1)
        self.access = Access("127.0.0.1", tokens_in(folder, FILE, "single"))
        self.app = create_app(self.rig.api, self.access)
        greet(self.rig)

    def ask(self, token, method, path, body=None, **headers):
        headers |= {} if token == "none" else {"Authorization": f"Bearer {token}"}
        return self.app.test_client().open(path, method=method, json=body, headers=headers)

    def body(self, **terms):
        return {"flows": [flow(1, 3, dst_port=next(self.ports))], **terms}


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


def test_the_table_has_every_route(site):
    assert {(route.method, route.path) for route in ROUTES} <= ALLOWED.keys()
    adapter = site.app.url_map.bind("localhost")
    tried = {adapter.match(path.format(id="7"), method)[0] for method, path in ALLOWED}
    assert tried == {rule.endpoint for rule in site.app.url_map.iter_rules()}


@pytest.mark.parametrize(("method", "path"), ALLOWED)
def test_every_route_serves_just_the_tokens_that_it_should(site, method, path):
    statuses = {}
    for token in KINDS:
        owned = site.body(repeats=True)
        coflow = site.ask("owner", "POST", "/v1/coflows", owned).json
        body = {"PUT": owned, "PATCH": {"weight": 0.25}, "POST": site.body()}.get(method)
        target = path.format(id="10.0.0.1" if "agents" in path else coflow["id"])
        target += f"?node={switch_id(site.rig.fakes.switches['s1'].dpid)}" * ("drains" in path and method != "GET")
        before = site.rig.api.drains(), site.rig.health()["coflows"], coflow["weight"], coflow["flow_count"]
        response = site.ask(token, method, target, body)
        statuses[token] = min(response.status_code, 200) if response.status_code < 300 else response.status_code
        if response.status_code >= 300:
            status = site.rig.status(coflow)
            assert (
                site.rig.api.drains(),
                site.rig.health()["coflows"],
                status["weight"],
                status["flow_count"],
            ) == before
            assert response.json["field"] == "Authorization"
        elif path == "/healthz":
            assert ("warnings" in response.json) == (token in READERS)
    refusals = {token: 401 if token in ("none", "wrong") else 403 for token in KINDS}
    assert statuses == refusals | dict.fromkeys(ALLOWED[method, path], 200)


def test_a_coflow_stays_its_owners_over_a_restart_and_under_another_token_of_that_name(site):
    coflow = site.ask("owner", "POST", "/v1/coflows", site.body()).json
    ownerless = site.ask("single", "POST", "/v1/coflows", site.body()).json
    assert (coflow["owner"], ownerless["owner"]) == ("ann", None)
    site.rig.restart()
    site.app = create_app(site.rig.api, site.access)
    assert "belongs to ann" in site.ask("stranger", "DELETE", f"/v1/coflows/{coflow['id']}").json["detail"]
    assert "has no owner" in site.ask("owner", "DELETE", f"/v1/coflows/{ownerless['id']}").json["detail"]
    assert site.ask("owner-anew", "DELETE", f"/v1/coflows/{coflow['id']}").json["state"] == "cancelled"


def test_another_owners_key_does_not_give_its_coflow(site):
    body, key = site.body(), {"Idempotency-Key": "job-1"}
    statuses = [site.ask(token, "POST", "/v1/coflows", body, **key).status_code for token in ("owner", "stranger")]
    assert statuses == [201, 422]


def test_an_owners_weight_is_capped_and_an_operators_is_not(site):
    refused = site.ask("owner", "POST", "/v1/coflows", site.body(weight=5)).json
    assert (refused["status"], refused["detail"]) == (403, "weight: ann may give at most 4; ask an operator")
    path = site.ask("owner", "POST", "/v1/coflows", site.body(weight=4)).location
    assert site.ask("owner", "PATCH", path, {"weight": 4.5}).status_code == 403
    assert site.ask("operator", "PATCH", path, {"weight": 100}).json["weight"] == 100
    assert site.ask("stranger", "POST", "/v1/coflows", site.body()).json["weight"] == 0.5


@pytest.mark.parametrize(
    ("body", "field", "words"),
    [
        ({"weight": 0}, "weight", "is not a weight"),
        ({"weight": None}, "weight", "is not a weight"),
        ({"wieght": 2}, "wieght", 'you meant "weight"'),
        ({"weight": 2, "deadline_s": 5}, "deadline_s", "only a coflow's weight can be changed"),
        ({}, "body", "send JSON such as"),
        ([2], "body", "send JSON such as"),
    ],
)
def test_bad_terms_are_refused_with_their_place(site, body, field, words):
    path = site.ask("owner", "POST", "/v1/coflows", site.body()).location
    refused = site.ask("owner", "PATCH", path, body).json
    assert (refused["status"], refused["field"]) == (400, field) and words in refused["detail"], json.dumps(refused)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_the_file_reads_alike_however_it_was_saved(tmp_path, encoding, line_end):
    text = f"zoë\tSubmit\u00a0a#b 2{line_end}{line_end}# hosts agent gone{line_end}"
    tokens = tokens_in(tmp_path, text.encode(encoding), "single")
    assert tokens == {digest("a#b"): Caller("zoë", "submit", 2), digest("single"): OPERATOR}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("s3cret", "line 1: write NAME ROLE TOKEN"),
        ("ann,submit,s3cret", "line 1: write NAME ROLE TOKEN"),
        ("ann s3cret submit", "line 1: the second word is not a role"),
        ("ann submit 4 s3cret", "line 1: the fourth word is not a weight"),
        ("ann read s3cret 4", "line 1: only a submitter has"),
        ("ann read s3cret\nbob read s3cret", "line 2: line 1 has the same token"),
        ("ann read s3cretö", "line 1: a name must be printable, and a token printable ASCII"),
        ("# nobody", "it has no token"),
        ("ann read single", "its token is also ann's"),
    ],
)
def test_a_bad_file_is_refused_with_its_line_and_never_with_a_token(tmp_path, text, words):
    with pytest.raises(InputError) as refused:
        tokens_in(tmp_path, text, "single")
    assert words in str(refused.value) and str(tmp_path) in str(refused.value) and "s3cret" not in str(refused.value)
