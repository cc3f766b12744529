"""What cannot be represented, and what is not SBML, is refused by name."""

import gzip
import random
import re
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from stochstab.errors import InvalidProblemError
from stochstab.model.sbml import import_sbml
from tests.core.model.sbml.documents import (
    assigned,
    compartment,
    document,
    drift,
    element,
    function,
    math,
    parameter,
    reaction,
    refusal,
    species,
    starts,
    variable,
)

X = variable("x", 1, "-x")
A = (compartment(), species("A", initialAmount=1))
PLAIN = document(X, name="Zürich")
PACKAGE = 'xmlns:{0}="http://www.sbml.org/sbml/level3/version1/{0}/version1" {0}:required="{1}"'
DOUBLING = [
    function("f0", "lambda(u, u)"),
    *(function(f"f{k + 1}", f"lambda(u, f{k}(f{k}(u)))") for k in range(60)),
]
SQUARING = [
    function("g0", "lambda(u, u*u)"),
    *(function(f"g{k + 1}", f"lambda(u, g{k}(u*u))") for k in range(60)),
]

REFUSED = {
    "algebraic rules": document(X, parameter("y", 1, False), element("algebraicRule", math("x + y"))),
    "fast reactions (r)": document(A, reaction("r", ["A"], [], "A", fast=True), version=1),
    "no kinetic law: r": document(A, reaction("r", ["A"], [], None)),
    "delay that changes": document(variable("x", 1, "-delay(x, x)")),
    "delay inside a delay": document(variable("x", 1, "-delay(delay(x, 1), 2)")),
    "lag cannot be negative": document(variable("x", 1, "-delay(x, -1)")),
    "factorial": document(variable("x", 1, "factorial(x)")),
    "rateOf 'y'": document(assigned("y", "x"), variable("x", 1, "rateOf(y)")),
    "infinity": document(parameter("k", "INF"), variable("x", 1, "k")),
    "'x' is not a finite number": document(X, starts("x", "1/0")),
    "'k' has no value": document(parameter("k"), variable("x", 1, "k")),
    "uses 'k', which is not defined": document(variable("x", 1, "k")),
    "calls 'f', which is not defined": document(variable("x", 1, "f(x)")),
    "it takes 1": document(function("f", "lambda(u, u)"), variable("x", 1, "f(x, x)")),
    "calls itself": document(function("f", "lambda(u, f(u))"), variable("x", 1, "f(x)")),
    "circular": document(assigned("a", "b + x"), assigned("b", "a"), variable("x", 1, "a")),
    "not unique": document(X, parameter("x", 2)),
    "set twice": document(A, reaction("r", ["A"], [], "A"), element("rateRule", math("1"), variable="A")),
    "is no species": document(A, reaction("r", ["B"], [], "1")),
    "is no variable": document(X, starts("y", "1")),
    "boundaryCondition": document(compartment(), species("A", constant=True), reaction("r", ["A"], [], "1")),
    "Nothing in the model changes": document(parameter("k", 1)),
    "max_states": document(*(variable(f"x{i}", 1, "1") for i in range(1025))),
    "package 'comp'": document(X, root=PACKAGE.format("comp", "true")).replace(
        "</model>", "<comp:listOfSubmodels/></model>"
    ),
    "not valid at line 2": document(variable("x", 1, "<apply><diff/><ci>x</ci></apply>")),
    "SBML is not valid": PLAIN.replace("</model>", "<listOfReactons/></model>"),
    "'divide' with 1": document(variable("x", 1, "<apply><divide/><ci>x</ci></apply>")),
    "levels 2 and 3": '<sbml xmlns="http://www.sbml.org/sbml/level1" level="1" version="2"/>',
    "holds no <model>": re.sub("<model.*</model>", "", PLAIN, flags=re.DOTALL),
    "root element is 'html'": "<html/>",
    "not well-formed XML: no element found": "",
    "not well-formed": '{"equations": {}}',
    "compressed": gzip.compress(PLAIN.encode()),
    "nest more than": document(
        variable("x", 1, "<apply><minus/>" * 50_000 + "<ci>x</ci>" + "</apply>" * 50_000)
    ),
    "max_expression_depth": document(
        variable("x", 1, "<apply><sin/>" * 200 + "<ci>x</ci>" + "</apply>" * 200)
    ),
    "Split it into rules": document(variable("x", 1, "<apply><plus/>" + "<ci>x</ci>" * 50_000 + "</apply>")),
    "too long": document(DOUBLING, variable("x", 1, "f60(x)")),
    "functions are expanded": document(SQUARING, variable("x", 1, "g60(x)")),
}


@pytest.mark.parametrize("words", REFUSED)
def test_a_refusal_names_its_cause(words):
    assert words in refusal(REFUSED[words])


@pytest.mark.parametrize(
    "doctype",
    [
        '<!DOCTYPE sbml SYSTEM "{}">',
        '<!DOCTYPE sbml [<!ENTITY n SYSTEM "{}">]>',
        "<!DOCTYPE sbml [<!ENTITY n '3'>]>",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_no_dtd_or_entity_is_read(doctype, encoding, tmp_path):
    (number := tmp_path / "number").write_text("3")
    text = document(variable("x", 1, "<cn>&n;</cn>")).replace(
        "<sbml", doctype.format(number.as_uri()) + "<sbml"
    )
    assert "DOCTYPE" in refusal(text.encode(encoding))


@pytest.mark.parametrize(
    "data",
    [
        *(PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        PLAIN.replace("UTF-8", "ISO-8859-1").encode("latin-1"),
        ("\r\n " + PLAIN.replace("\n", "\r\n")).encode(),
        PLAIN.partition("\n")[2].encode(),
        PLAIN.replace("<listOfParameters", "<notes><b>Not XHTML</b></notes><listOfParameters").encode(),
        PLAIN.replace("</model>", "<listOfEvents/></model>")
        .replace("version2", "version1")
        .replace('"2"', '"1"')
        .encode(),
        document(X, root=PACKAGE.format("comp", "true")).encode(),
        document(X, root=PACKAGE.format("layout", "false"))
        .replace("</model>", "<layout:listOfLayouts/></model>")
        .encode(),
    ],
    ids=range(12),
)
def test_harmless_variations_are_read(data):
    result = import_sbml(data)
    assert (drift(result), result.warnings) == ({"x": -1}, [])


def test_damaged_documents_give_a_model_or_a_clean_error():
    pieces = re.split(r"(?=<)", (Path(__file__).parents[4] / "examples/sbml/chemostat.xml").read_text())
    chance, accepted = random.Random(0), 0
    for _ in range(300):
        damaged = list(pieces)
        i, j = chance.sample(range(len(pieces)), 2)
        attribute = re.sub(r' \w+="[^"]*"(?=[^"]*$)', "", damaged[i])
        damaged[i] = chance.choice(
            ["", damaged[j], damaged[i] * 2, attribute, re.sub(r"\d+", "-1e999", damaged[i])]
        )
        with suppress(InvalidProblemError):
            accepted += bool(drift(import_sbml("".join(damaged).encode())))
    assert 0 < accepted < 300


def test_libsbml_is_not_loaded_until_it_is_needed():
    code = "import sys, stochstab.model.sbml; sys.exit('libsbml' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
