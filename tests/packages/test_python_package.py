"""The Python package installs outside the checkout, in each way that users get it, and runs."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SOURCES = {
    "wheel": lambda: next(ROOT.glob("dist/unstale-*.whl")),
    "sdist": lambda: next(ROOT.glob("dist/unstale-*.tar.gz")),
    "git": lambda: f"git+{ROOT.as_uri()}",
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
        "CARGO_TARGET_DIR": str(ROOT / "target/packages"),
        "CARGO_PROFILE_DIST_LTO": "off",
        "CARGO_PROFILE_DIST_OPT_LEVEL": "0",
        "CARGO_PROFILE_DIST_CODEGEN_UNITS": "16",
    }

    def run(*command):
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)

    run(sys.executable, "-m", "venv", "venv")
    python = tmp_path / "venv/bin/python"
    run(python, "-m", "pip", "install", "--no-cache-dir", SOURCES[source]())
    package = Path(run(python, "-c", "import unstale; print(unstale.__path__[0])").strip())
    assert package.is_relative_to(tmp_path)
    assert (package / "py.typed").exists() and (package / "_native.pyi").exists()
    assert run(tmp_path / "venv/bin/unstale", "--version").startswith("unstale ")
    shutil.copytree(ROOT / "examples/orders", tmp_path / "orders")
    assert "41.98" in run(python, "orders", "--seconds", "0.2")
