"""What is public stays public, and nothing becomes public unnoticed."""

import difflib

import pytest
from python_api import python_api
from surfaces import ROOT, SURFACES, snapshot


@pytest.mark.timeout(1200)
@pytest.mark.parametrize("surface", SURFACES)
def test_api_matches_its_snapshot(surface):
    recorded, current = snapshot(surface).read_text().splitlines(), list(SURFACES[surface](ROOT))
    if difference := list(difflib.unified_diff(recorded, current, "snapshot", "now", lineterm="")):
        advice = (
            "A line with - was removed or changed, which breaks users: put it back. "
            "If a line with + is meant to be public, run `make api`."
        )
        pytest.fail("\n".join([*difference, advice]), pytrace=False)


def test_a_new_python_module_is_listed_without_being_imported(tmp_path):
    package = tmp_path / "bindings/python/python/unstale"
    (package / "orm").mkdir(parents=True)
    (package / "__init__.py").touch()
    (package / "_private.py").write_text("def hidden(): ...")
    (package / "orm/__init__.py").write_text(
        "from not_installed import Session\ndef attach(session: Session, *, eager=True): ..."
    )
    assert list(python_api(tmp_path)) == [
        "module unstale",
        "module unstale.orm",
        "def unstale.orm.attach(session: Session, *, eager=True)",
    ]
