"""A shop that prices purchase orders from cached items.

Usage: python examples/orders [--seconds N] [POSTGRES_URL]
"""

from __future__ import annotations

import argparse
import sys

from database import Database, open_database
from outside import change_from_outside
from race import DeleteAfterCommit, Unstale, race
from shop import Shop

from unstale import Cache


class ChangedOurMind(Exception):
    pass


def walk_through(database: Database) -> None:
    cache = Cache(max_entries=10_000)
    shop = Shop(database, cache)
    show = shop.show_order

    print("An order for two of item 10003:")
    show("at 14.99")
    show("asked again")
    shop.set_price(10003, cents=2099)
    show("after a committed change to 20.99")
    try:
        with cache.transaction(database.current()):
            shop.set_price(10003, cents=1)
            show("inside a transaction that changes it to 0.01")
            raise ChangedOurMind
    except ChangedOurMind:
        show("after that transaction has rolled back")


def compare(database: Database, seconds: float) -> bool:
    print(f"\nReaders against writers, {seconds:g} s each:")
    print(f"  {'':<22}{'reads':>10}{'writes':>8}{'hit ratio':>11}{'stale':>8}{'dirty':>8}")
    for name, strategy in (("delete after commit", DeleteAfterCommit), ("unstale", Unstale)):
        counts = race(database, strategy(), seconds)
        print(
            f"  {name:<22}{counts.reads:>10,}{counts.writes:>8,}{counts.hit_ratio:>11.1%}"
            f"{counts.stale:>8,}{counts.dirty:>8,}"
        )
    print("\nStale: older than a commit that had already returned. Dirty: rolled back.")
    return counts.stale == counts.dirty == 0


def main() -> int:
    parser = argparse.ArgumentParser(description="A shop that prices orders from cached items.")
    parser.add_argument("url", nargs="?", help="a Postgres URL; without one it runs on SQLite")
    parser.add_argument("--seconds", type=float, default=3, help="the length of each race")
    arguments = parser.parse_args()
    with open_database(arguments.url) as database:
        print(f"Running on {database.name}.\n")
        walk_through(database)
        if arguments.url:
            change_from_outside(database, arguments.url)
        return 0 if compare(database, arguments.seconds) else 1


if __name__ == "__main__":
    sys.exit(main())
