"""Which tests run a statement."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..runs.run import Ids, Run
from ..trees import Statement, Tree


@dataclass(frozen=True)
class Reach:
    """The line ids of one statement, from `start` up to `stop`."""

    start: int
    stop: int

    @classmethod
    def of(cls, run: Run, tree: Tree, statement: Statement) -> Reach:
        offset = int(run.offsets[run.index[tree.source.path]])
        return cls(offset + statement.line - 1, offset + statement.end_line)

    def within(self, ids: Ids) -> bool:
        """Whether any of these sorted ids is the statement's."""
        position = ids.searchsorted(np.int32(self.start))
        return bool(position < len(ids) and ids[position] < self.stop)

    def tests(self, run: Run, positions: list[int]) -> list[int]:
        """Those of the tests that ran the statement."""
        return [position for position in positions if self.within(run.covered[position])]
