"""Django 4.2 and 5.x. With `"unstale.django"` in `INSTALLED_APPS`, every cache follows it."""

from ._entities import EntityCache

__all__ = ["EntityCache"]
