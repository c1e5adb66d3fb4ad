"""Fixtures for the servers that tests start, loaded as a pytest plugin."""

import os
import shutil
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
    command = [POSTGRES, "start", "max_prepared_transactions=2"]
    started = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True)
    folder, url = started.stdout.split()
    yield url
    subprocess.run([POSTGRES, "stop", folder], check=True)


class Kafka:
    def __init__(self, address, client):
        self.address, self._client = address, client

    def order(self, *words):
        """Runs one command of kafka-jars/Client.java."""
        print(*words, sep="\t", file=self._client.stdin, flush=True)
        assert self._client.stdout.readline() == "done\n"


@pytest.fixture(scope="session")
def kafka():
    """A Kafka broker of the test run's own."""
    if not (shutil.which("java") and shutil.which("mvn")):
        report = pytest.fail if os.environ.get("CI") else pytest.skip
        report("Kafka needs Java and Maven")
    script, pipe = POSTGRES.with_name("kafka"), subprocess.PIPE
    folder, address, *_ = subprocess.check_output([script, "start"], text=True).split()
    with subprocess.Popen([script, "client", folder], stdin=pipe, stdout=pipe, text=True) as client:
        yield Kafka(address, client)
        client.kill()
    subprocess.run([script, "stop", folder], check=True)
