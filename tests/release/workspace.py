"""The cargo workspace, as cargo sees it."""

import functools
import json
import subprocess
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[2]


@functools.cache
def metadata() -> Any:
    command = ["cargo", "metadata", "--format-version=1", "--no-deps", "--locked"]
    return json.loads(subprocess.check_output(command, cwd=ROOT))


def published_crates() -> list[str]:
    return sorted(crate["name"] for crate in metadata()["packages"] if crate["publish"] != [])


def version() -> str:
    return next(str(c["version"]) for c in metadata()["packages"] if c["name"] == "unstale")
