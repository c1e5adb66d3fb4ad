"""A sample that is not run from its page is quoted from a program that `make test` runs."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PROGRAMS = {
    "kotlin": ["examples/kotlin/src/**/*.kt"],
    "java": ["examples/kotlin/src/**/*.java"],
    "swift": ["examples/swift/**/*.swift", "bindings/uniffi/swift/Tests/**/FeedTests.swift"],
    "rust,ignore": ["examples/plugin/*/src/*.rs", "hosts/*/tests/*/manual.rs"],
    "wit": ["examples/plugin/*.wit"],
}


def without_layout(code):
    return " ".join(code.split())


@pytest.mark.parametrize("language", PROGRAMS)
def test_samples_are_quoted(language):
    paths = [path for pattern in PROGRAMS[language] for path in ROOT.glob(pattern)]
    programs = [without_layout(path.read_text()) for path in paths]
    pages = "".join(page.read_text() for page in ROOT.glob("docs/*.md"))
    samples = re.findall(rf"```{language}\n(.*?)```", pages, re.DOTALL)
    assert samples
    for sample in samples:
        # Only a Rust sample may leave out some of its program, at a blank line.
        parts = sample.split("\n\n") if language == "rust,ignore" else [sample]
        quotes = [without_layout(part) for part in parts]
        assert any(all(quote in program for quote in quotes) for program in programs), sample
