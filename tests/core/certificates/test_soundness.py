"""No sufficient condition holds where the exact test fails, and every certificate sent is a proof."""

import numpy as np
import pytest

from stochstab.certificates.criteria import CRITERIA, solver
from stochstab.certificates.criteria.criterion import Question
from stochstab.certificates.criteria.lmi import Coefficients
from stochstab.certificates.criteria.searched import search
from stochstab.equilibria import choose_equilibrium
from stochstab.linear.linearise import linear_system
from stochstab.model.setup import prepare
from stochstab.questions.certificate import check_certificate
from stochstab.runtime import Limits, Runtime, using
from stochstab.schema.problem import CertificateProblem, Problem
from stochstab.schema.validation import validate
from tests.core.support import (
    at_origin,
    discrete,
    example,
    linear_request,
    random_drift,
    random_kernel,
    refusal,
    stability,
    system_of,
)

DELAY_LMIS = ["delay_independent", "neutral", "augmented"]


def check(request):
    return check_certificate(validate(CertificateProblem, request))


def searched(name, request):
    """Search with no help from the exact test, which in the product rules out hopeless cases first."""
    _, system = system_of(request)
    with np.errstate(all="ignore"):
        return search(CRITERIA[name], Coefficients.of(system))


def at_gain(gain, A, delayed, sigma, channels):
    """Return the request with its noise scaled to this gain, or as it is if the drift is unstable."""
    factor = (gain / (stability(linear_request(A, delayed, sigma, channels)).noise_gain or gain)) ** 0.5
    return linear_request(A, delayed, sigma * factor, channels * factor)


