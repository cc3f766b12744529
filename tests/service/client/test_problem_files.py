import io
import json
from pathlib import Path

import pytest

from stochstab_service.client.exits import ClientError
from stochstab_service.client.reading.yaml_text import parse_yaml
from tests.service.client.problems import SBML, decay

YAML = "model:\n  equations:\n    β: -β\nnoise:\n  sigma: {β: 5e-1}\n"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("[1e-5, 1E3, .5, -2., +3, 010]", [1e-5, 1000.0, 0.5, -2.0, 3, 10]),
        (
            "{N: y, on: no, 1: Off, null: 0, true: 1}",
            {"N": "y", "on": "no", "1": "Off", "null": 0, "true": 1},
        ),
        ("[true, False, null, ~, 'true', \"1\"]", [True, False, None, None, "true", "1"]),
        ("- 1:30\n- 2020-01-02\n- .inf\n- 1e999\n- 0x10", ["1:30", "2020-01-02", ".inf", "1e999", "0x10"]),
        ("a: &a {x: 1, y: 2}\nb: {<<: *a, y: 3}", {"a": {"x": 1, "y": 2}, "b": {"x": 1, "y": 3}}),
        ("---\nx: >-\n  a +\n  b\n---\n", {"x": "a + b"}),
    ],
)
def test_yaml_values_are_typed_as_in_json(text, expected):
    assert json.dumps(parse_yaml(text)) == json.dumps(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a:\n  x: 1\n  x: 2", "Line 3, column 3: The key 'x' is already given on line 2"),
        ("a: {x: 1,5}", "'5' has no value.*decimals with a point"),
        ("a: {x: delayed(I, K)}", "put expressions in quotes"),
        ("a: {x:1}", "needs a space after it"),
        ("a:\n\tx: 1", "Line 2.*tab"),
        ("a: [1, 2\nb: 3", "Line 2.*from line 1"),
        ("a: 1\n---\na: 2", "Line 3.*second document"),
        ("a: 1\nb: \x07", "Line 2.*control character"),
        ("a: &a [*a]", "refers to itself"),
        ("a:\n\xa0\xa0x: 1", "Line 2.*no-break"),
        ("a:\xa01", "Line 1.*no-break"),
        ("<<: 1", "Only mappings"),
        ("[1]: 2", "must be a name"),
        ("- &0 [1]\n" + "".join(f"- &{n + 1} [{f'*{n},' * 9}]\n" for n in range(9)), "expands to more than"),
    ],
)
def test_doubtful_yaml_is_refused_with_its_place(text, message):
    with pytest.raises(ClientError, match=message):
        parse_yaml(text)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("name", ["p.JSON", "p.yml", "-"])
@pytest.mark.slow
def test_a_file_is_read_however_it_was_saved(run, monkeypatch, name, encoding):
    text = json.dumps(parse_yaml(YAML), ensure_ascii=False, indent=1) if name == "p.JSON" else YAML
    content = text.replace("\n", "\r\n").encode(encoding)
    Path(name).write_bytes(content if name != "-" else b"not this file")
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(content)))
    answer = run("stability", name).json
    assert (answer["states"], answer["noise_gain"]) == (["β"], pytest.approx(0.125))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("p.json", b'{"model": "a", "model": "b"}', "duplicate"),
        ("p.json", b'{\n"model": "a",}', "line 2"),
        ("p.yaml", "model: é".encode("cp1252"), "UTF-8"),
        ("p.yaml", b" \n", "empty"),
        ("p.txt", b"[1]", "Expected a problem"),
        ("p.xml", b"<html></html>", "SBML"),
        ("absent.json", None, "No such file"),
    ],
)
def test_an_unreadable_file_is_named_with_the_cause(run, name, content, message):
    if content is not None:
        Path(name).write_bytes(content)
    outcome = run("stability", name)
    assert (outcome.code, outcome.out) == (2, b"")
    assert outcome.err.startswith(f"error: {name}: ")
    assert message in outcome.err


def test_an_sbml_file_is_a_problem(run):
    Path("model.xml").write_text(SBML, "utf-8-sig")
    assert run("equilibria", "model.xml").json["equilibria"][0]["state"] == {"x": pytest.approx(3)}
    assert "`model: model.xml`" in run("sweep", "model.xml").err


def test_a_model_path_is_relative_to_the_problem_file(run):
    Path("study/models").mkdir(parents=True)
    Path("study/models/decay.xml").write_text(SBML)
    Path("study/p.yaml").write_text("model: models\\decay.xml\nnoise: {sigma: {x: 1}}")
    assert run("stability", "study/p.yaml").json["noise_gain"] == pytest.approx(0.5)


def test_a_model_path_uploads_nothing_but_xml(run, intercept):
    intercept(lambda request, send: pytest.fail("The file was sent."))
    Path("notes.txt").write_text("private")
    assert "notes.txt: This is not SBML" in run("stability", decay() | {"model": "notes.txt"}).err
