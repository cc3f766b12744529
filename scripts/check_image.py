"""Builds the Dockerfile without Docker or an image registry, and runs a sweep in the image.

It needs root, and Debian's buildah and mmdebstrap. A minimal Debian with Python stands in for the base image.
"""

import argparse
import json
import os
import re
import shutil
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import httpx

from scripts.check_wheel import EXPECTED, ROOT, SWEEP, CheckError, run

BASE, IMAGE = "localhost/stand-in", "localhost/stochstab"
# Neither of these needs anything of the kernel that a container or a CI machine may lack.
ISOLATION, DRIVER = "--isolation=chroot", "--storage-driver=vfs"


def make_base(buildah: list[str], scratch: Path) -> None:
    """Store a stand-in for python:3.14-slim: Debian, with this interpreter in /usr/local."""
    tree = scratch / "base"
    run(
        "mmdebstrap",
        "--quiet",
        "--variant=minbase",
        # Debian's own Python is too old, but brings the libraries that any CPython links to.
        "--include=python3,ca-certificates",
        "bookworm",
        tree,
    )
    shutil.copytree(sys.base_prefix, tree / "usr/local", symlinks=True, dirs_exist_ok=True)
    run("ldconfig", "-r", tree)
    # Where this machine's pip trusts an authority of its own, so must the one in the build.
    if authority := os.environ.get("PIP_CERT"):
        shutil.copy(authority, tree / "etc/pip-ca.pem")
        (tree / "etc/pip.conf").write_text("[global]\ncert = /etc/pip-ca.pem\n")
    container = run(*buildah, "from", "scratch").strip()
    run(*buildah, "add", "--quiet", container, tree, "/")
    run(*buildah, "config", "--env", "PATH=/usr/local/bin:/usr/sbin:/usr/bin", container)
    run(*buildah, "commit", "--quiet", "--rm", container, BASE)


@contextmanager
def started(command: list[str]) -> Iterator[str]:
    """Yield the URL that a server announces."""
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, start_new_session=True) as server:
        try:
            assert server.stdout is not None
            found = re.search(r" at (http\S+)", server.stdout.readline())
            if found is None:
                raise CheckError("The image's default command did not start a server.")
            yield found[1]
        finally:
            # Buildah then reports an error of its own, since its command did not end by itself.
            os.killpg(server.pid, signal.SIGTERM)


def check(buildah: list[str]) -> None:
    """Check what the image holds, and what its default command does."""
    config: dict[str, Any] = json.loads(run(*buildah, "inspect", "--type=image", IMAGE))["OCIv1"]["config"]
    if "/data" not in config.get("Volumes", {}) or config.get("User", "0") in ("0", "root"):
        raise CheckError("The image must have a volume at /data, and must not run as root.")
    container = run(*buildah, "from", IMAGE).strip()
    if (Path(run(*buildah, "mount", container).strip()) / "src").exists():
        raise CheckError("The image keeps a copy of the source.")

    inside = [
        *buildah,
        "run",
        ISOLATION,
        "--env=STOCHSTAB_PORT=0",
        "--env=STOCHSTAB_WORKERS=1",
        container,
        "--",
    ]
    command = [*inside, *config["Entrypoint"], *config["Cmd"]]
    with started(command) as url, httpx.Client(base_url=url, timeout=90, trust_env=False) as client:
        if client.post("/v1/sweeps", json=SWEEP).status_code != 401:
            raise CheckError("The server is open to strangers.")
        client.headers["Authorization"] = f"Bearer {run(*inside, 'cat', '/data/api-key').strip()}"
        answer = client.post("/v1/sweeps?wait=60", json=SWEEP, follow_redirects=True).json()
    if answer.get("holds") != EXPECTED:
        raise CheckError(f"The sweep gave {answer}.")
    print("the image's default command refused a stranger, and ran a sweep for its own key")


def main() -> None:
    """Run the script."""
    argparse.ArgumentParser(prog="python -m scripts.check_image", description=__doc__).parse_args()
    if os.geteuid() or not (shutil.which("buildah") and shutil.which("mmdebstrap")):
        sys.exit("error: Run this as root, after: apt-get install buildah mmdebstrap")
    with TemporaryDirectory(prefix="stochstab-") as name:
        scratch = Path(name)
        scratch.chmod(0o755)
        buildah = ["buildah", DRIVER, f"--root={scratch / 'images'}", f"--runroot={scratch / 'run'}"]
        try:
            make_base(buildah, scratch)
            run(
                *buildah,
                "build",
                ISOLATION,
                "--pull-never",
                f"--build-arg=BASE={BASE}",
                f"--tag={IMAGE}",
                ROOT,
            )
            check(buildah)
        except CheckError as error:
            sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
