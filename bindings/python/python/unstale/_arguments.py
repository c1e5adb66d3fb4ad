"""Checks of arguments. A type error names the type, never the value."""

import math
from datetime import timedelta


def expect(name: str, value: object, kind: type | tuple[type, ...], description: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be {description}, not {type(value).__qualname__}")


def seconds(name: str, value: float | timedelta) -> float:
    expect(name, value, (int, float, timedelta), "seconds or a timedelta")
    span = value.total_seconds() if isinstance(value, timedelta) else value
    if span < 0 or math.isnan(span):
        raise ValueError(f"{name} must be zero or more seconds, not {span}")
    return span
