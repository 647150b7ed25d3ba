"""Finding a parametrized test again in old code, where the edit that is undone was part of its id."""

from __future__ import annotations

from collections.abc import Iterable

import pytest


def with_edited_cases(items: dict[str, pytest.Item], today: Iterable[list[str]]) -> dict[str, pytest.Item]:
    """The items by today's ids. `today` has all the ids of some test functions, each list in its order.

    A case stands in for the one at its position only if the function has as many, and all others keep their places.
    """
    for ids in today:
        start = ids[0].partition("[")[0] + "["
        pairs = list(zip(ids, here := [test for test in items if test.startswith(start)]))
        edited = [(now, then) for now, then in pairs if now != then]
        if len(here) == len(ids) and not any(now in items for now, _ in edited):
            items = items | {now: items[then] for now, then in edited}
    return items
