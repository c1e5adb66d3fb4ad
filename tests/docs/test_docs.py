"""The docs' samples run, their links lead somewhere, and the demo does what it says."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def run_samples(page, prelude=""):
    samples = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    assert samples
    subprocess.run([sys.executable, "-c", "\n".join([prelude, *samples])], check=True)


@pytest.mark.parametrize("page", ["README.md", "docs/python.md", "docs/monitoring.md"])
def test_python_samples_run(page):
    run_samples(page)


def test_postgres_sample_runs(postgres_url):
    prelude = f"""
import psycopg
psycopg.connect({postgres_url!r}, autocommit=True).execute("create database manual")
url = {postgres_url!r} + "?dbname=manual"
conn = psycopg.connect(url, autocommit=True)
conn.execute("create table item (id int primary key, cents int); insert into item values (7, 1499)")
"""
    run_samples("docs/postgres.md", prelude)


def test_debezium_samples_run(kafka):
    run_samples("docs/debezium.md", f"brokers = {kafka.address!r}")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings
            ]


@pytest.mark.parametrize("database", ["SQLite", "Postgres"])
def test_orders_example(database, request):
    url = [request.getfixturevalue("postgres_url")] if database == "Postgres" else []
    command = [sys.executable, ROOT / "examples/orders", "--seconds", "0.5", *url]
    output = subprocess.check_output(command, text=True)
    assert f"Running on {database}" in output
    assert re.findall(r"([\d.]+)  from the (\w+)", output)[:5] == [
        ("29.98", "database"),
        ("29.98", "cache"),
        ("41.98", "database"),
        ("0.02", "database"),
        ("41.98", "cache"),
    ]
    if database == "Postgres":
        outside = re.findall(r"([\d.]+)  from the (\w+)", output)[5:]
        assert outside == [("41.98", "database"), ("41.98", "cache"), ("49.98", "database")]
    assert re.search(r"^  unstale .*% +0 +0$", output, re.MULTILINE)
