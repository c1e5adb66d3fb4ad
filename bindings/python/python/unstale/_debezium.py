"""Feeds of Debezium's change events."""

from __future__ import annotations

import binascii
from collections.abc import Iterable, Mapping
from datetime import timedelta

from . import _native
from ._arguments import expect
from ._errors import FeedError
from ._feeds import Feed, _check_lag, _check_secret


class DebeziumFeed(Feed):
    """Takes the Debezium events that the application's own consumer pushes to it.

    It cannot tell whether that consumer is keeping up, so it bounds no staleness.

    Args:
        keys: For each table, its key columns in order, for events that come with no message key.
        settle: How long after a change it is applied again, in seconds or as a `timedelta`.
        skip_own: Whether a put survives the event of its own Postgres transaction.
    """

    def __init__(
        self,
        *,
        keys: Mapping[str, Iterable[str]] | None = None,
        settle: float | timedelta = 1.0,
        skip_own: bool = True,
    ) -> None:
        expect("skip_own", skip_own, bool, "True or False")
        self._input = _native.Debezium(_key_columns(keys), settle, skip_own)
        self._running = self._input.feed()

    def apply(self, value: object, key: object = None, topic: str | None = None) -> None:
        """Invalidates what one message changes, before it returns.

        Args:
            value: The message's value, as bytes, text or parsed JSON. `None` is a tombstone.
            key: Its key, likewise.
            topic: Its topic, which names the table of a tombstone or a flattened event.

        Raises:
            FeedError: The message could not be read. Its table has been invalidated, or the caches
                cleared, so the consumer can carry on.
        """
        try:
            expect("topic", topic, (str, type(None)), "a str")
            self._input.apply(_encode("value", value), _encode("key", key), topic or "")
        except (TypeError, UnicodeError):
            # Whatever the message changed must not stay cached.
            self.gap()
            raise
        except (ValueError, RecursionError) as error:
            self.gap()
            raise FeedError(
                f"cannot read a change event, so the cache was cleared: {error}"
            ) from None

    def gap(self) -> None:
        """Clears the caches, now and after `settle`. Call it when events may have been missed."""
        self._input.gap()


class KafkaFeed(Feed):
    """Reads Debezium's JSON events from every partition of some Kafka topics.

    It raises `FeedError` for what retrying cannot mend, such as a wrong password. If the brokers
    are down, it logs a warning and keeps trying, and reads go to their loaders meanwhile.

    Args:
        brokers: `host:port,host:port`, a list of those, or a URL such as
            `kafka+tls://user:password@host:port?sasl=scram-sha-256&ca=ca.pem`.
        topics: The topics to read. In a name, `*` stands for any text.
        keys: For each table, its key columns in order, for events that come with no message key.
        max_lag: The oldest published event that a hit may miss, in seconds or as a `timedelta`.
        settle: How long after a change it is applied again.
        heartbeat_topic: The connector's. Hits stop when it has been quiet for `max_lag`.
        skip_own: Whether a put survives the event of its own Postgres transaction.
    """

    def __init__(
        self,
        brokers: str | Iterable[str],
        *,
        topics: Iterable[str],
        keys: Mapping[str, Iterable[str]] | None = None,
        max_lag: float | timedelta = 5.0,
        settle: float | timedelta = 1.0,
        heartbeat_topic: str | None = None,
        skip_own: bool = True,
    ) -> None:
        if not isinstance(brokers, str):
            brokers = ",".join(_names("brokers", brokers))
        expect("heartbeat_topic", heartbeat_topic, (str, type(None)), "a str")
        expect("skip_own", skip_own, bool, "True or False")
        _check_lag(max_lag)
        _check_secret("brokers", brokers)
        names, columns = _names("topics", topics), _key_columns(keys)
        self._running = _native.connect_kafka(
            brokers, names, columns, max_lag, settle, heartbeat_topic, skip_own
        )


def _names(what: str, given: Iterable[str]) -> list[str]:
    if isinstance(given, (str, bytes)) or not isinstance(given, Iterable):
        raise TypeError(f"{what} must be a list of names, not {type(given).__qualname__}")
    names = list(given)
    for name in names:
        expect(f"each of {what}", name, str, "a str")
    if not names:
        raise ValueError(f"{what} must have at least one name")
    return names


def _key_columns(keys: Mapping[str, Iterable[str]] | None) -> list[tuple[str, list[str]]]:
    if keys is None:
        return []
    expect("keys", keys, Mapping, "a dict from tables to their key columns")
    for table in keys:
        expect("a table's name", table, str, "a str")
    return [(table, _names(f"keys[{table!r}]", columns)) for table, columns in keys.items()]


def _encode(what: str, part: object) -> bytes:
    if isinstance(part, (bytes, bytearray, memoryview)):
        return bytes(part)
    if part is None:
        return b""
    if isinstance(part, str):
        return part.encode(errors="surrogatepass")
    expect(what, part, (dict, list, int, float), "bytes, text or parsed JSON")
    # Imported here, so that the package stays quick to import.
    import json

    return json.dumps(part, default=_as_text).encode()


def _as_text(value: object) -> str:
    """Spells what a parser or an Avro decoder has made so that it names the same row."""
    if isinstance(value, (bytes, bytearray, memoryview)):
        return binascii.b2a_base64(value, newline=False).decode()
    return str(value)
