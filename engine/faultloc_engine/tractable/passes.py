"""The two passes over a part decomposition that RSPNs and TFLMs share.

The ground SPN is never built. An object meets its parts only through a few *contexts*: the subclasses of a TFLM's
symbol, or the part leaves of an RSPN's class. Going up, each part reports the log-probability of the evidence below it
in every context of its parent, and siblings' reports add. Going down, each part learns how probable each of those
contexts is given all the evidence, its siblings' included. A model supplies what happens inside an object, for a
whole level at once.

Arrays are (contexts, nodes), with the nodes in `Schedule.order`.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from faultloc_engine.core.arrays import Floats
from faultloc_engine.core.parts import Schedule

_Scalar = TypeVar("_Scalar", bound=np.generic)


def upward(schedule: Schedule, gathered: Floats, report: Callable[[slice, Floats], Floats]) -> Floats:
    """Visit the levels from the deepest, adding the parts' reports into `gathered`; return the roots' reports.

    `report(span, gathered[:, span])` gives a level's reports to its parents.
    """
    for level in schedule.levels[:0:-1]:
        reports = report(level.span, gathered[:, level.span])
        gathered[:, level.family_parents] += np.add.reduceat(reports, level.family_starts, axis=1)
    roots = schedule.levels[0].span
    return report(roots, gathered[:, roots])


def downward(
    schedule: Schedule,
    above_roots: NDArray[_Scalar],
    descend: Callable[[slice, NDArray[_Scalar]], NDArray[_Scalar]],
) -> NDArray[_Scalar]:
    """Visit the levels from the roots, and return every node's state.

    `descend(span, above)` turns the states of a level's parents into its own. A state is a column of probabilities
    of contexts or, for MAP and sampling, the choice among them. `above_roots` stands in for the roots' parents.
    """
    states = np.empty((*above_roots.shape[:-1], len(schedule.order)), above_roots.dtype)
    roots = schedule.levels[0].span
    states[..., roots] = descend(roots, above_roots)
    for level in schedule.levels[1:]:
        states[..., level.span] = descend(level.span, states.take(level.parents, axis=-1))
    return states
