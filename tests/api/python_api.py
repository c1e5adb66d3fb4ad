"""The Python package's API, read from its source and stubs. Nothing is imported."""

from collections.abc import Iterator
from pathlib import Path

import griffe

_MACHINERY = {"__module__", "__new__", "__reduce__", "__repr__", "__slots__"}


def python_api(root: Path) -> list[str]:
    source = root / "bindings/python/python"
    package = griffe.load("unstale", search_paths=[source], allow_inspection=False)
    assert isinstance(package, griffe.Module)
    listing = _Listing(package)
    lines = list(listing.module(package))
    # What a call returns is public too, even if its class cannot be imported.
    while unnamed := sorted(listing.mentioned - listing.listed):
        found = package[unnamed[0].removeprefix("unstale.")]
        members = listing.member(f"(unnamed).{found.name}", found)
        lines += [line for line in members if "def __init__" not in line]
    return lines


class _Listing:
    def __init__(self, package: griffe.Module) -> None:
        self._package = package
        self.listed: set[str] = set()
        self.mentioned: set[str] = set()

    def module(self, module: griffe.Module) -> Iterator[str]:
        yield f"module {module.path}"
        submodules = []
        for name, member in sorted(module.members.items()):
            if isinstance(member, griffe.Module):
                submodules += [] if name.startswith("_") else [member]
            elif member.path == "unstale.__version__" or (member.is_public and name[0] != "_"):
                yield from self.member(f"{module.path}.{name}", member)
        for submodule in submodules:
            yield from self.module(submodule)

    def member(self, path: str, member: griffe.Object | griffe.Alias) -> Iterator[str]:
        target = _resolved(member)
        self.listed.add(path if target is None else target.path)
        if isinstance(target, griffe.Class):
            yield from self._class(path, target)
        elif isinstance(target, griffe.Function):
            yield from (self._function(path, each) for each in target.overloads or [target])
        elif isinstance(target, griffe.Attribute) and target.path in self.mentioned:
            yield f"{path} = {target.value}"
        elif isinstance(target, griffe.Attribute) and target.annotation:
            yield f"{path}: {self._mention(target.annotation)}"
        else:
            yield path

    def _class(self, path: str, found: griffe.Class) -> Iterator[str]:
        lineage = [found, *found.mro()]
        inherited = {each.name for each in lineage if _is_internal(each)}
        bases = [str(base) for each in lineage for base in each.bases if str(base) not in inherited]
        yield f"class {path}({', '.join(bases)})"
        members: dict[str, list[griffe.Object | griffe.Alias]] = {}
        for each in reversed(lineage):
            members |= {
                name: [*functions] for name, functions in each.overloads.items() if functions
            }
            members |= {name: [member] for name, member in each.members.items()}
        for name, variants in sorted(members.items()):
            if not name.startswith("_") or (name.endswith("__") and name not in _MACHINERY):
                for variant in variants:
                    yield from (f"    {line}" for line in self.member(name, variant))

    def _function(self, path: str, function: griffe.Function) -> str:
        for annotation in [function.returns, *(each.annotation for each in function.parameters)]:
            self._mention(annotation, with_classes=annotation is function.returns)
        kinds = sorted(function.labels & {"async", "classmethod", "staticmethod"})
        signature = function.signature(return_type=True, name=path)
        return " ".join([*kinds, "def", signature.replace(" = ", "=")])

    def _mention(self, annotation: str | griffe.Expr | None, with_classes: bool = True) -> str:
        """Notes the package's own type aliases and classes in an annotation."""
        for name in annotation.iterate() if isinstance(annotation, griffe.Expr) else ():
            target = self._find(name.canonical_path) if isinstance(name, griffe.ExprName) else None
            # A call makes a TypeVar or its like.
            if (with_classes and isinstance(target, griffe.Class)) or (
                isinstance(target, griffe.Attribute)
                and not isinstance(target.value, griffe.ExprCall)
            ):
                self.mentioned.add(target.path)
        return str(annotation)

    def _find(self, path: str) -> griffe.Object | None:
        try:
            return _resolved(self._package.modules_collection[path])
        except (KeyError, griffe.AliasResolutionError):
            return None


def _resolved(member: griffe.Object | griffe.Alias) -> griffe.Object | None:
    """`None` for what another package defines."""
    try:
        return member.final_target if isinstance(member, griffe.Alias) else member
    except griffe.AliasResolutionError:
        return None


def _is_internal(found: griffe.Class) -> bool:
    return found.name not in (found.package.exports or ())
