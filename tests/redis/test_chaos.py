"""Python and Node nodes, writers and psql, while everything around them fails."""

from chaos import Chaos


def test_no_read_is_staler_than_promised(chaos: Chaos) -> None:
    for fault in chaos.faults:
        chaos.suffer(fault)
    chaos.rest()
    # The restart, the flush and the trimming each lose entries, and both relays' death commits.
    assert all(counts["gaps"] >= 4 for counts in chaos.report().values())
