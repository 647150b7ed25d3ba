"""Signals from where the failures surfaced, and from what flows into those places."""

from __future__ import annotations

from collections import Counter

import numpy as np

from .formulas import Floats
from .neighbours import Neighbours, Signals
from .spectrum import Spectrum

_STACKS = 30
_NAMES = ("in_traceback", "innermost", "raised_here", "traceback_closeness", "guards_raise", "feeds_traceback")
_SELF = frozenset({"self", "cls"})


def traceback_signals(spectrum: Spectrum, around: Neighbours) -> Signals:
    """Each is averaged over the failing tests. See `reasons.py` for what they say."""
    found = {name: np.zeros(len(spectrum)) for name in _NAMES}
    stacks = Counter(spectrum.stack(test) for test in spectrum.failing)
    for stack, count in stacks.most_common(_STACKS):
        if not stack:
            continue
        share = count / len(spectrum.failing)
        raised = around.symbol[stack[0]] in ("raise", "assert")
        innermost = next((at for at in stack if around.symbol[at] not in ("raise", "assert")), stack[0])
        found["in_traceback"][list(stack)] += share
        found["traceback_closeness"][list(stack)] += share / np.arange(1, len(stack) + 1)
        found["innermost"][innermost] += share
        if raised:
            found["raised_here"][stack[0]] += share
            if (guard := around.parent[stack[0]]) >= 0 and around.symbol[guard] != "function":
                found["guards_raise"][guard] += share
        feeds = [_feeding(spectrum, around, frame) / depth for depth, frame in enumerate(stack[:3], 1)]
        found["feeds_traceback"] += share * np.max(feeds, axis=0)
    closeness = found["traceback_closeness"]
    return {
        **found,
        "function_in_traceback": around.unit_max(found["in_traceback"]),
        "function_closeness": around.unit_max(closeness),
        "reader_closeness": around.or_users(closeness) - closeness,
        "just_before_traceback": np.where(around.next >= 0, closeness[around.next], 0),
    }


def _feeding(spectrum: Spectrum, around: Neighbours, start: int) -> Floats:
    """A backward slice by names: 1 for what sets a name that `start` reads, 1/2 for what feeds that, and so on."""
    result = np.zeros(len(spectrum))
    wanted = dict.fromkeys(set(spectrum.facts[start].names) - _SELF, 1.0)
    if (guard := around.parent[start]) >= 0 and around.symbol[start] == "raise":
        wanted |= dict.fromkeys(set(spectrum.facts[guard].names) - _SELF, 1.0)
    earlier = around.previous[start]
    while earlier >= 0:
        facts = spectrum.facts[earlier]
        if weight := max((wanted.get(name, 0.0) for name in facts.writes), default=0.0):
            result[earlier] = weight
            for name in set(facts.names) - _SELF:
                wanted[name] = max(wanted.get(name, 0.0), weight / 2)
        earlier = around.previous[earlier]
    for candidate, facts in enumerate(spectrum.facts):  # attributes are set in other methods
        if facts.writes and around.unit[candidate] != around.unit[start] and not _SELF.isdisjoint(facts.names[:1]):
            result[candidate] = max(wanted.get(name, 0.0) for name in facts.writes) / 2
    return result
