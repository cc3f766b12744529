"""The OpenAPI spec: current, true of the running server, and shown without the internet."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
from jsonschema import Draft202012Validator

from benchmarks.stack import serving
from stochstab_service import spec

FILE = Path(__file__).parents[3] / "openapi/openapi.json"
SPEC = json.loads(spec.text())
OPERATIONS = {
    op["operationId"]: (path, op) for path, methods in SPEC["paths"].items() for op in methods.values()
}
EXAMPLES = [
    pytest.param(name, media, example["value"], id=f"{name}: {title}")
    for name, (_, op) in OPERATIONS.items()
    for media, content in op.get("requestBody", {"content": {}})["content"].items()
    for title, example in content.get("examples", {}).items()
]


def conform(data, content):
    Draft202012Validator(content["schema"] | {"components": SPEC["components"]}).validate(data)


def test_the_file_is_current(client):
    assert json.loads(FILE.read_text("utf-8")) == SPEC, "Run: python -m stochstab_service.spec"
    assert client.get("/openapi.json").json() == SPEC


def test_operation_ids_stay_and_references_resolve():
    assert set(OPERATIONS) >= {
        *("assess_stability", "find_equilibria", "linearize", "check_certificate"),
        *("list_models", "get_model", "import_model"),
        *("submit_sweep", "submit_simulation", "submit_exponent"),
        *("list_jobs", "get_job", "get_result", "cancel_job", "delete_job"),
        *("check_alive", "check_ready", "get_metrics"),
    }
    assert set(re.findall(r'"#/components/schemas/([^"]+)"', spec.text())) == set(
        SPEC["components"]["schemas"]
    )


@pytest.mark.parametrize(("name", "media", "example"), EXAMPLES)
def test_an_example_succeeds_and_its_answer_fits_the_schema(client, name, media, example):
    path, operation = OPERATIONS[name]
    conform(example, operation["requestBody"]["content"][media])
    body = example if isinstance(example, str) else json.dumps(example)
    response = client.post(path, content=body, params={"wait": 60}, follow_redirects=True)
    is_a_job = bool(response.history) or response.status_code == 202
    if response.status_code == 202:  # The first job of a kind compiles its kernels.
        result = response.json()["links"]["result"]
        while "Retry-After" in (response := client.get(result, params={"wait": 50})).headers:
            pass
    assert response.status_code == 200, response.text
    answering = OPERATIONS["get_result"][1] if is_a_job else operation
    conform(response.json(), answering["responses"]["200"]["content"]["application/json"])


def test_the_docs_page_loads_nothing_from_elsewhere(client):
    page = client.get("/", follow_redirects=True).text
    assert "//" not in page
    assets = re.findall(r'(?:src|href)="([^"]+)"', page)
    assert len(assets) == 3
    assert all(client.get(asset).status_code == 200 for asset in assets)


@pytest.mark.slow
def test_schemathesis_finds_no_crash_and_no_answer_that_breaks_its_schema(tmp_path):
    checks = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
    # With no workers and no waiting, the jobs that it makes cost nothing.
    (tmp_path / "schemathesis.toml").write_text('[parameters]\n"query.wait" = 0\n')
    with serving(workers=0) as stack:
        command = [
            sys.executable,
            "-m",
            "schemathesis.cli",
            "run",
            f"{stack.url}/openapi.json",
            "--checks",
            checks,
        ]
        options = ["--seed", "1", "--max-examples", "15", "--phases", "examples,fuzzing"]
        options += ["--suppress-health-check", "all", "--generation-database", "none"]
        run = subprocess.run([*command, *options], cwd=tmp_path, capture_output=True, text=True)
        assert run.returncode == 0, run.stdout[-6000:] + run.stderr[-2000:]
        assert sum(line["message"] == "Request" for line in stack.log()) > 100
