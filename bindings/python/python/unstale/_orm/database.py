"""One database as an ORM knows it: the caches in front of it, and its schema."""

from __future__ import annotations

import dataclasses
import time
from typing import ClassVar

from .._cache_set import CacheSet
from .._reports import logger
from .catalog import Catalog
from .drivers import Driver
from .plan import Plan
from .statement import Statement

# Bounds how long a trigger or cascade that another process adds can go unnoticed.
_SCHEMA_LIFE_S = 60
_MOST_PLANS = 4_096


@dataclasses.dataclass
class _Schema:
    catalog: Catalog
    era: object
    expires: float
    plans: dict[Statement, Plan] = dataclasses.field(default_factory=dict)
    sought: set[str] = dataclasses.field(default_factory=set)
    """Names that it was read again for, in vain."""


class Database:
    # Shared, since two engines or aliases can lead to one database.
    _era: ClassVar[object] = object()

    def __init__(self, caches: CacheSet) -> None:
        self.caches = caches
        self._schema: _Schema | None = None
        self._has_failed = False

    @staticmethod
    def forget_schemas() -> None:
        Database._era = object()

    def plan(self, statement: Statement, driver: Driver | None) -> Plan:
        """May read the schema on the application's connection, if there is a `driver`."""
        schema = self._schema
        if schema is None or schema.era is not Database._era or schema.expires < time.monotonic():
            schema = None
        elif plan := schema.plans.get(statement):
            return plan
        names = _names(statement)
        if schema is None or names - schema.catalog.relations.keys() - schema.sought:
            sought = schema.sought if schema else set()
            schema = self._read_schema(driver, sought) if driver else None
        if schema is None:
            return Plan(statement, None)
        if len(schema.plans) >= _MOST_PLANS:
            schema.plans.clear()
        schema.sought |= names - schema.catalog.relations.keys()
        plan = schema.plans[statement] = Plan(statement, schema.catalog)
        return plan

    def _read_schema(self, driver: Driver, sought: set[str]) -> _Schema | None:
        era = Database._era
        try:
            catalog = driver.read_catalog()
        except Exception as error:
            if not self._has_failed:
                logger.warning(
                    "the database's schema could not be read (%s); until it can be, loaders "
                    "without tags are not stored and each write clears the cache",
                    type(error).__name__,
                )
            self._has_failed = True
            return None
        if catalog is None:
            return None
        self._schema = _Schema(catalog, era, time.monotonic() + _SCHEMA_LIFE_S, sought=sought)
        return self._schema


def _names(statement: Statement) -> set[str]:
    sources = statement.sources
    read = {*sources.inner, *(name for name, _ in sources.outer)} - sources.derived
    return read | {write.table for write in statement.effects.writes}
