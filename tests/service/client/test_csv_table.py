"""Tables as spreadsheets and R save them."""

from pathlib import Path

import pytest

from stochstab_service.client.exits import ClientError
from stochstab_service.client.reading.csv_table import read_table

TABLE = {"parameters.beta": [0.1, 1250.5], "noise.sigma.I": [-2e-3, 1.125]}


def read(content, parameters=()):
    return read_table(content.encode() if isinstance(content, str) else content, parameters, lambda _: None)


@pytest.mark.parametrize(
    "content",
    [
        "beta,noise.sigma.I\n0.1,-2e-3\n1250.5,1.125\n",
        "\ufeffparameters.beta;noise.sigma.I\r\n0,1;-2E-03\r\n;\r\n\r\n1.250,5;1,125\r\n",
        '"","beta","noise.sigma.I"\n"1",0.1,-0.002\n"2",1250.5,1.125\n',
        '"";"beta";"noise.sigma.I"\n"a";0,1;-0,002\n"b";1250,5;1,125\n',
        '"beta" "noise.sigma.I"\n"1" 0.1 -0.002\n"2" 1250.5 1.125\n',
        'X, beta, noise.sigma.I,,\n1, 0.1, −0.002,,\n2,"1,250.5", 1.125,,\n',
        'sep=,\n"beta","noise.sigma.I"\n"0,1","-0,002"\n"1 250,5","1,125"',
        "scenario,beta,noise.sigma.I\nlow,0.1,-0.002\nrun 2,1250.5,1.125\n",
        "# Stan\nlp__,beta,noise.sigma.I,.chain\n# adapted\n-7.1,0.1,-0.002,1\n-7.3,1250.5,1.125,1\n",
        "beta\tnoise.sigma.I\r0.1\t-0.002\r1250.5\t1.125".encode("utf-16"),
    ],
)
def test_every_way_of_saving_gives_the_same_table(content):
    assert read(content) == TABLE


@pytest.mark.parametrize("content", ["beta\n0,1\n0,25\n", '"beta"\n"1",0.1\n"2",0.25\n', "beta\n0.1\n\n0.25"])
def test_one_column(content):
    assert read(content) == {"parameters.beta": [0.1, 0.25]}


def test_a_parameter_is_not_taken_for_row_numbers():
    assert read("X,b\n1,5\n2,6\n", {"X"}) == {"parameters.X": [1, 2], "parameters.b": [5, 6]}


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("a;b\n1.234;5\n", "'1.234' on line 2 could be"),
        ('a,b\n"1,234",5\n', "'1,234' on line 2 could be"),
        ("a;b\n0.5;1\n0,5;1\n", "decimal point in '0.5' on line 2, and a comma in '0,5' on line 3"),
        ("a,b\n0,1,0,2\n", "Line 2 has more values .* semicolons"),
        ("a\n1,5\n2,25\n", "decimal comma, or a row's number"),
        ("a,b\n1,2\n\n3,NA\n", "Line 4, column 'b': the value is missing"),
        ("a,b\n#DIV/0!,2\n3,4\n", "Line 2, column 'a': '#DIV/0!' is not"),
        ("a,b\n1,5%\n", "'5%' is not a finite number"),
        ("a,parameters.a\n1,2\n", "twice"),
        (",b\n0.5,1\n", "Column 1 has values and no name"),
        ("0.1,0.2\n0.3,0.4\n", "names are expected"),
        ("Draws,,\na,b,c\n1,2,3\n", "title"),
        ("a,b\n", "a line of numbers"),
        ("µ,b\n1,2\n".encode("cp1252"), "legacy code page"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_what_is_in_doubt_is_refused_with_its_cause(content, words):
    with pytest.raises(ClientError, match=words):
        read(content)


def test_a_table_is_found_beside_its_problem(run):
    Path("study").mkdir()
    Path("study/draws.csv").write_text("a\n-1\n2\n")
    Path("study/p.yaml").write_text("model: {equations: {x: a*x}}\naxes: [{table: draws.csv}]\n")
    assert run("sweep", "study/p.yaml").json["holds"]["exact"] == [True, False]
    Path("study/draws.csv").write_text("a\nNA\n")
    assert "draws.csv: Line 2" in run("sweep", "study/p.yaml").err
