"""Every request in examples/ has one answer: at once, as a job, and from `stochstab run --local`."""

import json
from pathlib import Path

import httpx
import pytest
from typer.testing import CliRunner

from scripts.figures import FIGURES
from stochstab import __version__
from stochstab.questions import QUESTIONS
from stochstab_service.cli import app

EXAMPLES = Path(__file__).parent.parent / "examples"
FILES = sorted(path for path in EXAMPLES.glob("*/*") if path.suffix != ".md")
# Problems with a period or regimes are asked for their equilibria too.
CHANGING = [path for path in FILES if path.stem in ("seasonal-sir", "wet-and-dry")]
CASES = [(path.parent.name.replace("sbml", "equilibria"), path) for path in FILES]
CASES += [("equilibria", path) for path in CHANGING]


def accept(http, question, body):
    response = http.post(question.route, content=body, headers={"Prefer": "respond-async"})
    assert response.status_code == 202, response.text
    return response.json()["links"]


def smaller(kind, request):
    """Return a job with fewer cells or shorter paths, since the examples take minutes as they stand."""
    if kind == "sweep":
        return request | {
            "axes": [axis | {"points": 4} if "points" in axis else axis for axis in request["axes"]]
        }
    return request | {"paths": 16, "t_end": 40} if kind == "exponent" else request


@pytest.mark.parametrize(("kind", "path"), CASES, ids=lambda case: getattr(case, "name", case))
@pytest.mark.slow
def test_an_example_has_one_answer(kind, path, http):
    question, body = QUESTIONS[kind], path.read_bytes()
    if path.suffix == ".xml":
        body = json.dumps({"model": http.post("/v1/models/import", content=body).json()["model"]})
    if question.queued:
        http.delete(accept(http, question, body)["self"]).raise_for_status()
        body = json.dumps(smaller(kind, json.loads(body)))
    links = accept(http, question, body)
    # A job's request has its seed filled in.
    request = http.get(links["request"]).json()
    source = "-" if question.queued else str(path)
    local = json.loads(CliRunner().invoke(app, ["run", kind, source, "--local"], json.dumps(request)).stdout)
    while "Retry-After" in (response := http.get(links["result"], params={"wait": 50})).headers:
        pass
    assert response.json() == local | {"request": request, "version": __version__}
    if not question.queued:
        assert http.post(question.route, content=body).json() == local
    http.delete(links["self"]).raise_for_status()


def test_every_figure_has_its_example():
    assert {EXAMPLES / f"{example}.json" for example in FIGURES.values()} <= set(FILES)


@pytest.fixture(scope="module")
def http(server):
    with httpx.Client(base_url=server, timeout=120, trust_env=False) as client:
        yield client
