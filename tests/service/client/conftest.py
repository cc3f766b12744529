import json
from dataclasses import dataclass
from pathlib import Path

import httpx
import pytest

from stochstab_service.client.flow import execute


@dataclass(frozen=True)
class Outcome:
    code: int
    out: bytes
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def run(server, tmp_path, monkeypatch, capsysbinary):
    """Runs the client in this process and an empty folder, on a file's name or on a problem."""
    monkeypatch.chdir(tmp_path)
    for name in ("STOCHSTAB_API_KEY", "FORCE_COLOR"):
        monkeypatch.delenv(name, raising=False)

    def run(kind, problem, *outputs, url=server):
        if isinstance(problem, dict):
            Path("problem.json").write_text(json.dumps(problem))
            problem = "problem.json"
        code = execute(kind, problem, url, [Path(name) for name in outputs])
        out, err = capsysbinary.readouterr()
        return Outcome(code, out, err.decode())

    return run


@pytest.fixture
def intercept(monkeypatch):
    """Puts `hook(request, send)` between the client and the network."""
    real = httpx.HTTPTransport.handle_request

    def install(hook):
        monkeypatch.setattr(
            httpx.HTTPTransport,
            "handle_request",
            lambda self, request: hook(request, lambda: real(self, request)),
        )

    return install
