"""One run, from the problem file to the exit code."""

import json
import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path

from stochstab.questions import QUESTIONS
from stochstab_service.client.api import Answer, Api, Json, Watch
from stochstab_service.client.exits import ClientError, Exit, bad_input, exit_for
from stochstab_service.client.output import check_output, format_of, write_atomically
from stochstab_service.client.reading.problem import Importer, read_problem
from stochstab_service.client.report import report
from stochstab_service.client.terminal import Terminal

type Solve = Callable[[Json, Watch], Answer]


class _Stopped(KeyboardInterrupt):
    """A signal asked the client to stop."""

    def __init__(self, number: int) -> None:
        self.code = 128 + number


def execute(
    kind: str,
    source: str,
    url: str | None,
    outputs: list[Path],
    queue: bool = False,
    label: str | None = None,
) -> int:
    """Do what `stochstab run` was asked to, and return the exit code. Without `url`, compute here."""
    terminal = Terminal()
    try:
        for path in outputs:
            check_output(path, kind, source)
        with _stop_on_signals():
            if url is None:
                from stochstab_service.client import local  # This loads the mathematics.

                return _run(terminal, kind, source, outputs, local.import_model, partial(local.answer, kind))
            with Api(url, os.environ.get("STOCHSTAB_API_KEY"), terminal.note) as api:
                every = 0.5 if terminal.shows_progress else 20
                as_a_job = QUESTIONS[kind].queued or queue or label
                solve = (
                    partial(_as_a_job, api, kind, label, every) if as_a_job else partial(_at_once, api, kind)
                )
                try:
                    return _run(terminal, kind, source, outputs, api.import_model, solve)
                except _Stopped:
                    if outcome := api.cancel():
                        terminal.note(outcome)
                    raise
    except ClientError as error:
        terminal.error(error.lines)
        return error.code
    except _Stopped as stop:
        return stop.code


def _at_once(api: Api, kind: str, problem: Json, watch: Watch) -> Answer:
    return Answer(partial(api.ask, kind, problem))


def _as_a_job(api: Api, kind: str, label: str | None, every: float, problem: Json, watch: Watch) -> Answer:
    job = api.submit(kind, problem, label)
    api.follow(job, watch, every)
    watch({"status": "fetching", "progress": 1})
    return Answer(partial(api.result, job), api.result_url(job))


def _run(
    terminal: Terminal,
    kind: str,
    source: str,
    outputs: list[Path],
    importer: Importer,
    solve: Solve,
) -> Exit:
    problem, model_alone = read_problem(source, importer, terminal.warn)
    with terminal.progress(kind) as watch, _advising_a_problem_file(source if model_alone else None):
        answer = solve(problem, watch)
        fetch = cache(answer.fetch)
        content = fetch("json")
        for path in outputs:
            try:
                write_atomically(path, fetch(format_of(path)))
            except OSError as error:
                kept = [f"The result is kept at {answer.url}."] if answer.url else []
                raise ClientError(Exit.FAILED, f"Cannot write {path}: {error.strerror}.", *kept) from None

    result = json.loads(content)
    if sys.stdout.isatty():
        terminal.show(report(kind, result))
    elif not outputs:
        _pipe(content)
    for warning in result.get("warnings", []):
        terminal.warn(warning)
    if sys.stdout.isatty() and outputs:
        terminal.note(f"Wrote {', '.join(map(str, outputs))}.")
    elif sys.stdout.isatty() and answer.url:
        terminal.note(f"The whole result: {answer.url}")
    return exit_for(kind, result)


@contextmanager
def _advising_a_problem_file(sbml: str | None) -> Iterator[None]:
    """Say where a missing field can go, when all that was given is an SBML file."""
    try:
        yield
    except ClientError as error:
        if sbml is None or error.code is not Exit.BAD_INPUT or error.lines[0].startswith("/model"):
            raise
        path = "FILE.xml" if sbml == "-" else sbml
        advice = f"SBML holds only the model. Put the other fields in a YAML file, beside `model: {path}`."
        raise bad_input(*error.lines, advice) from None


def _pipe(content: bytes) -> None:
    try:
        sys.stdout.buffer.write(content + b"\n")
        sys.stdout.flush()
    except OSError as error:
        # Python flushes again as it exits, and would report the same failure.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):
            raise ClientError(Exit.FAILED, f"Cannot write the result: {error.strerror}.") from None


@contextmanager
def _stop_on_signals() -> Iterator[None]:
    """Turn Ctrl-C and SIGTERM into `_Stopped`, unless whoever started the client has them ignored."""

    def stop(number: int, _: object) -> None:
        raise _Stopped(number)

    heeded = [n for n in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(n) is not signal.SIG_IGN]
    before = {number: signal.signal(number, stop) for number in heeded}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
