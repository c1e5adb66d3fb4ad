"""The part that an application would write."""

from __future__ import annotations

from decimal import Decimal

from database import Database

from unstale import Cache, row


class Shop:
    def __init__(self, database: Database, cache: Cache) -> None:
        self.database = database
        self.cache = cache

        @cache.cached(tags=lambda item_id: [row("item", item_id)])
        def price(item_id: int) -> Decimal:
            return Decimal(database.read_cents(database.current(), item_id)).scaleb(-2)

        # It needs no tags: it inherits those of each price that it reads.
        @cache.cached()
        def order_total(lines: tuple[tuple[int, int], ...]) -> Decimal:
            return sum((price(item_id) * quantity for item_id, quantity in lines), Decimal(0))

        self.order_total = order_total

    def set_price(self, item_id: int, cents: int) -> None:
        conn = self.database.current()
        with self.cache.transaction(conn):
            self.database.write_cents(conn, item_id, cents)
            self.cache.invalidate(tags=[row("item", item_id)])

    def show_order(self, step: str) -> None:
        """Prints the total for two of item 10003, and where it came from."""
        loads = self.cache.stats().loads
        total = self.order_total(((10003, 2),))
        source = "the cache" if self.cache.stats().loads == loads else "the database"
        print(f"  {step:<52}{total:>6}  from {source}")
