"""The ORM examples and the docs' samples, each in a process of its own."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
CLIENTS = {
    "orders-fastapi": """
from fastapi.testclient import TestClient
from main import app
with TestClient(app) as client:
    shop(lambda method, path, body=None: client.request(method, path, json=body))
""",
    "orders-django": """
import json, runpy, sys
from django.test import Client
for command in ["migrate"], ["makemigrations", "--check", "--dry-run"]:
    sys.argv[1:] = command
    runpy.run_module("manage", run_name="__main__")
client = Client(SERVER_NAME="localhost")
shop(lambda method, path, body=None: client.generic(method, path, json.dumps(body)))
""",
}
VISIT = """
def shop(send):
    assert send("GET", "/items/1").status_code == 404
    send("PUT", "/items/1", {"name": "bolt", "cents": 1499})
    assert send("GET", "/items/1").json() == {"name": "bolt", "cents": 1499}
    assert send("POST", "/orders/7/lines", {"item_id": 1, "quantity": 2}).json() == {"total": 2998}
    assert send("GET", "/orders/7").json() == {"total": 2998}
    assert send("POST", "/orders/7/lines", {"item_id": 1, "quantity": 99}).status_code == 409
    assert send("GET", "/orders/7").json() == {"total": 2998}
    assert send("GET", "/stats").json() == {"hits": 2}
    send("PUT", "/items/1", {"name": "bolt", "cents": 2099})
    assert send("GET", "/orders/7").json() == {"total": 4198}
"""


def run(code, folder, *paths):
    paths = [*map(str, paths), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(paths)}
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", code]
    subprocess.run(command, cwd=folder, env=environment, check=True)


@pytest.mark.parametrize("example", CLIENTS)
def test_example(example, tmp_path):
    run(VISIT + CLIENTS[example], tmp_path, ROOT / "examples" / example)


@pytest.mark.parametrize("page", ["django", "sqlalchemy"])
def test_samples(page, tmp_path):
    samples = re.findall(r"```python\n(.*?)```", (ROOT / f"docs/{page}.md").read_text(), re.DOTALL)
    assert samples
    run("\n".join(samples), tmp_path)
