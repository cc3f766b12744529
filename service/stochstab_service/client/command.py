"""The arguments of `stochstab run`. The rest of the client loads only when it runs, so `--help` is quick."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

DEFAULT_URL = "http://127.0.0.1:8000"


class Kind(StrEnum):
    """What can be asked of a problem."""

    EQUILIBRIA = "equilibria"
    LINEARIZATION = "linearization"
    STABILITY = "stability"
    SWEEP = "sweep"
    SIMULATION = "simulation"
    EXPONENT = "exponent"


def run(
    kind: Annotated[
        Kind,
        typer.Argument(metavar="KIND", help="What to compute.", case_sensitive=False),
    ],
    file: Annotated[
        str,
        typer.Argument(
            metavar="FILE", help="A problem in JSON or YAML, or an SBML model; - reads standard input."
        ),
    ],
    url: Annotated[
        str, typer.Option("--url", metavar="URL", envvar="STOCHSTAB_URL", help="The server's address.")
    ] = DEFAULT_URL,
    output: Annotated[
        list[Path] | None,
        typer.Option(
            "--output",
            "-o",
            metavar="OUT",
            readable=False,
            help="Write the result to OUT: .json, and for a sweep, simulation or exponent also .csv, .png "
            "or .svg. May be repeated.",
        ),
    ] = None,
) -> None:
    """Send a problem to a server and show the answer: in words on a terminal, as JSON in a pipe.

    The API key is read from STOCHSTAB_API_KEY. Ctrl-C cancels the job.

    Exit codes: 0 stable or done, 1 failed, 2 bad input, 3 unstable, 4 undecided, 5 server away or busy.
    """
    from stochstab_service.client.flow import execute

    raise typer.Exit(execute(kind, file, url, output or []))
