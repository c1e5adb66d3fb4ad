"""Each Kotlin, Java and Swift sample is quoted from a program that `make test` runs."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PROGRAMS = {
    "kotlin": ["examples/kotlin/src/**/*.kt"],
    "java": ["examples/kotlin/src/**/*.java"],
    "swift": ["examples/swift/**/*.swift", "bindings/uniffi/swift/Tests/**/FeedTests.swift"],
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
        assert any(without_layout(sample) in program for program in programs), sample
