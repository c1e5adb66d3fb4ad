"""Fixtures for the servers that tests start, loaded as a pytest plugin."""

import os
import subprocess
from pathlib import Path

import pytest

POSTGRES = Path(__file__).with_name("postgres")


@pytest.fixture(scope="session")
def postgres_url():
    """A Postgres server of the test run's own."""
    if subprocess.run([POSTGRES, "find"], capture_output=True).returncode != 0:
        report = pytest.fail if os.environ.get("CI") else pytest.skip
        report("no Postgres server is installed")
    started = subprocess.run([POSTGRES, "start"], stdout=subprocess.PIPE, text=True, check=True)
    folder, url = started.stdout.split()
    yield url
    subprocess.run([POSTGRES, "stop", folder], check=True)
