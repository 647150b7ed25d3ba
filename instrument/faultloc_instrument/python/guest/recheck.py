"""Decides which tests run again after the last one, each in a fork of a process that has only collected.

That shows the code which caches hid from a failed test, the exceptions that it swallowed and the values of its
variables, and whether its failure is flaky, depends on the tests before it, or comes from being traced.
"""

from __future__ import annotations

import posix
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice, takewhile
from typing import Any

from .caches import filled_caches
from .journal import real
from .leads import Leads
from .spare import FAILED, NEEDLESS, PASSED, STALLED, UNKNOWN, Order, Spare
from .swallowed import Raised
from .watch import Watcher
from .witness import Witness

MOST_TESTS, MOST_UNTRACED, MOST_STALLS = 20, 5, 2
LEAST_SECONDS, SHARE_OF_SUITE = 3.0, 0.1
MOST_STRETCH = 10.0
# Of the time so far: for choosing the lines to watch, and for running passing tests to compare values with.
SHARE_FOR_LEADS, SHARE_FOR_CONTRAST, LEAST_FOR_CONTRAST = 0.01, 0.04, 0.03
# Before Python 3.12, exceptions and values need the slow tracer. It is used on tests that together took this long.
BRIEF_SECONDS, BRIEF_SHARE = 0.2, 0.01


