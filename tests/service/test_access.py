import socket
import sys

import httpx
import pytest
from support.images import encoded, part
from support.running import refusal

IMAGE = encoded(part(300))


@pytest.mark.parametrize("given", [None, "", "Bearer", "Bearer open", "Bearer open-sesame2", "Basic open-sesame", "é"])
def test_without_the_token_nothing_of_the_run_is_told(guarded, given):
    headers = {} if given is None else {"Authorization": given.encode()}
    with httpx.Client(base_url=guarded.base_url, headers=headers, trust_env=False) as stranger:
        for response in (stranger.post("/predict?maps=7", content=IMAGE), stranger.get("/metrics")):
            assert (response.status_code, response.headers["WWW-Authenticate"]) == (401, "Bearer")
        health = stranger.get("/health")
        assert (health.status_code, list(health.json())) == ((200, ["status"]) if given is None else (401, ["detail"]))
        assert guarded.token not in stranger.get("/").text + stranger.get("/openapi.json").text + guarded.log


def test_with_the_token_any_host_name_will_do(guarded):
    assert guarded.rows(content=IMAGE, headers={"Host": "line.example", "Authorization": "bearer  open-sesame"})


@pytest.mark.parametrize("host", ["rebound.example:8000", "localhost.example", "127.0.0.1.example", "[", ""])
def test_with_no_token_another_host_name_is_refused(service, host):
    assert "only as localhost" in service.refusal(403, content=IMAGE, headers={"Host": host})
    assert all(service.get(path, headers={"Host": host}).status_code == 403 for path in ("/health", "/metrics"))


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "LOCALHOST:9000"}, 200),
        ({"Host": "[::1]:9000"}, 200),
        ({"Host": "localhost:9000", "Origin": "http://localhost:9000"}, 200),
        ({"Host": "localhost:9000", "Origin": "http://localhost:3000"}, 403),
        ({"Origin": "https://other.example"}, 403),
        ({"Origin": "null"}, 403),
        ({"Sec-Fetch-Site": "same-site"}, 403),
        ({"Sec-Fetch-Site": "same-origin", "Origin": "https://proxy.example"}, 200),
    ],
)
def test_with_no_token_only_its_own_page_may_post(service, headers, status):
    assert service.post("/predict", content=IMAGE, headers=headers).status_code == status


@pytest.fixture
def never_binds(monkeypatch):
    monkeypatch.delenv("APEXCTL_TOKEN", raising=False)
    monkeypatch.setattr(socket.socket, "bind", lambda *_: pytest.fail("it must not bind"))


@pytest.mark.parametrize("host", ["0.0.0.0", "0", "::", "[::]"])
def test_it_listens_beyond_loopback_only_with_a_token_or_when_told_to(never_binds, monkeypatch, host):
    """There is no run here, so a command that gets past the guard still stops before it binds."""
    assert "there is no token" in refusal("serve", "--host", host)
    assert "There is no run" in refusal("serve", "--host", host, "--allow-no-token")
    monkeypatch.setenv("APEXCTL_TOKEN", " \n")
    assert "there is no token" in refusal("serve", "--host", host)
    monkeypatch.setenv("APEXCTL_TOKEN", "secret\n")
    assert "There is no run" in refusal("serve", "--host", host)


def test_what_could_never_work_is_refused_at_the_start(never_binds, monkeypatch, shared_run):
    assert "calibration images" in refusal("serve", "--run", shared_run, "--false-alarm-rate", 0.001)
    assert "is not an address" in refusal("serve", "--host", 70 * "x")  # too long for a name, so none is looked up
    monkeypatch.setenv("APEXCTL_TOKEN", "pass word")
    assert "cannot send" in refusal("serve")


def test_a_port_in_use_is_named(service, shared_run):
    assert "Choose another --port" in refusal("serve", "--run", shared_run, "--port", service.base_url.port)


@pytest.mark.parametrize("module", ["fastapi", "uvicorn", "python_multipart", "prometheus_client"])
def test_a_missing_library_names_the_extra(never_binds, monkeypatch, module):
    monkeypatch.setitem(sys.modules, module, None)
    assert '"serve" extra' in refusal("serve")
