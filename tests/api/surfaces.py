"""Every public surface, as lines of text. Run as a script, this refreshes the snapshots."""

import re
import subprocess
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from node_api import node_api
from python_api import python_api
from rust_api import rust_api

ROOT = Path(__file__).parents[2]
SNAPSHOTS = Path(__file__).with_name("snapshots")


def wit_api(root: Path) -> Iterator[str]:
    """The files, less comments and the version."""
    for path in sorted(root.glob("wit/*.wit")):
        lines = re.sub(r"//.*|@[\d.]+(?=;)", "", path.read_text()).splitlines()
        yield from (line.rstrip() for line in lines if line.strip())


def command_api(root: Path, *words: str) -> Iterator[str]:
    """The usage and flags that `-h` shows, with their defaults and variables but not their help."""
    text = subprocess.check_output([sys.executable, "-m", "unstale", *words, "-h"], text=True)
    yield from re.findall(r"^Usage: (.*)", text, re.MULTILINE)
    for flag, description in re.findall(
        r"^ +([-<\[]\S*(?: \S+)*)((?:.|\n {10})*)", text, re.MULTILINE
    ):
        settings = re.findall(r"\[(?:default|env|possible values): [^\]=]*", description)
        yield " ".join(["   ", flag, *(f"{each}]" for each in settings)])
    listing = re.search(r"^Commands:\n((?: .*\n)*)", text, re.MULTILINE)
    for name in re.findall(r"^  (\w+)", listing[1] if listing else "", re.MULTILINE):
        if name != "help":
            yield from command_api(root, *words, name)


SURFACES: dict[str, Callable[[Path], Iterable[str]]] = {
    "command": command_api,
    "node": node_api,
    "python": python_api,
    "rust": rust_api,
    "wit": wit_api,
}


def snapshot(surface: str) -> Path:
    return SNAPSHOTS / f"{surface}.txt"


if __name__ == "__main__":
    for surface in sys.argv[1:] or SURFACES:
        snapshot(surface).write_text("".join(f"{line}\n" for line in SURFACES[surface](ROOT)))
