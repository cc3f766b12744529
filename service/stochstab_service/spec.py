"""`python -m stochstab_service.spec [FILE]` writes the OpenAPI spec, by default to openapi/openapi.json."""

import json
import sys
from pathlib import Path

from stochstab_service.api.app import create_routes


def text() -> str:
    """Return the spec as it is kept in the repository."""
    return json.dumps(create_routes().openapi(), indent=2, ensure_ascii=False) + "\n"


if __name__ == "__main__":
    Path(sys.argv[1] if len(sys.argv) > 1 else "openapi/openapi.json").write_text(text(), encoding="utf-8")
