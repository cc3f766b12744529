import errno
import json
import os
from pathlib import Path

import httpx
import pytest

from tests.service.client.problems import EXPONENT, SIMULATION, SWEEP, decay


@pytest.mark.parametrize(
    ("kind", "problem", "field", "verdict", "code"),
    [
        ("stability", decay(1), "mean_square", "stable", 0),
        ("stability", decay(2), "mean_square", "unstable", 3),
        ("stability", decay(2, rate=2), "mean_square", "marginal", 4),
        ("exponent", decay(2) | EXPONENT, "almost_sure", "stable", 0),
        ("exponent", decay(0.5, rate=-1) | EXPONENT, "almost_sure", "unstable", 3),
        ("exponent", decay(1, rate=-0.5) | EXPONENT, "almost_sure", "undecided", 4),
    ],
)
def test_a_pipe_gets_json_and_the_exit_code_is_the_verdict(run, kind, problem, field, verdict, code):
    outcome = run(kind, problem)
    assert (outcome.json[field], outcome.code) == (verdict, code)


def test_a_refused_problem_lists_each_field_at_fault(run):
    outcome = run("simulation", SIMULATION | {"dt": -1, "paths": "many"})
    assert (outcome.code, outcome.out) == (2, b"")
    assert [line[7:].partition(":")[0] for line in outcome.err.splitlines()] == ["/dt", "/paths"]


def test_warnings_go_to_standard_error(run):
    outcome = run("simulation", SIMULATION | decay(0, rate=-1000) | {"t_end": 2})
    assert outcome.json["warnings"]
    assert outcome.err.splitlines() == [f"warning: {text}" for text in outcome.json["warnings"]]


def test_suffixes_pick_the_formats_of_one_job(run, intercept):
    methods = []
    intercept(lambda request, send: methods.append(request.method) or send())
    outcome = run("sweep", SWEEP, "a.json", "a.csv", "a.PNG", "a.svg")
    assert (outcome.code, outcome.out, methods.count("POST")) == (0, b"", 1)
    assert json.loads(Path("a.json").read_bytes())["holds"]["exact"] == [True, True, False]
    assert Path("a.csv").read_text().startswith("noise.sigma.x,exists,noise_gain")
    assert Path("a.PNG").read_bytes().startswith(b"\x89PNG")
    assert "σ of x" in Path("a.svg").read_text("utf-8")
    assert len(list(Path().iterdir())) == 5


@pytest.mark.parametrize(
    ("kind", "problem", "text"),
    [
        ("simulation", SIMULATION | decay(0, rate=-1e40), "of which 20 diverged"),
        ("exponent", decay() | EXPONENT, "almost surely stable"),
    ],
)
def test_real_results_over_time_become_a_table_and_a_picture(run, kind, problem, text):
    assert run(kind, problem, "a.json", "a.csv", "a.svg").code == 0
    result = json.loads(Path("a.json").read_bytes())
    times = [float(row.partition(",")[0]) for row in Path("a.csv").read_text().splitlines()[1:]]
    assert times == result.get("running", result)["times"]
    assert text in Path("a.svg").read_text("utf-8")


@pytest.mark.parametrize(
    ("kind", "output", "message"),
    [
        ("sweep", "a.pdf", ".json, .csv, .png, .svg"),
        ("stability", "a.png", "can write: .json."),
        ("sweep", "absent/a.png", "no folder absent"),
        ("sweep", "folder.png", "a folder"),
        ("sweep", "problem.json", "overwrite the problem"),
        ("sweep", "a" * 300 + ".png", "too long"),
    ],
)
def test_a_bad_output_is_refused_before_anything_is_sent(run, intercept, kind, output, message):
    intercept(lambda request, send: pytest.fail("A request was sent."))
    Path("folder.png").mkdir()
    outcome = run(kind, SWEEP, output)
    assert outcome.code == 2
    assert message in outcome.err


def test_an_output_keeps_its_link_and_its_mode(run):
    Path("real.json").touch(0o640)
    Path("link.json").symlink_to("real.json")
    run("stability", decay(), "link.json")
    assert json.loads(Path("real.json").read_bytes())["mean_square"] == "stable"
    assert Path("real.json").stat().st_mode & 0o777 == 0o640


def test_a_full_disk_leaves_the_old_file_and_says_where_the_result_is(run, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    Path("a.json").write_text("old")
    outcome = run("sweep", SWEEP, "a.json")
    assert (outcome.code, Path("a.json").read_text(), len(list(Path().iterdir()))) == (1, "old", 2)
    assert httpx.get(outcome.err.split()[-1].rstrip("."), trust_env=False).json()["counts"]["cells"] == 3


@pytest.mark.parametrize(
    "url", ["", "ftp://127.0.0.1", "http://127.0.0.1:99999", "http://127.0.0.1:x", "http://a..b"]
)
def test_a_malformed_address_is_bad_input(run, intercept, url):
    intercept(lambda request, send: pytest.fail("A request was sent."))
    outcome = run("stability", decay(), url=url)
    assert outcome.code == 2
    assert "not a server's address" in outcome.err


def test_an_address_may_lack_its_scheme_but_not_have_a_wrong_path(run, server):
    assert run("stability", decay(), url=server.removeprefix("http://") + "/").code == 0
    outcome = run("stability", decay(), url=f"{server}/docs")
    assert outcome.code == 2
    assert "not the address of a stochstab server" in outcome.err
