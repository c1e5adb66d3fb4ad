"""The savepoints of an ORM's transaction, by the names that SQL and the ORM give them."""

from __future__ import annotations

import contextlib
import dataclasses

from .._errors import LimitError
from .._native import Block


@dataclasses.dataclass
class _Savepoint:
    names: set[object]
    block: Block | None
    """None past the core's limit."""
    writes: int


class Savepoints:
    def __init__(self, transaction: Block) -> None:
        self._transaction = transaction
        self._stack: list[_Savepoint] = []
        self.writes = 0
        """How many statements have written and not been undone."""
        self.are_exact = True
        """False once work is still staged that the database may have undone."""

    def __bool__(self) -> bool:
        return bool(self._stack)

    def open(self, *names: object) -> None:
        block = None
        with contextlib.suppress(LimitError):
            block = self._transaction.savepoint()
        self._stack.append(_Savepoint(set(names), block, self.writes))

    def release(self, name: object) -> None:
        if (savepoint := self._unwind(name)) and savepoint.block:
            savepoint.block.release()

    def roll_back_to(self, name: str) -> None:
        """The database has, and keeps the savepoint."""
        savepoint = self._unwind(name)
        self._undo(savepoint)
        if savepoint:
            self.open(*savepoint.names)

    def give_up(self, name: object) -> None:
        """The ORM has rolled back, which undid only the writes that `roll_back_to` heard of."""
        savepoint = self._find(name)
        if savepoint and savepoint.writes == self.writes:
            self._undo(self._unwind(name))
        else:
            self.release(name)
            self.are_exact = False

    def merge_latest_into(self, name: object) -> None:
        """The latest is the SQL that an ORM has put off since it began the savepoint `name`."""
        earlier = self._find(name)
        if earlier and earlier is not self._stack[-1] and earlier.writes == self.writes:
            latest = self._stack[-1].names
            if all(isinstance(each, str) for each in latest):
                self.release(next(iter(latest)))
                earlier.names |= latest

    def _undo(self, savepoint: _Savepoint | None) -> None:
        if savepoint and savepoint.block:
            savepoint.block.rollback_to()
            self.writes = savepoint.writes
        else:
            self.are_exact = False

    def _find(self, name: object) -> _Savepoint | None:
        return next((each for each in reversed(self._stack) if name in each.names), None)

    def _unwind(self, name: object) -> _Savepoint | None:
        """Takes the latest of this name off the stack, and releases those after it."""
        savepoint = self._find(name)
        while savepoint and (later := self._stack.pop()) is not savepoint:
            if later.block:
                later.block.release()
        return savepoint
