"""The Python package installs outside the checkout, in each way that users get it, and runs."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
DIST = Path(os.environ.get("UNSTALE_DIST", ROOT / "dist"))


def repository(folder):
    """The working tree, so that what is tested need not be committed."""
    subprocess.check_call(["git", "init", "--quiet", folder])
    git = ["git", f"--git-dir={folder}/.git", f"--work-tree={ROOT}"]
    author = ["-c", "user.name=test", "-c", "user.email=test@example.com"]
    subprocess.check_call([*git, "add", "--all"], cwd=ROOT)
    subprocess.check_call([*git, *author, "commit", "--quiet", "--no-gpg-sign", "-mTest"], cwd=ROOT)
    return f"git+{folder.as_uri()}"


SOURCES = {
    "wheel": lambda _: next(DIST.glob("unstale-*.whl")),
    "sdist": lambda _: next(DIST.glob("unstale-*.tar.gz")),
    "git": repository,
}


@pytest.mark.timeout(1200)
@pytest.mark.parametrize("source", SOURCES)
def test_installs_and_runs_the_example(source, tmp_path):
    environment = {
        **{
            name: value
            for name, value in os.environ.items()
            if name not in ("VIRTUAL_ENV", "PYO3_PYTHON")
        },
        # What is tested is that everything needed is there, so the builds need not be fast code.
        "CARGO_TARGET_DIR": str(ROOT / "target"),
        "MATURIN_PEP517_ARGS": "--profile dev",
    }

    def run(*command):
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)

    run(sys.executable, "-m", "venv", "venv")
    python = tmp_path / "venv/bin/python"
    run(python, "-m", "pip", "install", "--no-cache-dir", SOURCES[source](tmp_path / "source"))
    package = Path(run(python, "-c", "import unstale; print(unstale.__path__[0])").strip())
    assert package.is_relative_to(tmp_path)
    assert (package / "py.typed").exists() and (package / "_native.pyi").exists()
    assert run(tmp_path / "venv/bin/unstale", "--version").startswith("unstale ")
    shutil.copytree(ROOT / "examples/orders", tmp_path / "orders")
    assert "41.98" in run(python, "orders", "--seconds", "0.2")
