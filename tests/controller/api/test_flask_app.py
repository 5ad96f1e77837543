import json

import pytest

from controller.api.access import Access
from controller.api.flask_app import create_app
from controller.api.service import RefusalError
from controller.api.tokens import OPERATOR, digest
from corba.coflow import Coflow, Flow
from tests.controller.api.fake_service import FLOWS, TOKEN, FakeService
from topology.limits import MAX_FILE_BYTES

COFLOW = Coflow((Flow("10.0.0.1", "10.0.0.2", 1000),))
YAML = "flows:\n- src: 10.0.0.1\n  dst: 10.0.0.2\n  size: 1 kB\n"
CSV = "src,dst,size\n10.0.0.1,10.0.0.2,1000\n"
CURL = "application/x-www-form-urlencoded"
CHANGES = [("POST", "/v1/coflows"), ("POST", "/v1/coflows/7/complete"), ("DELETE", "/v1/coflows/7")]


@pytest.fixture
def service():
    return FakeService()


@pytest.fixture
def http(service):
    return create_app(service, Access("127.0.0.1", {})).test_client()


@pytest.fixture
def locked(service):
    return create_app(service, Access("127.0.0.1", {digest(TOKEN): OPERATOR})).test_client()


def refusal(response):
    assert response.mimetype == "application/problem+json"
    assert response.json["status"] == response.status_code
    return response.status_code, response.json["field"]


def test_registering_passes_on_the_algorithm_and_key_and_says_where_the_coflow_is(http, service):
    response = http.post("/v1/coflows?algorithm=ecmp", json={"flows": FLOWS}, headers={"Idempotency-Key": "job-1"})
    assert response.status_code == 201
    assert service.calls == [("register", COFLOW, "ecmp", "job-1")]
    assert http.get(response.location).json == response.json == service.status


@pytest.mark.parametrize(
    ("content_type", "body"),
    [
        ("application/json; charset=utf-16", json.dumps(FLOWS).encode("utf-16")),
        ("application/yaml", YAML),
        ("text/csv", CSV),
        ("text/tab-separated-values", CSV.replace(",", "\t")),
        (CURL, json.dumps({"flows": FLOWS})),
        (CURL, YAML),
        ("text/plain", CSV),
        (None, CSV),
    ],
)
def test_a_body_may_come_in_any_format(http, service, content_type, body):
    assert http.post("/v1/plans", data=body, content_type=content_type).status_code == 200
    assert service.calls == [("plan", COFLOW, None)]


def test_an_endless_time_is_null_since_json_has_no_infinity(http):
    assert http.post("/v1/plans", json=FLOWS).json["cct_s"] is None


def test_ending_and_listing_reach_the_service(http, service):
    assert http.post("/v1/coflows/7/complete").json["state"] == "completed"
    assert http.delete("/v1/coflows/7").json["state"] == "cancelled"
    assert http.get("/v1/coflows").json == {"coflows": [{"id": "7"}], "next": "7"}
    assert http.get("/v1/coflows?state=failed&before=7&limit=5").json["next"] is None
    assert service.calls[2:] == [("coflows", None, None, 100), ("coflows", "failed", "7", 5)]


def test_metrics_are_plain_text(http):
    response = http.get("/metrics")
    assert (response.mimetype, response.text) == ("text/plain", "corba_switches 0.0\n")


@pytest.mark.parametrize(
    ("line", "options", "status", "field", "words"),
    [
        ("POST /v1/coflows", {"json": [FLOWS[0] | {"size": "4 Gbps"}]}, 400, "flows[0].size", "is a rate"),
        ("POST /v1/coflows", {"json": [FLOWS[0] | {"dst_prot": 1}]}, 400, "flows[0].dst_prot", '"dst_port"'),
        ("POST /v1/coflows", {}, 400, "body", "empty"),
        ("POST /v1/coflows?algorithm=ecpm", {"json": FLOWS}, 400, "algorithm", 'perhaps you meant "ecmp"'),
        ("POST /v1/coflows?algoritm=ecmp", {"json": FLOWS}, 400, "algoritm", 'perhaps you meant "algorithm"'),
        ("POST /v1/coflows", {"json": FLOWS, "headers": {"Idempotency-Key": "k" * 256}}, 400, "Idempotency-Key", "255"),
        ("POST /v1/plans", {"data": b" " * (MAX_FILE_BYTES + 1)}, 413, "body", "limit"),
        ("POST /v1/plans", {"data": "<a/>", "content_type": "text/xml"}, 415, "Content-Type", "application/json"),
        ("POST /v1/plans", {"json": FLOWS, "headers": {"Content-Encoding": "gzip"}}, 415, "Content-Encoding", "send"),
        ("GET /v1/coflows?limit=0", {}, 400, "limit", "1"),
        ("GET /v1/coflows?limit=1&limit=2", {}, 400, "limit", "more than once"),
        ("GET /v1/coflows?state=done", {}, 400, "state", "completed"),
        ("GET /v1/coflows/8", {}, 404, "id", "no coflow"),
        ("GET /v1/coflow", {}, 404, "path", 'perhaps you meant "/v1/coflows"'),
        ("GET /dashboard/fabric_map.py", {}, 404, "path", "nothing is at"),
        ("GET /v1/plans", {}, 405, "method", "POST"),
    ],
)
def test_a_refusal_names_the_field_and_changes_nothing(http, service, line, options, status, field, words):
    method, target = line.split()
    response = http.open(target, method=method, **options)
    assert refusal(response) == (status, field)
    assert words in response.json["detail"]
    assert service.calls == []