class Rechecker:
    """Call `set_aside` before the first test and `finish` after the last. A subclass says how to `run` tests.

    `known` has the ids of the tests that can be run. `earlier` describes the failures of processes that died.
    """

    def __init__(self, witness: Witness, earlier: dict[str, dict[str, Any]] | None = None) -> None:
        self.known: set[str] = set()
        self.witness = witness
        self.was_shared = False  # in a fork: whether its test first ran together with others
        self._recorder = witness.recorder
        self._earlier = earlier or {}
        self._made = real.clock(), real.cpu()
        self._spare: Spare | None = None
        self._started = self._deadline = self._limit = 0.0
        self._stretch, self._stalls = 1.0, 0
        self._failed: dict[str, dict[str, Any]] = {}

    def run(self, tests: Iterator[str]) -> None:
        """In a fork: run these tests one after another, telling the witness of each."""
        raise NotImplementedError

    def set_aside(self) -> None:
        """Keep a clean process, if there may be anything to run again."""
        if (self._recorder.settings["recheck"] or self._earlier) and self.known:
            with suppress(OSError):
                self._spare = Spare(self._recorder, self._carry_out)
        self._started = real.clock()
        # Collecting is all computation, so it shows how much a busy machine stretches time.
        stretch = (self._started - self._made[0]) / max(real.cpu() - self._made[1], 1e-3)
        self._stretch = min(MOST_STRETCH, max(1.0, stretch))

    def finish(self, rerun: bool = True) -> None:
        """Do the reruns, if they are wanted, and let the clean process go."""
        if self._spare:
            try:
                failed = {**self._earlier, **self.witness.failed}
                self._failed = {test: result for test, result in failed.items() if test in self.known}
                if rerun and self._failed:
                    self._rerun()
            finally:
                self._spare.dismiss()

    def _rerun(self) -> None:
        settings, failed = self._recorder.settings, self._failed
        least = settings.get("recheck_seconds", LEAST_SECONDS) * self._stretch
        allowed = max(least, SHARE_OF_SUITE * (real.clock() - self._started))
        elapsed = real.clock() - self._made[0]
        for test in (test for test, result in failed.items() if result.get("lost")):
            self._order(test, "salvage", limit=settings["timeout"], patience=settings["timeout"], crash_proof=True)
        if not settings["recheck"]:
            return
        self._deadline, self._limit = real.clock() + allowed, min(settings["timeout"], 2 * allowed)
        ended = _varied_first({test: result for test, result in failed.items() if result["kind"] != "timeout"})
        leads = Leads(self.witness, ended, SHARE_FOR_LEADS * elapsed) if self.witness.takes_values else None
        steady = self._rerun_alone(ended, leads, max(BRIEF_SECONDS, BRIEF_SHARE * elapsed))
        if not settings["trace"]:
            return
        for test in self._affordable(steady, MOST_TESTS if filled_caches(self._recorder.project) else 0):
            if self._order(test, "uncached") == NEEDLESS:
                break
        # A tracer takes stack, memory and time, and some tests measure those.
        real_failures = 0
        for test in self._affordable(steady, MOST_TESTS):
            if self._order(test, "untraced") != PASSED:
                real_failures += 1
            elif self._order(test, "alone") == FAILED:
                self._order(test, "untraced")
            if real_failures == MOST_UNTRACED:
                break
        sittings = self.witness.ended.items()
        shared = [test for test, sitting in sittings if sitting.shared and sitting.result["outcome"] == "passed"]
        for test in self._affordable(shared, len(shared)):
            self._order(test, "apart")
        if leads and self._stalls < MOST_STALLS:
            self._contrast(leads, max(LEAST_FOR_CONTRAST * self._stretch, SHARE_FOR_CONTRAST * elapsed))

    def _rerun_alone(self, tests: list[str], leads: Leads | None, brief: float) -> list[str]:
        """Returns those that failed again."""
        steady = []
        for test in self._affordable(tests, MOST_TESTS):
            is_brief = self._failed[test]["seconds"] < brief
            brief -= self._failed[test]["seconds"] * is_brief
            watch = leads.to_watch(test) if leads and (is_brief or self._recorder.tracer.survives_crash) else None
            alone = self._order(test, "alone", crash_proof=is_brief, watch=watch)
            if test in self._earlier:
                continue
            if alone == FAILED:
                steady.append(test)
            # Does it fail again in the state that the other tests left here, and then pass alone once more?
            elif alone == PASSED and self._order(test, "after") == FAILED:
                self._order(test, "alone")
        return steady

    def _contrast(self, leads: Leads, seconds: float) -> None:
        """Run some passing tests for the values that they give the leading lines."""
        assert self._spare
        if tests := [test for test in leads.to_compare_with(seconds) if test in self.known]:
            order = {"tests": tests, "attempt": "contrast", "watch": leads.to_compare(), "seconds": seconds}
            self._spare.clean({**order, "limit": self._stretch + 3 * seconds, "patience": 0.3 + seconds})

    def _affordable(self, tests: Iterable[str], most: int) -> Iterator[str]:
        hopeful = takewhile(lambda _: self._stalls < MOST_STALLS, tests)
        return islice((test for test in hopeful if real.clock() + self._seconds(test) < self._deadline), most)

    def _seconds(self, test: str) -> float:
        return float((self._failed.get(test) or self.witness.ended[test].result)["seconds"])

    def _order(self, test: str, attempt: str, **options: object) -> int:
        assert self._spare
        sitting = self.witness.ended.get(test)
        patience = 0.5 + 2 * (self.witness.seconds_alone(test) if sitting else self._seconds(test))
        order = {"tests": [test], "attempt": attempt, "limit": self._limit, "patience": patience, **options}
        order["shared"] = bool(sitting and sitting.shared)
        status = self._spare.here(order) if attempt == "after" else self._spare.clean(order)
        self._stalls += status == STALLED
        return status

    def _carry_out(self, order: Order) -> int:
        """This runs in the fork."""
        witness, recorder, attempt = self.witness, self._recorder, order["attempt"]
        deadline = real.clock() + order.get("seconds", order["limit"])
        nowhere = posix.open("/dev/null", posix.O_RDWR)
        for descriptor in (0, 1, 2):
            posix.dup2(nowhere, descriptor)
        witness.attempt, witness.ended, witness.failed = attempt, {}, {}
        witness.between = recorder.new_scope()
        recorder.switch(witness.between)
        recorder.keep_hits_of(witness.between)
        self.was_shared = order.get("shared", False)
        if attempt == "untraced":
            recorder.stop_with_children()
        elif attempt == "alone":
            witness.raised = Raised(recorder.project)
            recorder.tracer.report_exceptions(witness.raised.see)
        elif attempt == "uncached":
            caches = filled_caches(recorder.project)  # by imports, as no test has run
            if not caches:
                return NEEDLESS
            for cache in caches:
                cache.cache_clear()
        elif attempt == "contrast":
            recorder.use_python_tracer()
        if order.get("watch"):
            witness.watcher = Watcher(recorder.project, order["watch"], brief=attempt == "contrast")
            recorder.tracer.report_lines(witness.watcher, only=attempt == "contrast")
        self.run(takewhile(lambda _: real.clock() < deadline, order["tests"]))
        outcomes = {sitting.result["outcome"] for sitting in witness.ended.values()}
        return FAILED if "failed" in outcomes else PASSED if outcomes == {"passed"} else UNKNOWN


def _varied_first(failed: dict[str, dict[str, Any]]) -> list[str]:
    """The tests in order, but the first to fail at each place before any second one."""
    counts: dict[object, int] = {}
    turns = {}
    for test, result in failed.items():
        place = tuple(result.get("frames", ())[-1:])
        turns[test] = counts[place] = counts.get(place, 0) + 1
    return sorted(failed, key=turns.__getitem__)
