"""Vectors and matrices as R, pandas and spreadsheets save them."""

import json

import pytest

from stochstab_service.client.exits import ClientError
from stochstab_service.client.reading.csv_array import read_array
from stochstab_service.client.reading.problem import read_problem

AGES = [["0-4", "65+"]]
BY_ORDER = [[1.5, 2], [3, 4]]
BY_LABEL = {"0-4": {"0-4": 1.5, "65+": 2}, "65+": {"0-4": 3, "65+": 4}}


@pytest.mark.parametrize(
    ("text", "array"),
    [
        ("1.5,2\n3,4\n", BY_ORDER),
        ("1.5 2\n3 4", BY_ORDER),
        ('"","V1","V2"\n"1",1.5,2\n"2",3,4\n', BY_ORDER),
        ('"V1" "V2"\n"1" 1.5 2\n"2" 3 4\n', BY_ORDER),
        ('"V1","V2"\n1.5,2\n3,4\n', BY_ORDER),
        (",0,1\n0,1.5,2\n1,3,4\n", BY_ORDER),
        ("0,1\n1.5,2\n3,4\n", BY_ORDER),
        ('"","[0,5)","65+"\n"[0,5)",1.5,2\n"65+",3,4\n', BY_ORDER),
        ('"","X0.4","X65."\n"0-4",1.5,2\n"65+",3,4\n', BY_LABEL),
        ("\ufeffage;65+;0-4\r\n65+;4;3\r\n0-4;2;1,5\r\n;;\r\n", BY_LABEL),
        ("age\t0-4\t65+\n0-4\t1.5\t2\n65+\t3\t4\n", BY_LABEL),
        ("500\n1500\n", [500, 1500]),
        ("500,1500\n", [500, 1500]),
        ('"x"\n500\n1500\n', [500, 1500]),
        ('"","x"\n"1",500\n"2",1500\n', [500, 1500]),
        ("age,people\n65+,1500\n0-4,500\n", {"0-4": 500, "65+": 1500}),
        ("65+,1500\n0-4,500\n", {"0-4": 500, "65+": 1500}),
        ("65+,0-4\n1500,500\n", {"0-4": 500, "65+": 1500}),
    ],
)
def test_a_file_loads_as_it_was_saved(text, array):
    assert read_array(text.encode(), AGES) == array


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (",a,b\na,1,NA\nb,3,4\n", "Line 2, column 'b': the value is missing"),
        ("1,2\n3\n", "Line 2, column '2': the value is missing"),
        ("a,b\n", "no rows of numbers"),
        ("\n", "Expected a line of numbers"),
    ],
)
def test_a_gap_is_refused_with_its_place(text, words):
    with pytest.raises(ClientError) as caught:
        read_array(text.encode(), AGES)
    assert words in caught.value.lines[0]


def test_a_path_is_read_beside_the_problem_file(tmp_path):
    (tmp_path / "contacts.CSV").write_text(",65+,0-4\n65+,4,3\n0-4,2,1.5\n")
    (tmp_path / "start.csv").write_text("1\n2\n")
    model = {"indices": {"i": AGES[0]}, "parameters": {"C": "contacts.CSV", "g": "1/7"}}
    (tmp_path / "ages.json").write_text(json.dumps({"model": model, "initial": {"I": "start.csv"}}))
    problem, _ = read_problem(str(tmp_path / "ages.json"), None, print)
    assert (problem["model"]["parameters"], problem["initial"]) == (
        {"C": BY_LABEL, "g": "1/7"},
        {"I": [1, 2]},
    )
