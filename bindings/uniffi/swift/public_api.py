"""Prints each public declaration of a package that `swift test` has built, for public-api.txt."""

import json
import subprocess
import sys
from pathlib import Path

WITH_SWIFT = Path(__file__).parents[3] / ".ci/with-swift"


def swift(*arguments):
    return subprocess.check_output([WITH_SWIFT, "swift", *arguments], text=True)


def text(fragments):
    return "".join(fragment["spelling"] for fragment in fragments)


def declarations(package):
    built = (package / ".build/debug").resolve()
    swift(
        *("symbolgraph-extract", "-module-name", "Unstale", "-skip-synthesized-members"),
        *("-target", json.loads(swift("-print-target-info"))["target"]["triple"]),
        *("-I", built / "Modules", "-I", package / "Sources/UnstaleFFI"),
        *("-module-cache-path", built / "ModuleCache", "-output-dir", built),
    )
    for path in built.glob("Unstale*.symbols.json"):
        graph = json.loads(path.read_text())
        names = {}
        for symbol in graph["symbols"]:
            name = names[symbol["identifier"]["precise"]] = ".".join(symbol["pathComponents"])
            yield f"{name}: {text(symbol['declarationFragments'])}"
        for link in graph["relationships"]:
            if link["kind"] in ("conformsTo", "inheritsFrom") and link["source"] in names:
                target = names.get(link["target"]) or link.get("targetFallback")
                yield f"{names[link['source']]}: is {target}"


print(*sorted(set(declarations(Path(sys.argv[1]).resolve()))), sep="\n")
