"""The npm package's API: each entry's exports, and every declaration that those lead to."""

import json
import re
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

_LIST = re.compile(r"(import|export)(?: type)? \{(.*?)\} from ['\"]\./(.*?)\.js['\"]")
_DECLARATION = re.compile(
    r"^(export )?(?:declare )?(?:abstract )?(?:class|const|function|interface|type) (\w+)"
    r".*(?:\n[ }\])].*)*",
    re.MULTILINE,
)


class _Module:
    """A file that tsc wrote, where only top-level statements start in the first column."""

    def __init__(self, path: Path) -> None:
        text = re.sub(r"^ +#private;\n", "", path.read_text(), flags=re.MULTILINE)
        self.exports: set[str] = set()
        self.origins: dict[str, str] = {}
        self.declarations: dict[str, list[str]] = {}
        for verb, listing, origin in _LIST.findall(text):
            names = re.findall(r"(\w+) *(?:,|$)", listing)
            self.origins |= dict.fromkeys(names, origin)
            self.exports.update(names if verb == "export" else ())
        self.exports.update(re.findall(r"^export (.*\* from .*);", text, re.MULTILINE))
        for found in _DECLARATION.finditer(text):
            self.declarations.setdefault(found[2], []).append(found[0])
            self.exports.update([found[2]] if found[1] else ())


def node_api(root: Path) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        tsc = [str(root / "node_modules/.bin/tsc"), "--project", str(root / "bindings/node")]
        flags = ["--emitDeclarationOnly", "--removeComments", "--outDir", folder]
        subprocess.run([*tsc, *flags], check=True)
        files = {str(path.relative_to(folder)): _Module(path) for path in Path(folder).rglob("*ts")}

    wanted = []
    for subpath, targets in json.loads((root / "package.json").read_text())["exports"].items():
        for condition, target in targets.items() if isinstance(targets, dict) else [("", targets)]:
            yield f"entry {subpath} {condition}".strip()
            file = re.sub(r"\.(m?)js$", r".d.\1ts", target.partition("/dist/")[2])
            for name in sorted(files[file].exports) if file else ():
                yield f"    {name}"
                wanted.append((file, name))

    seen, declarations = set(wanted), []
    for file, name in wanted:
        module = files[file]
        texts = module.declarations.get(name, [])
        declarations += [(name, re.sub(r"^(export )?(declare )?", "", text)) for text in texts]
        leads = {(file, word) for text in texts for word in re.findall(r"\w+", text)}
        leads |= {(f"{module.origins[name]}.d.ts", name)} if name in module.origins else set()
        wanted += leads - seen
        seen |= leads
    for _, text in sorted(declarations):
        yield from text.splitlines()
