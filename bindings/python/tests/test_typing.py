"""What a user's type checker sees."""

import re
import subprocess
import sys

PROGRAM = """
from decimal import Decimal
from unstale import Cache, row

cache = Cache()

@cache.cached(tags=lambda item_id: [row("item", item_id)])
def price(item_id: int) -> Decimal:
    return Decimal(item_id)

@cache.cached()
async def name(item_id: int) -> str:
    return ""

class Shop:
    @cache.cached(key=lambda self, item_id: item_id)
    def stock(self, item_id: int) -> int:
        return 0

async def main() -> None:
    reveal_type(price(item_id=1))
    reveal_type(await name(1))
    reveal_type(Shop().stock(1))
    reveal_type(cache.get_or_load("key", lambda: 1.5))
    price.invalidate(1)
    price("1")
    Shop().stock("1")
    cache.get(row("item", 1))
"""


def test_decorator_keeps_the_signature(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    command = [sys.executable, "-m", "mypy", "--strict", "program.py"]
    output = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    assert re.findall(r'Revealed type is "(?:\w+\.)?(\w+)"', output) == [
        "Decimal",
        "str",
        "int",
        "float",
    ]
    assert re.findall(r"error: .*\[(.*)\]", output) == ["arg-type"] * 3