def random_system(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 4))
    A, Bs = random_drift(rng, n, 1 + seed % 2)
    kernels = [discrete(rng.uniform(0.001, 0.1)) if seed % 3 == 0 else random_kernel(rng) for _ in Bs]
    return (
        A,
        list(zip(Bs, kernels, strict=True)),
        rng.uniform(0.2, 1, n),
        rng.normal(size=(seed % 4 // 2, n, n)),
    )


@pytest.mark.parametrize("seed", range(24))
def test_no_lmi_holds_just_outside_the_exact_region(seed):
    request = at_gain(1.002, *random_system(seed))
    assert stability(request).mean_square == "unstable"
    assert not any(searched(name, request).proved[0] for name in DELAY_LMIS)


@pytest.mark.slow
def test_every_certificate_sent_passes_the_exact_check():
    sent = dict.fromkeys(DELAY_LMIS, 0)
    for seed in range(24):
        A, *rest = random_system(seed)
        request = at_gain(0.6, A - np.eye(len(A)), *rest)
        for name, outcome in stability(request | {"criteria": DELAY_LMIS}).criteria.items():
            assert outcome.status in ("certified", "not_certified")
            if outcome.status == "certified":
                sent[name] += 1
                answer = check(request | {"criterion": name, "certificate": outcome.certificate})
                assert (answer.holds, answer.margin) == (True, pytest.approx(outcome.margin))
    assert min(sent.values()) >= 8


@pytest.mark.parametrize("name", DELAY_LMIS)
@pytest.mark.parametrize(
    ("units", "pace"), [([1e7, 1e-5, 1], 1), ([1, 1, 1], 1e-6), ([1e-6, 1e4, 1e10], 1e5)]
)
def test_units_do_not_hide_a_certificate(name, units, pace):
    ratios = pace * np.array(units) / np.array(units)[:, None]
    A = np.array([[-8 / 3, 0, 0], [34 / 15, -1.5, 0], [0, 1, -0.5]]) * ratios
    B = np.array([[0, -1.5, 0], [0, 1.5, 0], [0, 0, 0]]) * ratios
    request = linear_request(A, [(B, discrete(0.1 / pace))], np.sqrt(2 * pace * np.array([1.64, 0.26, 0.45])))
    outcome = stability(request | {"criteria": [name]}).criteria[name]
    assert outcome.status == "certified"
    assert check(request | {"criterion": name, "certificate": outcome.certificate}).holds


@pytest.mark.parametrize(
    ("name", "most"),
    [("delay_independent", 2 * (3 - 1)), ("neutral", 2 * (3 + 1) * (1 - 0.2))],
)
def test_scalar_lmis_have_their_known_thresholds(name, most):
    for factor in (0.9999, 1.0001):
        request = linear_request([[-3]], [([[-1]], discrete(0.2))], [(most * factor) ** 0.5])
        assert searched(name, request).proved[0] == (factor < 1)


@pytest.mark.parametrize("backend", ["clarabel", "scs"])
@pytest.mark.parametrize("seed", range(8))
def test_both_solvers_agree_with_the_direct_solve(backend, seed):
    rng = np.random.default_rng(seed)
    A, _ = random_drift(rng, 4)
    for gain in (0.97, 1.03):
        request = at_gain(gain, A, [], rng.uniform(0.2, 1, 4), rng.normal(size=(seed % 2, 4, 4)))
        direct = stability(request | {"criteria": None}).criteria["lyapunov"].status == "certified"
        with using(Runtime(solver=backend)):
            assert searched("lyapunov", request).proved[0] == direct


@pytest.mark.parametrize("backend", ["clarabel", "scs"])
def test_an_unstable_matrix_that_fools_a_default_solve_is_not_certified(backend):
    with using(Runtime(solver=backend)):
        assert not searched("lyapunov", linear_request([[0.1, 1], [0, -1]])).proved[0]


def test_scs_certifies_the_delay_lmis_too():
    with using(Runtime(solver="scs")):
        answer = stability(example("sir_delay", "Example 1, point A"))
    assert {outcome.status for outcome in answer.criteria.values()} == {"certified"}


@pytest.mark.parametrize("title", ["Jumps, Example 1", "Jumps, Example 2"])
def test_the_lmi_of_the_jumps_paper_is_infeasible(title):
    setup = prepare(validate(Problem, example("sairp", title)))
    system = linear_system(setup, choose_equilibrium(setup).state)
    finding = search(CRITERIA["lyapunov"], Coefficients.of(system))
    assert (finding.proved[0], finding.why_undecided) == (False, None)


def test_a_solver_that_lies_or_fails_leaves_the_criterion_undecided(monkeypatch):
    request = example("sir_delay", "Example 1, point A", criteria=["augmented"])
    with monkeypatch.context() as patch:
        patch.setattr(
            solver, "maximise_margin", lambda slopes: solver.Solution(np.ones(len(slopes[0])), 0.5, "solver")
        )
        lied = stability(request)
    monkeypatch.setattr(solver.cp.Problem, "solve", lambda *args, **kwargs: 1 / 0)
    for answer in (lied, stability(request)):
        outcome = answer.criteria["augmented"]
        assert (answer.mean_square, outcome.status, outcome.certificate) == ("stable", "undecided", None)
        assert "solver" in outcome.reason


def test_a_model_too_large_for_the_solver_is_undecided():
    with using(Runtime(limits=Limits(max_lmi_states=2))):
        outcome = stability(example("sir_delay", "Example 2")).criteria["neutral"]
    assert outcome.status == "undecided"
    assert "max_lmi_states" in outcome.reason


def test_the_lemmas_never_hold_outside_the_exact_region():
    rng, held = np.random.default_rng(0), 0
    for _ in range(40):
        values = dict(
            zip(["beta", "lambda", "mu1", "mu2", "mu3", "h"], 10 ** rng.uniform(-1.3, 0.7, 6), strict=True)
        )
        r0 = 10 ** rng.uniform(-0.5, 1.5)
        values["b"] = r0 * values["mu1"] * (values["mu2"] + values["lambda"]) / values["beta"]
        request = {
            "model": "sir_delay",
            "parameters": values,
            "equilibrium": "endemic" if r0 > 1 else "disease_free",
        }
        setup = prepare(validate(Problem, request))
        state = choose_equilibrium(setup).state
        levels = (
            2
            * rng.random((200, 3))
            * [values["mu1"] * max(r0, 1), values["mu2"] + values["lambda"], values["mu3"]]
        )
        question = Question(setup, setup.parameters[None], state[None], linear_system(setup, state), levels)
        finding = CRITERIA["closed_form"].decide(question)
        if finding.proved.any():
            held += 1
            tightest = levels[np.argmin(np.where(finding.proved, finding.margin, np.inf))]
            answer = stability(
                request | {"noise": {"half_variance": (tightest / 2).tolist()}, "criteria": []}
            )
            assert answer.mean_square == "stable"
    assert held > 30


PRINTED = [
    [298.77, 208.99, 91.29, 102.5],
    [208.99, 284.85, 86.83, 146.81],
    [91.29, 86.83, 177.02, 30.19],
    [102.5, 146.81, 30.19, 224.34],
]


@pytest.mark.parametrize(("sigma", "holds"), [(1.8, True), (1.9, False)])
def test_the_certificate_printed_in_the_cryptosporidiosis_paper(sigma, holds):
    request = example("cryptosporidiosis", "Example 5.2", noise={"sigma": [2.5, sigma, 1.7, 1.2]})
    answer = check(request | {"criterion": "lyapunov", "certificate": {"P": PRINTED}})
    assert (answer.holds, answer.margin > 0) == (holds, holds)


@pytest.mark.parametrize(("c", "warned"), [(0.07, True), (0.08, False)])
def test_a_certificate_that_rests_on_rounding_holds_with_a_warning(c, warned):
    request = at_origin({"x": "(a*b - c)*x - x^2"}, {"a": 0.7, "b": 0.1, "c": c})
    answer = check(request | {"criterion": "lyapunov", "certificate": {"P": [[1]]}})
    assert (answer.holds, bool(answer.warnings)) == (True, warned)


def test_the_check_sees_one_unit_in_the_last_place():
    """The float nearest √2 squares to a little more than 2, and the one below it to a little less."""
    for sigma, holds in ((2**0.5, False), (np.nextafter(2**0.5, 0), True)):
        request = linear_request([[-1]], sigma=[sigma], criterion="lyapunov", certificate={"P": [[0.1]]})
        assert check(request).holds == holds


@pytest.mark.parametrize(
    "P", [[[0, 0], [0, 0]], [[-1, 0], [0, -1]], [[1, 5], [0, 1]], [[1e308, 1e308], [1e308, 1e-308]]]
)
def test_a_matrix_that_is_not_positive_proves_nothing(P):
    for A in (np.eye(2), -np.eye(2)):
        answer = check(linear_request(A, criterion="lyapunov", certificate={"P": P}))
        assert not answer.holds
        assert -np.inf < answer.margin <= 0


@pytest.mark.parametrize(
    ("criterion", "certificate", "pointer", "words"),
    [
        ("lyapunov", {"P": [[1, 0, 0]]}, "/certificate/P", "P is 1 × 3"),
        ("lyapunov", {}, "/certificate/P", "2 × 2"),
        ("lyapunov", {"P": [[1, 0], [0, 1]], "R": [[1]]}, "/certificate/R", "not part of it"),
        ("neutral", {}, "/criterion", "no delay"),
    ],
)
def test_a_certificate_of_the_wrong_form_is_explained(criterion, certificate, pointer, words):
    fault = refusal(check, linear_request(-np.eye(2), criterion=criterion, certificate=certificate))
    assert fault.pointer == pointer
    assert words in fault.detail
