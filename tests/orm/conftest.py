import pytest

from unstale._testing import ManualCache, ManualClock


@pytest.fixture
def clock():
    return ManualClock()


@pytest.fixture
def cache(clock):
    """A cache on a stopped clock. No fence may outlive the test, unless it is held for a time."""
    with ManualCache(clock) as cache:
        yield cache
        clock.advance(60)
        cache.ticket()
        assert cache._check()[0] == 0
