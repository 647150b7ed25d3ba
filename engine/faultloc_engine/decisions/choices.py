"""The action choices of a decision network, and the moves between them."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from faultloc_engine.core.arrays import Ints, groups, row_keys
from faultloc_engine.errors import ContradictionError, ModelError
from faultloc_engine.mln.evidence import Evidence

Move = tuple[Ints, Ints]  # some action variables and their new states


class Choices:
    """Each `free` variable is true or false; each of the `blocks` has one true variable, by default its first."""

    def __init__(self, free: Ints, blocks: Sequence[Ints]) -> None:
        self.free, self.blocks = free, list(blocks)
        self.variables: Ints = np.concatenate([free, *blocks])
        self._block_of = {variable: block for block in blocks for variable in block.tolist()}

    @property
    def log2_count(self) -> float:
        return len(self.free) + sum(math.log2(len(block)) for block in self.blocks)

    def default(self) -> Move:
        states = [np.zeros(len(self.free), np.int64), *(np.arange(len(block)) == 0 for block in self.blocks)]
        return self.variables, np.concatenate(states)

    def parts(self) -> list[list[Move]]:
        """The independent parts of a choice, each as the moves to its alternatives with the default first."""
        either = [np.zeros(1, np.int64), np.ones(1, np.int64)]
        free = [[(self.free[at : at + 1], state) for state in either] for at in range(len(self.free))]
        return free + [[(block, (block == v).astype(np.int64)) for v in block] for block in self.blocks]

    def everything(self) -> Iterator[Move]:
        for moves in itertools.product(*self.parts()):
            yield self.variables, np.concatenate([self.variables[:0], *(states for _, states in moves)])

    def making_true(self, variables: Ints, states: Ints) -> Move | None:
        """The move that makes some variables true and their rivals false. None if they are so, or are rivals."""
        changes, taken = {}, set()
        for variable in variables.tolist():
            if (block := self._block_of.get(variable)) is not None:
                if block[0] in taken:
                    return None
                taken.add(block[0])
            if not states[variable]:
                changes[variable] = 1
                if block is not None:
                    changes[int(block[states[block].argmax()])] = 0
        return (np.array(list(changes)), np.array(list(changes.values()))) if changes else None


def action_ids(evidence: Evidence, mentioned: Ints) -> tuple[Ints, list[Ints]]:
    """The ids of the free action atoms and of the exclusive blocks, given the ascending ids that some formula mentions.

    An atom that none mentions changes nothing. It stays false, but for one in each block, which stands first.
    """
    free, blocks = [np.empty(0, np.int64)], []
    for name, predicate in evidence.database.predicates.items():
        if not predicate.action:
            continue
        listed, values = evidence.database.facts(name)
        for atom in evidence.database.atom_names(name, listed[(values > 0) & (values < 1)][:1]):
            raise ModelError(f"{atom} is an action, and has soft evidence. Give it as true or false, or leave it out.")
        if not predicate.exclusive:
            free.append(mentioned[evidence.decode(name, mentioned)[0]])
            continue
        others = [at for at in range(predicate.arity) if at not in predicate.exclusive]
        rows = evidence.unknown_rows(name)
        ids, members = evidence.ids(name, rows), groups(row_keys(rows[:, others]))
        if len(members) + (values == 1).sum() < math.prod(evidence.database.shape(name)[at] for at in others):
            raise ContradictionError(
                f"{predicate} needs one true atom for each value of its other arguments, and for some value the "
                "evidence leaves none. Remove a false fact, or add constants of the type marked with !."
            )
        matters = np.isin(ids, mentioned)
        blocks += [np.concatenate([ids[own[~matters[own]][:1]], ids[own[matters[own]]]]) for own in members]
    return np.concatenate(free), blocks
