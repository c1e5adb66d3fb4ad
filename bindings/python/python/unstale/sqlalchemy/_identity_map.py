"""Notices when a session answers a loader from its identity map.

An instance that it already holds keeps its old values, even when a query finds it again.
"""

from __future__ import annotations

import functools
from typing import Any

from sqlalchemy.orm import InstanceState, Session
from sqlalchemy.orm.attributes import instance_state

from .._native import Reading
from .._orm.values import ORM_TYPES


@functools.cache
def install() -> None:
    """No event says so, but `Session.get`, lazy loads and each row of a query all look here."""
    ORM_TYPES.add(InstanceState)
    identity_map: Any = type(Session().identity_map)
    original, current = identity_map.get, Reading.current

    @functools.wraps(original)
    def get(self: object, key: object, default: object = None) -> object:
        instance = original(self, key, default)
        if reading := current():
            if instance is default or is_hollow(instance):
                reading.loaded.add((id(self), key))
            elif (id(self), key) not in reading.loaded:
                reading.refuse()
        return instance

    identity_map.get = get


def is_hollow(instance: object) -> bool:
    """Whether all of it is expired, so that any use of it reads the database."""
    state = instance_state(instance)
    return state.expired and not state.modified and state.dict.keys().isdisjoint(state.manager)
