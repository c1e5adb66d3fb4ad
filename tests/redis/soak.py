"""The faults of test_chaos.py, over and over, with memory watched: `make soak-nodes`."""

import os
import statistics
import subprocess
import time

import pytest
from chaos import Chaos, Process

SECONDS = float(os.environ.get("SOAK_MINUTES", "20")) * 60
# The record of recent changes takes minutes to reach its bound, and allocators wander.
ALLOWED_GROWTH_KIB = 3 * 1024


def resident_kib(process: Process) -> int:
    assert process.poll() is None
    return int(subprocess.check_output(["ps", "-o", "rss=", "-p", str(process.pid)]))


@pytest.mark.timeout(SECONDS + 300)
def test_nothing_grows_or_goes_stale(chaos: Chaos, capfd: pytest.CaptureFixture[str]) -> None:
    until = time.monotonic() + SECONDS
    # Only once, so that one relay lives through the rest.
    chaos.suffer("both relays killed")
    faults = [fault for fault in chaos.faults if fault not in chaos.suffered]
    watched = chaos.readers | {"writer": chaos.writers[0], "relay": chaos.relays[0]}
    sizes: dict[str, list[int]] = {name: [] for name in watched}
    while time.monotonic() < until or len(sizes["relay"]) < 4:
        for fault in faults:
            chaos.suffer(fault)
        for name, process in watched.items():
            sizes[name].append(resident_kib(process))

    lines = [f"rows written: {sum(chaos.rest())}", f"faults: {dict(chaos.suffered)}"]
    for name, counts in chaos.report().items():
        del counts["versions"]
        lines.append(f"{name}: {counts}")
    growth = {}
    for name, series in sizes.items():
        # The first quarter is for warming up.
        quarter = len(series) // 4
        warm = statistics.median(series[quarter : 2 * quarter])
        last = statistics.median(series[-quarter:])
        growth[name] = last - warm
        lines.append(f"{name}: {series[0]} KiB at first, {warm:.0f} once warm, {last:.0f} at last")
    with capfd.disabled():
        print(*lines, sep="\n")
    assert max(growth.values()) <= ALLOWED_GROWTH_KIB, growth
