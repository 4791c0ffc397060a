"""Real servers, each in a process of its own, on a free port of loopback."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families
from support.running import cli


class Service(httpx.Client):
    """A client of one server, with a hold on its process."""

    def __init__(self, process, folder, token):
        self.process, self.folder, self.token = process, folder, token
        line = b"".join(iter(process.stdout.readline, b"}\n") if process.stdout.peek(1) else [])
        assert line, self.log
        self.announced = json.loads(line + b"}")
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        super().__init__(base_url=self.announced["url"], headers=headers, timeout=120, trust_env=False)

    @property
    def log(self):
        return (self.folder / "log").read_text()

    def rows(self, **request):
        response = self.post("/predict", **request)
        assert response.status_code == 200, response.text
        return response.json()["predictions"]

    def refusal(self, status, **request):
        response = self.post("/predict", **request)
        assert response.status_code == status, response.text
        return response.json()["detail"]

    def metric(self, name, **labels):
        families = text_string_to_metric_families(self.get("/metrics").text)
        samples = (sample for family in families for sample in family.samples)
        return next((s.value for s in samples if s.name == f"apexctl_{name}" and s.labels == labels), 0)

    def begin(self, length, start=b""):
        """A socket that has sent a request's headers and the start of its body."""
        connection = socket.create_connection((self.base_url.host, self.base_url.port), timeout=120)
        connection.sendall(b"POST /predict HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n" % length + start)
        return connection

    def wait_until(self, condition):
        deadline = time.monotonic() + 120
        while not condition():
            assert time.monotonic() < deadline, self.log
            time.sleep(0.05)

    @contextmanager
    def gate_closed(self):
        (self.folder / "closed").touch()
        try:
            yield
        finally:
            (self.folder / "closed").unlink()


@contextmanager
def serving(run, folder, *flags, token="", limits=None):
    """With `limits`, the server also has a gate."""
    program = ["-m", "apexctl"] if limits is None else [Path(__file__).with_name("gated.py"), json.dumps(limits)]
    command = [sys.executable, *program, "serve", "--run", run, "--port", "0", "--json", *flags]
    environment = os.environ | {"APEXCTL_TOKEN": token, "OMP_NUM_THREADS": "2"}
    with (
        (folder / "log").open("w") as log,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log, cwd=folder, env=environment) as process,
    ):
        try:
            with Service(process, folder, token) as service:
                yield service
            assert "Traceback" not in service.log
        finally:
            process.kill()


@pytest.fixture
def start(tmp_path_factory):
    with ExitStack() as stack:
        yield lambda run, *flags, **options: stack.enter_context(
            serving(run, tmp_path_factory.mktemp("service"), *flags, **options)
        )


@pytest.fixture(scope="session")
def shared_run(_trained):
    """Not a copy, so no test may change it."""
    return _trained("frozen")


@pytest.fixture(scope="session")
def service(shared_run, tmp_path_factory):
    with serving(shared_run, tmp_path_factory.mktemp("service")) as started:
        yield started


@pytest.fixture(scope="session")
def small(shared_run, tmp_path_factory):
    """With limits that are easy to reach."""
    limits = {"body_bytes": 100_000, "held_bytes": 150_000, "queued_requests": 3}
    with serving(shared_run, tmp_path_factory.mktemp("service"), limits=limits) as started:
        yield started


@pytest.fixture(scope="session")
def guarded(tmp_path_factory, _private_folders, product, for_defects):
    """A run with maps, behind a token."""
    folder = tmp_path_factory.mktemp("service")
    cli("train", "--dataset", product, *for_defects, "--run", folder / "run")
    with serving(folder / "run", folder, token="open-sesame") as started:
        yield started
