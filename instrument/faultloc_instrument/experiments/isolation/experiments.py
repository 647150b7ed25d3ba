"""The experiments of one isolation: each is run once, and none is trusted until the failure is seen in the copy."""

from __future__ import annotations

import ast
import re
import time
import warnings
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import lru_cache
from itertools import takewhile

from ...project.copy import Blob, Overlay
from ...project.hunks import Hunk, undone
from ...request import Request
from ...runs.run import Run, TestResult
from ..bench import RepairBench
from .budget import Budget
from .mixtures import Mixtures, OutOfTime, Results

_HUNG_SECONDS = 1.0  # for a test that hung; when it does not, it is likely to be quick
_LEAD_SECONDS = 2.0
_MOST_HIDDEN = 2
_MOST_DOUBTS = 4  # a project may have hundreds of old failures, each with a random word in its message


class Experiments:
    """`count` is how many have been run. A new one raises `OutOfTime` if the budget has no room for it."""

    def __init__(self, request: Request, run: Run, budget: Budget, opening: Callable[[Run], Mixtures]) -> None:
        self._request, self._run, self._budget, self._opening = request, run, budget, opening
        self._tests = {test.id: test for test in run.tests}
        self._mixtures: Mixtures | None = None
        self._originals: dict[str, Blob | None] = {}
        self._known: dict[frozenset[tuple[str, object]], dict[str, TestResult | None]] = {}
        self._reproduced: dict[str, bool] = {}
        self._lead: list[str] = []
        self._reworded: set[str] = set()
        self._doubts_left = _MOST_DOUBTS
        self.count = 0
        self.built = True

    @property
    def doubtful(self) -> list[str]:
        """The failing tests that did not fail in the same way in the copy."""
        return [test for test, same in self._reproduced.items() if not same]

    def trusted(self, tests: Sequence[str], hunks: Iterable[Hunk]) -> list[str]:
        """Those of the tests that fail in the copy as they did in the run, while no hunk is undone."""
        for file in {hunk.file for hunk in hunks}:
            self._originals.setdefault(file.old_path, None)
            self._originals[file.path] = file.after
        if asked := [test for test in tests if test not in self._reproduced]:
            first = self._mixtures is None
            if self._mixtures is None:
                self._mixtures = self._opening(self._run)
            same = self._failing_alike(asked)
            if first and not same and (lead := self._tests_before(asked)):  # it may need what they leave behind
                self._lead = lead
                same = self._failing_alike(asked)
            if first and not same and self._mixtures.be_exact():
                same = self._failing_alike(asked)
            self._reproduced |= {test: test in same for test in asked}
        return [test for test in tests if self._reproduced[test]]

    def results(self, hunks: Iterable[Hunk], tests: Sequence[str], again: bool = False) -> Results:
        """How the tests end with these hunks undone. Tests that are not there, or cannot be built, are left out."""
        overlay = undone(hunks := list(hunks))
        known = self._known.setdefault(frozenset(overlay.items()), {})
        self.built = True
        if asked := [test for test in tests if again or test not in known]:
            found = self._try(overlay, asked) if self._may_compile(overlay, hunks) else None
            self.built = found is not None
            known |= {test: _result_for(test, found or {}) for test in asked}
        return {test: result for test in tests if (result := known[test])}

    def passing(self, hunks: Iterable[Hunk], tests: Sequence[str], again: bool = False) -> list[str]:
        """Those of the tests that pass with these hunks undone."""
        return [test for test, result in self.results(hunks, tests, again).items() if result.outcome == "passed"]

    def still_fails(self, test: str) -> bool:
        """Run the test once more on the code as it is."""
        return bool(self._failing_alike([test]))

    def needs_others(self, hunks: Iterable[Hunk], test: str) -> bool:
        """Whether a test that fails alone with these hunks undone passes after the tests before it in its file.

        That is tried only if it fails in other words alone than it did in the run, as a later example in a manual does.
        """
        if test not in self._reworded or not self._doubts_left:
            return False
        file = test.partition("::")[0] + "::"
        before = [other.id for other in takewhile(lambda other: other.id != test, self._run.tests)]
        before = [other for other in before if other.startswith(file) and self._tests[other].outcome != "skipped"]
        if not before or sum(self._tests[other].seconds for other in before) > _LEAD_SECONDS:
            return False
        self._doubts_left -= 1
        result = (self._try(undone(hunks), [*before, test]) or {}).get(test)
        return result is not None and result.outcome == "passed"

    def bench(self) -> RepairBench | None:
        """For small changes to today's code, once a failure has come back in the copy without other tests' help."""
        is_sound = any(self._reproduced.values()) and not self._lead
        return self._mixtures.bench(self._originals) if self._mixtures and is_sound else None

    def _failing_alike(self, tests: list[str]) -> list[str]:
        found = latest = self._try({}, tests) or {}
        for _ in range(_MOST_HIDDEN):  # a hang or a crash hides the tests after it
            left = [test for test in tests if test not in found]
            if left and any(result.kind in ("timeout", "crash") for result in latest.values()):
                found = found | (latest := self._try({}, left) or {})
        self._reworded |= {test for test in tests if test in found and _words(found[test]) != _words(self._tests[test])}
        return [test for test in tests if test in found and fails_alike(self._tests[test], found[test])]

    def _tests_before(self, tests: Collection[str]) -> list[str]:
        """As many of the passing tests before the first of these as take little time."""
        lead, seconds = [], 0.0
        first = next(n for n, test in enumerate(self._run.tests) if test.id in tests)
        for test in reversed(self._run.tests[:first]):
            if (seconds := seconds + test.seconds) > _LEAD_SECONDS:
                break
            lead += [test.id] * (test.outcome == "passed")
        return lead[::-1]

    def _try(self, overlay: Overlay, tests: list[str]) -> Results | None:
        assert self._mixtures
        if (started := time.monotonic()) >= (deadline := self._budget.search_deadline):
            raise OutOfTime
        self._request.progress("Undoing edits", self.count, 0)
        self.count += 1
        wanted = {*self._lead, *tests}
        limits = {
            test.id: _HUNG_SECONDS if test.kind == "timeout" else 2 + 5 * test.seconds
            for test in self._run.tests
            if test.id in wanted
        }
        found = self._mixtures.run(overlay, self._originals, limits, deadline)
        self._budget.note(time.monotonic() - started)
        if time.monotonic() >= deadline:
            raise OutOfTime
        return found

    def _may_compile(self, overlay: Overlay, hunks: Sequence[Hunk]) -> bool:
        """Spare the experiment where undoing has broken a sound Python file. Only mixtures of few files are parsed.

        A file that is just as it was at the base is always tried: the tests may never have imported it.
        """
        as_before = {hunk.file.before for hunk in hunks}
        return not any(
            _parses(original.data) and not _parses(content.data)
            for path, content in overlay.items()
            if len(overlay) < 4 and path.endswith(".py") and isinstance(content, Blob) and content not in as_before
            if isinstance(original := self._originals.get(path), Blob)
        )


def _words(result: TestResult) -> set[str]:
    """Those of its message, without paths and numbers."""
    return set(re.findall(r"(?<![\w/.-])[A-Za-z]{3,}(?![\w/.-])", result.message))


def _result_for(test: str, found: Results) -> TestResult | None:
    """A test's own result, or the failure to import its file or a conftest.py."""
    failed = (one for one in found.values() if one.kind == "import" and "::" not in one.id)
    return found.get(test) or next((one for one in failed if test.startswith(one.id) or "conftest" in one.id), None)


@lru_cache(maxsize=64)
def _parses(data: bytes) -> bool:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            ast.parse(data)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return False
    return True


def fails_alike(first: TestResult, second: TestResult) -> bool:
    """Whether both failed, and with the same kind of error. The details may hold paths, times and addresses."""
    if first.outcome != "failed" or second.outcome != "failed":
        return False
    if {first.kind, second.kind} & {"timeout", "crash"}:
        return first.kind == second.kind
    errors = [re.match(r"(\w+\.)*([A-Z]\w+)(?=:|$)", test.message.partition("\n")[0]) for test in (first, second)]
    return not (errors[0] and errors[1]) or errors[0][2] == errors[1][2]
