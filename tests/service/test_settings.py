import os
from pathlib import Path

import pytest

from stochstab_service.settings import Settings, StartupError, load


@pytest.fixture(autouse=True)
def _no_variables(monkeypatch):
    for name in [name for name in os.environ if name.startswith("STOCHSTAB_")]:
        monkeypatch.delenv(name)


def test_flags_beat_variables_and_limits_reach_the_core(monkeypatch):
    variables = {
        "PORT": "1",
        "WORKERS": "3",
        "MAX_STATES": "7",
        "SOLVER": "SCS",
        "API_KEYS": " a, b ,",
        "HOST": "",
    }
    for name, value in variables.items():
        monkeypatch.setenv(f"STOCHSTAB_{name}", value)
    settings = load(port=2, workers=None)
    assert (settings.port, settings.workers, settings.host) == (2, 3, "127.0.0.1")
    assert (settings.runtime.limits.max_states, settings.runtime.solver) == (7, "scs")
    assert settings.secrets == ["a", "b"]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("STOCHSTAB_MAX_CELLS", "0"),
        ("STOCHSTAB_KEEP_SECONDS", "nan"),
        ("STOCHSTAB_API_KEYS", " , "),
        ("STOCHSTAB_API_KEYS", "hunter2 hunter3"),
        ("STOCHSTAB_REDIS_URL", "http://:hunter2@host"),
        ("STOCHSTAB_REDIS_URL", "redis://:hunter2/x@host"),
        ("STOCHSTAB_REDIS_URL", "redis://:hunter2@host/jobs"),
        ("STOCHSTAB_REDIS_URL", "redis://hunter2:12?x@host"),
        ("STOCHSTAB_REDIS_URL", "redis://hunter2:12#x@host"),
        ("STOCHSTAB_ALLOWED_ORIGINS", "example.org"),
        ("STOCHSTAB_ROOT_PATH", "https://lab.example.org/stochstab"),
        ("STOCHSTAB_ROOT_PATH", "/v1"),
    ],
)
def test_a_bad_setting_is_named_and_no_secret_is_shown(monkeypatch, name, value):
    monkeypatch.setenv(name, value)
    with pytest.raises(StartupError, match=name) as caught:
        load()
    assert "hunter2" not in str(caught.value)


def test_every_setting_is_documented():
    page = (Path(__file__).parents[2] / "docs/running.md").read_text("utf-8")
    assert [name for name in Settings.model_fields if f"`{name.upper()}`" not in page] == []
