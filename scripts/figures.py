"""Reproduces the figures of the four papers through the API, from the requests in examples/."""

import argparse
import io
import json
import os
import sys
from contextlib import ExitStack
from pathlib import Path

from PIL import Image

from benchmarks.stack import serving
from stochstab_service.client.api import Api
from stochstab_service.client.exits import ClientError

ROOT = Path(__file__).parent.parent

FIGURES = {
    "sir-delay-figure-1": "sweep/sir-delay-figure-1",
    **{f"sir-delay-figure-{n}": f"simulation/sir-delay-figure-{n}" for n in range(2, 7)},
    **{f"sairp-white-noise-figure-{n}": f"simulation/sairp-white-noise-{n}" for n in (1, 2)},
    **{f"sairp-jumps-figure-{n}": f"simulation/sairp-jumps-{n}" for n in (1, 2)},
    **{f"cryptosporidiosis-figure-{n}": f"simulation/cryptosporidiosis-5-{n}" for n in (1, 2)},
}
"""By figure, the example that draws it."""

README_PICTURES = {"regions": "sir-delay-figure-1", "ensemble": "sir-delay-figure-2"}
_README_HEIGHT = 720


def reproduce(api: Api, figures: dict[str, str], folder: Path) -> None:
    """Write each figure into `folder` as PNG and SVG."""
    folder.mkdir(exist_ok=True)
    for name, example in figures.items():
        path = ROOT / "examples" / f"{example}.json"
        job = api.submit(path.parent.name, json.loads(path.read_bytes()))
        api.follow(job)
        for form in ("png", "svg"):
            (folder / f"{name}.{form}").write_bytes(api.result(job, form))
        print(f"{folder.name}/{name}.png and .svg", flush=True)


def shrink(png: bytes) -> bytes:
    """Return a picture small enough to keep in the repository."""
    picture = Image.open(io.BytesIO(png)).convert("RGB")
    picture.thumbnail((picture.width, _README_HEIGHT), Image.Resampling.LANCZOS)
    file = io.BytesIO()
    picture.quantize(method=Image.Quantize.MAXCOVERAGE).save(file, "png", optimize=True)
    return file.getvalue()


def main() -> None:
    """Run the script."""
    parser = argparse.ArgumentParser(prog="python -m scripts.figures", description=__doc__)
    parser.add_argument("--url", help="use this server, and not one started for the purpose")
    parser.add_argument(
        "--readme", action="store_true", help="also write the README's pictures in docs/images/"
    )
    options = parser.parse_args()

    with ExitStack() as stack:
        url = options.url or stack.enter_context(serving(workers=os.cpu_count() or 1)).url
        try:
            api = stack.enter_context(Api(url, os.environ.get("STOCHSTAB_API_KEY")))
            reproduce(api, FIGURES, ROOT / "figures")
        except ClientError as error:
            sys.exit(str(error))
    if options.readme:
        for name, figure in README_PICTURES.items():
            path = ROOT / "docs" / "images" / f"{name}.png"
            path.parent.mkdir(exist_ok=True)
            path.write_bytes(shrink((ROOT / "figures" / f"{figure}.png").read_bytes()))
            print(path.relative_to(ROOT))


if __name__ == "__main__":
    main()