def test_a_wrong_method_is_told_the_right_ones(http):
    assert set(http.post("/v1/coflows/7").allow) == {"GET", "HEAD", "PUT", "PATCH", "DELETE", "OPTIONS"}


@pytest.mark.parametrize("text", [CSV, YAML])
def test_a_file_that_curl_joined_into_one_line_gets_the_mend(http, text):
    response = http.post("/v1/plans", data=text.replace("\n", ""), content_type=CURL)
    assert "--data-binary" in response.json["detail"]


def test_a_busy_controller_says_when_to_retry(http, service):
    service.failures.append(RefusalError(503, "busy"))
    response = http.post("/v1/plans", json=FLOWS)
    assert (refusal(response), response.headers["Retry-After"]) == ((503, None), "1")


def test_a_fault_is_logged_and_not_shown(http, service, caplog):
    service.failures.append(KeyError("secret"))
    response = http.post("/v1/plans", json=FLOWS)
    assert refusal(response) == (500, None)
    assert "secret" in caplog.text and "secret" not in response.text


@pytest.mark.parametrize(("method", "path"), CHANGES)
@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "http://other.example"},
        {"Origin": "http://localhost:3000"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site"},
    ],
)
def test_a_page_of_another_origin_changes_nothing(http, service, method, path, headers):
    assert refusal(http.open(path, method=method, json=FLOWS, headers=headers)) == (403, "Origin")
    assert service.calls == []


@pytest.mark.parametrize("headers", [{"Origin": "http://localhost"}, {"Sec-Fetch-Site": "same-origin"}])
def test_a_page_of_our_own_may(http, headers):
    assert http.delete("/v1/coflows/7", headers=headers).status_code == 200


@pytest.mark.parametrize(("method", "path"), [*CHANGES, ("GET", "/v1/topology"), ("GET", "/")])
@pytest.mark.parametrize("host", ["other.example:8080", "127.0.0.1.other.example", "localhost.other.example"])
def test_a_name_rebound_to_loopback_gets_nothing(http, method, path, host):
    headers = {"Host": host, "Origin": f"http://{host}", "Sec-Fetch-Site": "same-origin"}
    assert refusal(http.open(path, method=method, json=FLOWS, headers=headers)) == (403, "Host")


@pytest.mark.parametrize("host", ["LOCALHOST:9", "127.0.0.1", "[::1]:8080", "[::1]"])
def test_loopback_may_be_named_in_any_way(http, host):
    assert http.get("/v1/topology", headers={"Host": host}).status_code == 200


@pytest.mark.parametrize(
    ("method", "path"),
    [*CHANGES, ("POST", "/v1/plans"), *(("GET", p) for p in ("/v1/coflows", "/metrics", "/dashboard/fabric"))],
)
def test_only_the_token_opens_a_locked_controller(locked, service, method, path):
    for wrong in ("", "Bearer", f"Bearer {TOKEN}x", f"Basic {TOKEN}", "Bearer é"):
        response = locked.open(path, method=method, json=FLOWS, headers={"Authorization": wrong})
        assert (refusal(response), response.headers["WWW-Authenticate"]) == ((401, "Authorization"), "Bearer")
    assert service.calls == []
    headers = {"Authorization": f"bearer {TOKEN}", "Host": "controller.example"}
    assert locked.open(path, method=method, json=FLOWS, headers=headers).status_code in (200, 201)


def test_a_probe_and_the_dashboards_page_need_no_token(locked):
    assert locked.get("/healthz").json == {"status": "ok"}
    assert "version" in locked.get("/healthz", headers={"Authorization": f"Bearer {TOKEN}"}).json
    assert locked.get("/openapi.json").json["security"] == [{"token": []}]
    with locked.get("/") as page:
        assert page.mimetype == "text/html"
        assert "default-src 'none'" in page.headers["Content-Security-Policy"]
