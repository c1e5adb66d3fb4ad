"""The crates' API, as rustdoc shows it.

Its HTML has re-exported items in full and no hidden ones, and needs no nightly compiler.
"""

import html
import json
import re
import subprocess
from collections.abc import Iterator
from pathlib import Path

# `unstale-core` is internal, and `unstale-cli` is its command.
CRATES = "unstale", "unstale_feeds", "unstale_wasmtime"

_SECTION = re.compile(r'<h2 id="([\w-]+)" class="[^"]*section-header')
_HEADER = re.compile(r'<h([34]) class="code-header">(.*?)</h\1>', re.DOTALL)
_IMPL = re.compile(r"(impl|type)\b(?!.*StructuralPartialEq)")
_AUTO_TRAIT = re.compile(r" (Send|Sync|Unpin|UnwindSafe|RefUnwindSafe) for ")


def rust_api(root: Path) -> Iterator[str]:
    def cargo(*arguments: str) -> bytes:
        return subprocess.check_output(["cargo", *arguments, "--locked", "--no-deps"], cwd=root)

    # This selection has the features of `make lint`, so no dependency is checked again.
    cargo("doc", "--quiet", "--workspace", "--lib", "--examples")
    workspace = json.loads(cargo("metadata", "--format-version=1"))
    features = {each["name"].replace("-", "_"): each["features"] for each in workspace["packages"]}
    for crate in CRATES:
        folder = Path(workspace["target_directory"], "doc", crate)
        yield f"crate {crate} [{', '.join(sorted(features[crate]))}]"
        yield from map(
            _text, re.findall(r"<code>(pub use .*?)</code>", _read(folder, "index.html"))
        )
        for page in sorted(re.findall(r'<li><a href="([^"#]+\.html)"', _read(folder, "all.html"))):
            yield f"{crate}/{page.removesuffix('.html')}"
            yield from _item(_read(folder, page))


def _item(page: str) -> Iterator[str]:
    [declaration] = re.findall(r'<pre class="rust item-decl">(.*?)</pre>', page, re.DOTALL)
    for line in re.sub("<summary.*?</summary>", "", declaration).splitlines():
        yield f"    {html.unescape(re.sub('<.*?>', '', line))}".rstrip()
    _, *pieces = _SECTION.split(page)
    for section, body in zip(pieces[::2], pieces[1::2], strict=True):
        headers = [(level, _text(markup)) for level, markup in _HEADER.findall(body)]
        if section == "implementations":
            yield from ("    " * (int(level) - 2) + text for level, text in headers)
        elif section == "synthetic-implementations":
            yield from (f"    {text}" for _, text in headers if _AUTO_TRAIT.search(text))
        elif section in ("trait-implementations", "foreign-impls", "implementors"):
            # The methods are the trait's, and change with the compiler.
            yield from (f"    {text}" for _, text in headers if _IMPL.match(text))


def _read(folder: Path, page: str) -> str:
    return (folder / page).read_text()


def _text(markup: str) -> str:
    text = html.unescape(re.sub("<.*?>", "", markup.replace("<div", " <div")))
    return " ".join(text.replace("ⓘ", "").split()).replace("( ", "(").replace(", )", ")")
