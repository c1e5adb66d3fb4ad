"""Someone changes a price in psql, and the cache hears of it from the log of Postgres."""

from __future__ import annotations

import shutil
import subprocess

from database import Database
from shop import Shop

from unstale import Cache, FeedError, PostgresFeed


def change_from_outside(database: Database, url: str) -> None:
    print("\nWith a feed from the Postgres log:")
    # A publication of its own, so that it touches none of yours.
    table, publication = f"{database.schema}.item", database.schema
    try:
        with Cache(feed=PostgresFeed(url, tables=[table], publication=publication)) as cache:
            cache.sync()
            shop = Shop(database, cache)
            shop.show_order("at 20.99")
            shop.show_order("asked again")
            writer = run_elsewhere(
                database, url, f"update {table} set cents = 2499 where id = 10003"
            )
            # The entry goes by itself within a millisecond or so. This only waits for that.
            cache.sync()
            shop.show_order(f"after {writer} has changed it to 24.99")
    except FeedError as error:
        print(f"  This step cannot run on this server: {error}")
    finally:
        database.current().execute(f"drop publication if exists {publication}")


def run_elsewhere(database: Database, url: str, sql: str) -> str:
    """Runs `sql` without telling the cache, and says what ran it."""
    if psql := shutil.which("psql"):
        # Not `check=True`, whose error would quote the URL, password and all.
        if subprocess.call([psql, "--no-psqlrc", "--quiet", "--command", sql, url]) != 0:
            raise SystemExit("psql failed")
        return "psql"
    database.current().execute(sql)
    return "plain SQL"
