"""`row()` and `table()` of a model class. An ORM that is not imported can have no models."""

from __future__ import annotations

import sys
from typing import Any

from ._native import Tag, row, table


def table_name(model: Any) -> str:
    if _is_django_model(model):
        return str(model._meta.db_table)
    return str(_sqlalchemy_table(model).name)


def model_row(model: Any, key: tuple[object, ...]) -> Tag:
    """The tag of a row by its key as the model holds it, which may not be as the database does."""
    name = table_name(model)
    if _is_django_model(model):
        fields = getattr(model._meta, "pk_fields", [model._meta.pk])
        _check_length(model, key, len(fields))
        return row(name, *map(lambda field, part: field.get_prep_value(part), fields, key))
    sqlalchemy = sys.modules["sqlalchemy"]
    columns = list(_sqlalchemy_table(model).primary_key)
    if columns:
        _check_length(model, key, len(columns))
    converting = (sqlalchemy.TypeDecorator, sqlalchemy.Enum)
    if not columns or any(isinstance(column.type, converting) for column in columns):
        return table(name)
    return row(name, *key)


def _check_length(model: object, key: tuple[object, ...], length: int) -> None:
    if len(key) != length:
        raise ValueError(
            f"the primary key of {table_name(model)!r} has {length} part(s), not {len(key)}"
        )


def _is_django_model(model: Any) -> bool:
    base = getattr(sys.modules.get("django.db.models"), "Model", ())
    is_model = isinstance(model, type) and issubclass(model, base)
    if is_model and getattr(getattr(model, "_meta", None), "abstract", True):
        raise TypeError(f"{model.__qualname__} is an abstract model, which has no table")
    return is_model


def _sqlalchemy_table(model: object) -> Any:
    if sqlalchemy := sys.modules.get("sqlalchemy"):
        mapper = sqlalchemy.inspect(model, raiseerr=False) if isinstance(model, type) else None
        found = getattr(mapper, "local_table", model)
        if isinstance(found, sqlalchemy.TableClause):
            return found
    given = (
        f"the class {model.__qualname__}" if isinstance(model, type) else type(model).__qualname__
    )
    raise TypeError(f"a table must be a str or a model class with one table, not {given}")
