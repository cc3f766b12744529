"""The soak runs too long for the suite, but its jobs must stay valid."""

from benchmarks.soak import MENU
from stochstab.questions import QUESTIONS


def test_the_soak_orders_valid_jobs_of_every_kind():
    by_route = {question.route.removeprefix("/v1/"): question for question in QUESTIONS.values()}
    for _, route, body in MENU:
        by_route[route].job.request.model_validate(body)
    assert {route for _, route, _ in MENU} == set(by_route)
