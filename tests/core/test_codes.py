"""Codes of errors and warnings."""

import copy
import json
import pickle

import pytest

from stochstab import InvalidProblemError, assess_stability
from stochstab.errors import Fault, LimitExceededError, Notice, raise_faults
from stochstab.schema.routes.answers import CertificateCheck

NOTICES = [Notice("first", "One."), Notice("second", "Two.")]


@pytest.mark.parametrize("build", [CertificateCheck, CertificateCheck.model_construct])
def test_an_answer_gives_each_warning_its_code(build):
    answer = build(holds=True, margin=1.0, warnings=NOTICES)
    body = json.loads(answer.model_dump_json())
    assert (body["warnings"], body["warning_codes"]) == (["One.", "Two."], ["first", "second"])
    assert [type(text) for text in answer.warnings] == [str, str]
    assert CertificateCheck.model_validate(body).warning_codes == ["first", "second"]


def test_a_result_stored_without_codes_opens():
    stored = '{"holds": true, "margin": 1.0, "warnings": ["Old."]}'
    assert CertificateCheck.model_validate_json(stored).warning_codes == ["unspecified"]


def test_a_warning_keeps_its_code_on_its_travels():
    notice = NOTICES[0]
    stored = json.loads(json.dumps(notice.to_json()))
    for copied in (pickle.loads(pickle.dumps(notice)), copy.deepcopy(notice), Notice.from_json(stored)):
        assert (copied.code, copied) == ("first", "One.")
    assert Notice.from_json("Old.").code == "unspecified"


def test_an_error_has_the_code_of_its_first_fault():
    with pytest.raises(InvalidProblemError) as caught:
        raise_faults([Fault("/a", "A.", "no_equilibrium"), Fault("/b", "B.")])
    error = pickle.loads(pickle.dumps(caught.value))
    assert error.code == "no_equilibrium"
    assert [fault.code for fault in error.faults] == ["no_equilibrium", "invalid_value"]
    assert LimitExceededError("Too large.", "/a", ()).faults[0].code == "limit_exceeded"


@pytest.mark.parametrize(
    ("request_", "code"),
    [
        ({"model": "sairp", "nosie": {}}, "unknown_field"),
        ({}, "missing_field"),
        ({"model": "sairp", "at_time": "soon"}, "invalid_value"),
    ],
)
def test_a_refusal_has_its_code(request_, code):
    with pytest.raises(InvalidProblemError) as caught:
        assess_stability(request_)
    assert caught.value.code == code
