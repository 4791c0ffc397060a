import os
import subprocess
import sys
from pathlib import Path

import pytest
from jsonschema_rs import validate
from support.images import encoded, part
from support.running import answer

CHECKS = """
[checks]
enabled = true
positive_data_acceptance.enabled = false  # random bytes fit the description, and are rightly refused as no image
negative_data_rejection.expected-statuses = ["4xx"]  # its own list lacks 413
"""


def test_schemathesis_finds_no_server_error_and_no_answer_that_is_not_described(guarded):
    Path("schemathesis.toml").write_text(CHECKS)
    flags = "--max-examples 25 --seed 0 --generation-database none"
    token = f"Authorization: Bearer {guarded.token}"
    direct = os.environ | {"no_proxy": "*", "NO_PROXY": "*"}
    command = ["-m", "schemathesis.cli", "run", f"{guarded.base_url}/openapi.json", "-H", token, *flags.split()]
    before = guarded.metric("requests_total", status="422")
    done = subprocess.run([sys.executable, *command], env=direct, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, "\n".join(line[:300] for line in (done.stdout + done.stderr).splitlines())
    assert guarded.metric("requests_total", status="422") > before + 25


@pytest.mark.parametrize("maps", [False, True])
def test_real_verdicts_are_as_described(guarded, maps):
    """schemathesis makes no pictures, so it never sees these."""
    description = guarded.get("/openapi.json").json()
    described = description["paths"]["/predict"]["post"]["responses"]["200"]["content"]["application/json"]["schema"]
    files = [("a", encoded(part(301, mark=(8, 8, 24, 24)))), ("a", b"rubbish")]
    document = guarded.post("/predict", files=files, params={"maps": maps}).json()
    assert [row["verdict"] for row in document["predictions"]] == ["ood", "error"]
    validate(described | {"components": description["components"]}, document)


def test_every_key_of_predicts_rows_is_described(guarded):
    part(301, mark=(8, 8, 24, 24)).save("dent.png")
    (row,) = answer("predict", "dent.png", "--run", guarded.announced["run"])["predictions"]
    components = guarded.get("/openapi.json").json()["components"]
    described = components["schemas"]["Prediction"]
    assert row["boxes"]
    assert set(described["required"]) == set(row) == set(described["properties"]) - {"map"}
    validate(described | {"components": components}, row)


def test_there_are_no_pages_that_would_fetch_from_elsewhere(service):
    assert [service.get(path).status_code for path in ("/docs", "/redoc")] == [404, 404]
