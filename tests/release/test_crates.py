"""The crates pack, and a project outside the checkout builds and runs on what was packed."""

import re
import shutil
import subprocess
import tarfile
from pathlib import Path

import pytest
from workspace import ROOT, metadata, published_crates, version

pytestmark = pytest.mark.timeout(1200)

TARGET = Path(metadata()["target_directory"])
# With the features and profile of the checkout's own builds, so that their dependencies are reused.
MANIFEST = """
[package]
name = "fresh-project"
edition = "2024"

[features]
shop = ["dep:unstale", "dep:rusqlite"]
component = ["dep:unstale-wasmtime", "dep:rusqlite"]
command = ["dep:unstale-cli"]

[dependencies]
rusqlite = {{ version = "*", features = ["bundled"], optional = true }}
unstale = {{ version = "{version}", optional = true }}
unstale-cli = {{ version = "{version}", optional = true }}
unstale-wasmtime = {{ version = "{version}", optional = true }}

[profile.dev]
debug = "line-tables-only"

[profile.dev.package."*"]
debug = false

[patch.crates-io]
"""


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    folder = tmp_path_factory.mktemp("project")
    manifest = MANIFEST.format(version=version())
    # The builds below stand in for cargo's own check, which would compile every dependency anew.
    command = ["cargo", "package", "--locked", "--no-verify", "--allow-dirty", "--quiet"]
    subprocess.run(command + [f"-p{name}" for name in published_crates()], cwd=ROOT, check=True)
    for name in published_crates():
        with tarfile.open(TARGET / f"package/{name}-{version()}.crate") as crate:
            for member in crate:
                # Written afresh, since with their packed dates cargo would miss a change.
                path = folder / name / Path(*Path(member.name).parts[1:])
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(crate.extractfile(member).read())
        manifest += f'{name} = {{ path = "{name}" }}\n'
    (folder / "Cargo.toml").write_text(manifest)
    shutil.copy(ROOT / "Cargo.lock", folder)
    (folder / "src/bin").mkdir(parents=True)
    return folder


def run(project, name, source, *arguments):
    shutil.copy(source, project / f"src/bin/{name}.rs")
    command = ["cargo", "run", f"--target-dir={TARGET}", f"--features={name}", f"--bin={name}"]
    return subprocess.check_output([*command, "--", *arguments], cwd=project, text=True)


@pytest.mark.parametrize("name", published_crates())
def test_crate_is_complete(project, name):
    crate = project / name
    for licence in "LICENSE-APACHE", "LICENSE-MIT":
        assert (crate / licence).read_text() == (ROOT / licence).read_text()
    assert (crate / "README.md").read_text().startswith(f"# {name}\n")
    for field in "description", "documentation", "keywords", "license", "rust-version":
        assert f"\n{field} = " in (crate / "Cargo.toml").read_text()
    # Some of these are compiled only by its tests.
    for source in crate.rglob("*.rs"):
        for included in re.findall(r'include_\w+!\("(.*?)"', source.read_text()):
            path = (source.parent / included).resolve()
            assert path.is_relative_to(crate.resolve()) and path.exists()


def test_shop_runs(project):
    output = run(project, "shop", ROOT / "examples/rust/src/main.rs")
    assert "after a commit: 2099\n" in output and "after the rollback: 2099\n" in output


def test_command_runs(project):
    output = run(project, "command", project / "unstale-cli/src/main.rs", "--version")
    assert output == f"unstale {version()}\n"


def test_component_runs(project):
    shutil.copy(ROOT / "dist/unstale.wasm", project)
    output = run(project, "component", ROOT / "hosts/wasmtime/examples/prices.rs")
    assert output.split() == ["loaded=1499", "hit=1499", "hit=2099", "hit=2099"]
