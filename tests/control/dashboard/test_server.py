import json
import signal
import socket

import pytest

from syncd.control.dashboard import serving, token
from syncd.errors import SyncdError
from tests.control.support import Dashboard
from tests.support.devices import wait_for

VERBS = ["state", "conflicts", "resolve", "approve", "reject", "history", "restore", "pause", "sync"]


@pytest.mark.parametrize("verb", VERBS)
def test_every_verb_needs_the_dashboards_own_token(dashboard, verb):
    secret = dashboard.link.partition("=")[2]
    wrong = ["Bearer", f"Bearer {secret[:-1]}", f"Bearer {secret}x", "Bearer \xe9\xff", f"Basic {secret}"]
    for headers in [{}, dashboard.bearer(token.METRICS), *({"Authorization": value} for value in wrong)]:
        assert dashboard.request(f"/api/{verb}", "{}", headers).status == 401
    assert dashboard.request(f"/api/{verb}?token={secret}", "{}", {"Cookie": f"token={secret}"}).status == 401


def test_metrics_take_either_token_and_health_takes_none_under_any_host_name(dashboard):
    host = {"Host": "nas.example.org:7341"}
    refusal = dashboard.request("/metrics", headers=host)
    assert (refusal.status, refusal.headers["WWW-Authenticate"]) == (401, 'Bearer realm="syncd"')
    for name in (token.METRICS, token.DASHBOARD):
        assert "syncd_in_sync" in dashboard.request("/metrics", headers=host | dashboard.bearer(name)).text
    health = dashboard.request("/healthz", headers=host)
    assert (health.status, json.loads(health.text)) == (200, {"status": "ok"})


@pytest.mark.parametrize(
    ("host", "status"),
    [
        *((host, 200) for host in ("localhost:9000", "LOCALHOST", "[::1]:7341", "127.0.0.1")),
        *((host, 403) for host in ("example.org", "127.0.0.1.example.org", "localhost.example.org:7341")),
        *((host, 403) for host in ("", "example.org@localhost", "localhost:port")),
    ],
)
def test_the_host_header_is_checked(dashboard, host, status):
    assert dashboard.request("/", headers={"Host": host}).status == status
    assert dashboard.request("/api/state", "{}", {"Host": host} | dashboard.bearer()).status == status


@pytest.mark.parametrize("origin", ["http://example.org", "null", "http://127.0.0.1:1", ""])
def test_a_foreign_origin_is_refused_even_with_the_token(dashboard, origin):
    headers = {"Origin": origin} | dashboard.bearer()
    assert dashboard.request("/api/pause", '{"folder": "f", "paused": true}', headers).status == 403
    assert dashboard.request("/metrics", headers=headers).status == 403
    assert dashboard.status()["folders"][0]["state"] == "ready"


@pytest.mark.parametrize(
    ("verb", "body", "status", "cause"),
    [
        ("pause", "{", 400, "Invalid JSON"),
        ("pause", b"\xff", 400, "Invalid JSON"),
        ("pause", "[]", 400, "should be an object"),
        ("pause", '{"folder": "f"}', 400, "paused: Field required"),
        ("pause", '{"folder": "f", "paused": "no"}', 400, "paused: Input should be a valid boolean"),
        ("sync", '{"foldr": "f"}', 400, "foldr: Extra inputs"),
        ("sync", '{"folder": "g"}', 400, "there is no folder g"),
        ("sync", '{"folder": "\\ud800"}', 400, "Invalid JSON"),
        ("state", '{"plot_seconds": 0}', 400, "plot_seconds"),
        ("resolve", '{"folder": "f", "path": "x", "keep": "both"}', 400, "keep"),
        ("resolve", '{"folder": "f", "path": "x", "keep": "copy"}', 409, "no conflict copy"),
        ("history", '{"folder": "f", "path": "../state", "limit": 1}', 400, "../state"),
        ("restore", '{"folder": "f", "path": "\\\\x2e\\\\x2e/x"}', 400, "../x"),
        ("restore", '{"folder": "f", "path": "x", "replaced": "noon"}', 400, "replaced"),
        ("restore", '{"folder": "f", "mirror": "x"}', 400, "has no mirror x"),
        ("approve", '{"folder": "f", "count": 3}', 409, "Nothing was deleted"),
        ("reset", "{}", 404, "Not Found"),
        pytest.param("sync", " " * 70_000, 413, "size", id="too-large"),
    ],
)
def test_a_bad_request_is_told_its_cause(dashboard, verb, body, status, cause):
    response = dashboard.request(f"/api/{verb}", body, dashboard.bearer())
    assert (response.status, response.headers.get_content_type()) == (status, "text/plain")
    assert cause in response.text


def test_only_the_pages_files_are_served_and_every_answer_has_the_policy(dashboard):
    paths = {"/": 200, "/page/app.js": 200, "/page/__init__.py": 404, "/page/..%2Ftoken.py": 404}
    for path, status in {**paths, "/metrics": 401}.items():
        response = dashboard.request(path)
        assert response.status == status
        assert "default-src 'none'; script-src 'self';" in response.headers["Content-Security-Policy"]
        assert response.headers["Referrer-Policy"] == "no-referrer"


def test_a_malformed_request_leaves_its_token_in_no_log(dashboard):
    header = dashboard.bearer()["Authorization"]
    with socket.create_connection((dashboard.address.host, dashboard.address.port)) as connection:
        connection.sendall(f"GET / HTTP/1.1\r\nAuthorization: {header}\0\r\n\r\n".encode())
        assert b" 400 " in connection.recv(100)
    assert header not in dashboard.device.log


async def test_a_port_in_use_is_a_clear_error(dashboard, tmp_path):
    with pytest.raises(SyncdError, match=f"the dashboard on {dashboard.address}: Address already in use"):
        await serving(lambda: None, dashboard.address, tmp_path).__aenter__()


def test_health_names_nothing_when_a_folder_is_halted_and_a_reload_is_followed(device):
    one = device("a")
    dashboard = Dashboard(one).start()
    one.root.rename(one.home / "unplugged")
    dashboard.post("sync")
    health = dashboard.request("/healthz")
    assert (health.status, json.loads(health.text)) == (503, {"status": "halted"})

    one.folder |= {"name": "g", "path": str(one.home / "other")}
    one.write_config()
    one.process.send_signal(signal.SIGHUP)
    wait_for(lambda: "g: ready" in one.log)
    assert [folder["name"] for folder in dashboard.status()["folders"]] == ["g"]
    assert dashboard.request("/healthz").status == 200
