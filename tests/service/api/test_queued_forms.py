"""Any question as a job, and what a job keeps: its request and its label."""

import json

import pytest

import stochstab
from stochstab.errors import InvalidProblemError
from stochstab.questions import QUESTIONS
from stochstab.schema.validation import validate
from stochstab_service.api.examples import BY_QUESTION, PROBLEMS
from tests.harness import PROBLEM, ROOT, SIMULATION, SWEEP, problem, submit

ASYNC = {"Prefer": "respond-async"}


@pytest.mark.parametrize("name", [name for name, question in QUESTIONS.items() if not question.queued])
def test_the_queued_form_gives_the_same_answer(client, name):
    route, body = QUESTIONS[name].route, next(iter(BY_QUESTION.get(name, PROBLEMS).values()))
    prefer = {"Prefer": "return=minimal, Respond-Async; x=1, wait=50"}
    queued = client.post(route, json=body, headers=prefer, follow_redirects=True)
    [redirect] = queued.history
    assert (redirect.json()["kind"], redirect.headers["Preference-Applied"]) == (name, "respond-async")
    origin = {"request": body, "version": stochstab.__version__}
    assert queued.json() == client.post(route, json=body).json() | origin
    assert redirect.json() in client.get("/v1/jobs", params={"kind": name}).json()["jobs"]


def test_a_queued_question_is_checked_first_and_has_only_its_own_formats(client):
    assert "sairp" in problem(client.post("/v1/stability", json={"model": "sirp"}, headers=ASYNC), 422)
    result = submit(client, "linearization", PROBLEM, headers=ASYNC)["links"]["result"]
    assert "no png form" in problem(client.get(result, params={"wait": 50, "format": "png"}), 422)
    assert "roots" in client.get(result, headers={"Accept": "image/png"}).json()


def test_the_request_is_kept_in_any_status_with_its_seed(one):
    body = {name: value for name, value in SIMULATION.items() if name != "seed"}
    links = submit(one, "simulations", body)["links"]
    request = one.get(links["request"]).json()
    assert request == body | {"seed": request["seed"]}
    one.post(links["cancel"])
    assert one.get(links["request"]).json() == request
    one.delete(links["self"])
    problem(one.get(links["request"]), 404)


def test_a_label_is_kept_as_it_was_written_and_filters_the_list(one):
    label = 'fig. 2: β = 0.5 & "more"\n/+%'
    jobs = [submit(one, "sweeps", SWEEP, params={"label": text}) for text in (label, "")]
    assert [job["label"] for job in jobs] == [label, None]
    assert one.get("/v1/jobs", params={"label": label}).json() == {"jobs": jobs[:1], "next_cursor": None}
    assert one.get("/v1/jobs", params={"label": "fig"}).json()["jobs"] == []
    assert "200 characters" in problem(one.post("/v1/sweeps", json=SWEEP, params={"label": "x" * 201}), 422)


def test_a_format_is_carried_into_the_redirect(client):
    response = client.post("/v1/sweeps?wait=60&format=csv", json=SWEEP, follow_redirects=True)
    assert response.text.startswith("noise.sigma.S,")


def test_a_parameter_with_no_effect_is_refused_by_a_new_route_and_warned_of_by_a_released_one(one):
    response = one.post("/v1/sweeps?wiat=1", json=SWEEP)
    assert (response.status_code, "Did you mean 'wait'" in response.headers["Warning"]) == (202, True)
    assert "`wait`" in one.post("/v1/sweeps?format=csv", json=SWEEP).headers["Warning"]
    for query in ("format=pdf", "label=x", "%0D%0A%C3%A9%22"):
        answered = one.post(f"/v1/linearization?{query}", json=PROBLEM)
        assert "roots" in answered.json()
        assert answered.headers["Warning"].isascii()
    assert "Warning" not in one.get("/v1/jobs?limit=1&cursor=").headers
    refused = one.get(response.json()["links"]["request"], params={"wait": 1})
    assert "Unknown query parameter 'wait'" in problem(refused, 422)


@pytest.mark.parametrize("example", ["seasonal-sir", "wet-and-dry"])
@pytest.mark.parametrize("name", [name for name, question in QUESTIONS.items() if not question.queued])
def test_a_changing_environment_is_queued_wherever_it_is_answered(name, example):
    question = QUESTIONS[name]
    body = json.loads((ROOT / f"examples/stability/{example}.json").read_text("utf-8"))
    if name == "certificate":
        body |= {"criterion": "lyapunov", "certificate": {"P": [[1]]}}
    request = validate(question.request_class, body)
    if not question.constant_only:
        assert question.job.split(request).chunks == 1
        return
    with pytest.raises(InvalidProblemError) as at_once:
        question.solve(request)
    with pytest.raises(InvalidProblemError) as queued:
        question.job.split(request)
    assert queued.value.faults[0].pointer == at_once.value.faults[0].pointer
