"""Runs pytest until every wanted test has an outcome: it starts again after a crash, and checks doubtful failures."""

from __future__ import annotations

import time
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ..request import Quick, Request
from ..runs.run import Run
from ..runs.wording import listing
from ..sampling.known import pytest_records, recall
from ..sampling.watch import Watch
from .assemble import assemble
from .doubts import Doubts, failed
from .exchange import Exchange
from .journals import Journals, Process, Step
from .limits import Limits
from .postmortem import settle_unended
from .session import Session

_REPORT_EVERY = 0.05
_QUICK_RECHECK_SECONDS = 0.5


class Supervisor:
    """`run` fills `journals`. `status` and `output` are those of the last pytest process.

    `refine` is applied to the runs that are made while tests still run.
    """

    def __init__(self, python: Path, request: Request, exchange: Exchange) -> None:
        self.journals = Journals(exchange.folder)
        self.limits = Limits(self.journals, request.timeout)
        self.status = 0
        self.output = ""
        self.refine: Callable[[Run], Run] = lambda run: run
        self._python, self._request, self._exchange = python, request, exchange
        self._environment = exchange.environment(python, request.env)
        self._quick = request.quick if request.only is None else None
        can_share = exchange.is_pytest or "unittest" in exchange.command(python, ())  # Django has one test database
        self._jobs = (request.jobs or 1) if request.only is None and can_share else 1
        self._watch = Watch(request)
        self._session: Session | None = None
        self._fatal: list[str] = []  # the collectors that killed their process
        self._forgotten: set[str] = set()
        self._warnings: list[str] = []
        self._asked_in_vain: list[str] = []
        self._unloaded: int | None = None  # the tests in files that were not loaded, if there are such files
        self._reported = 0.0
        exchange.configure(
            trace=request.trace,
            recheck=request.recheck,
            timeout=self.limits.timeout,
            only=None if request.only is None else list(request.only),
            jobs=request.jobs,
            serial=request.jobs == 1 or bool(self._quick),
            all_unittest_files=request.only is not None,
        )

    @property
    def unfinished(self) -> list[str]:
        """The tests that should have run and have no outcome."""
        done = set(self._done())
        wanted = self._asked_in_vain if self._quick else self.journals.collected
        return [] if self._watch.interrupted else [test for test in wanted if test not in done]

    def run(self) -> None:
        """Run the tests that the request asks for. No process outlives the call."""
        with self._watch:
            try:
                if self._quick:
                    self._run_sample(self._quick)
                else:
                    self._run_all()
            except BaseException as error:
                self._abort(error)
                raise

    def marked(self, run: Run) -> Run:
        """The run, with how much of the suite it rests on."""
        run = replace(run, warnings=(*run.warnings, *self._warnings))
        if not self._quick and not self._watch.interrupted:
            return run
        unrun = len(self.journals.collected.keys() - set(self._done()))
        is_sample = self._unloaded is not None or unrun > len(self.unfinished)
        return self._watch.marked(run, unrun + (self._unloaded or 0), is_sample)

    def _run_all(self) -> None:
        """Start pytest as often as it takes, while each start gets further than the last."""
        side_by_side = False
        while True:
            done = self._done()
            if done:  # each of xdist's workers would do the reruns
                self._exchange.configure(serial=True)
            session = self.start(None, ())
            if self._jobs > 1 and (tests := session.loaded()):
                side_by_side = True
                session.order(tests, last=True)
            if not (self.stop() or (len(self._done()) > len(done) and (self.unfinished or self.to_rerun()))):
                break
        if side_by_side:
            self.check_doubts(recall(pytest_records(self._exchange.cwd, self._request.test_args), None).failed)

    def _run_sample(self, quick: Quick) -> None:
        from ..sampling.nearness import nearness
        from ..sampling.sampler import Sampler
        from .sampled import SampledSuite

        request, folder = self._request, self._exchange.cwd
        known = recall(pytest_records(folder, request.test_args), quick.last_run)
        known = known.within(folder.relative_to(request.root).as_posix())
        suite = SampledSuite(self, request.root, folder, known)
        sampler = Sampler(suite, quick, known, partial(nearness, request.root, request.since, known.last_run))
        self._exchange.configure(recheck_seconds=_QUICK_RECHECK_SECONDS)
        try:
            sampler.run()
            if self._session:
                suite.confirm()
        finally:
            self._asked_in_vain, self._unloaded = suite.unfinished, suite.left_out() if suite.unloaded else None
        self._warnings += sampler.warnings

    def check_doubts(self, trusted: Collection[str], some_files: bool = False) -> list[str]:
        """Run failed tests again as plain pytest would have, where that differs. Returns those that then pass."""
        doubts = Doubts(self.journals, trusted, self._jobs > 1, some_files)
        if doubts.unchecked:
            self._warnings.append(
                f"Failed without the tests before it in its file: {listing(doubts.unchecked)}. If it depends on them, "
                f"run without {'--quick' if self._quick else '--jobs'}."
            )
        if not doubts.again:
            return []
        earlier, had, ended = set(self.journals.steps), set(self._done()), (self.status, self.output)
        self._exchange.configure(only=doubts.again, all_files=doubts.all_files)
        self._exchange.configure(done=[], earlier={}, serial=True, recheck=False)
        self._begin(0, None)
        self.stop()
        self.status, self.output = ended
        new = [step for step in self.journals.steps if step not in earlier and step.kind == "test"]
        cleared = [step.id for step in new if step.id in doubts.doubted and not failed(step)]
        self.forget(lambda step: step.id in cleared if step in earlier else step.id in had.difference(cleared))
        if cleared and self._jobs > 1:
            self._warnings.append(
                f"Failed with --jobs, then passed in one process, and counted as passing: {listing(cleared)}."
            )
        self._exchange.configure(only=None, recheck=self._request.recheck)
        return cleared

    def start(self, files: Collection[str] | None, again: Collection[str]) -> Session:
        """Start the runner on these test files, or all. Tests that have ended are left out, unless wanted `again`."""
        earlier = self.to_rerun()
        self._exchange.configure(done=[test for test in self._done() if test not in again], earlier=earlier)
        if not self._quick and self._jobs == 1:
            return self._begin(0, None)
        return self._begin(1 if earlier else self._jobs, files)  # or each worker would do the same reruns

    def _begin(self, workers: int, files: Collection[str] | None) -> Session:
        self._exchange.configure(fatal=self._fatal)
        plugins = ["faultloc_guest.steering"] if workers else []
        command = self._exchange.command(self._python, self._request.test_args, plugins)
        self._session = Session(self._exchange, command, self._environment, self._patrol, workers, files)
        return self._session

    def stop(self) -> bool:
        """Let the runner end, if there is one. Returns whether it died in loading a file, for the first time."""
        if not (session := self._session):
            return False
        session.finish()
        self._report()
        statuses, self.output = session.statuses, session.output
        session.close()
        self._session = None
        self.journals.close()
        self._mend_tally()
        lingered = self.journals.notes.get("status", 0)  # for a process that went on after its session
        known = {pid: lingered if status is None else status for pid, status in statuses.items()}
        self.status = next(iter(known.values()))
        for test in session.others:
            self.journals.collected.pop(test, None)
        died = settle_unended(self.journals, self._request.root, known)
        died += [step for step in self.journals.steps if (step.result or {}).get("fatal")]
        fatal = {step.id for step in died if step.kind == "collect"}.difference(self._fatal)
        self._fatal += sorted(fatal)
        return bool(fatal)

    def _abort(self, error: BaseException) -> None:
        """End the runner at once. A test that is cut short has neither passed nor failed."""
        if not (session := self._session):
            return
        self._session = None
        try:
            self.journals.poll()
            ended = {step for step in self.journals.steps if step.result is not None}
            running = [step.id for step in self.journals.steps if step.kind == "test" and step not in ended]
        finally:
            session.__exit__(type(error), error, error.__traceback__)
        if self._watch.interrupted:
            self.journals.close()
            self.journals.notes.pop("status", None)
            self.forget(lambda step: step not in ended)
            self._warnings += [f"Interrupted during {listing(running)}, which has no result."] * bool(running)

    def forget(self, unwanted: Callable[[Step], object]) -> None:
        """Treat these steps as if they had not been run."""
        self._forgotten.update(step.id for step in self.journals.steps if step.kind == "test" and unwanted(step))
        self.journals.steps[:] = [step for step in self.journals.steps if not unwanted(step)]
        self._mend_tally()

    def _mend_tally(self) -> None:
        """pytest's own count, which comes at the end of its session, still has the tests that were forgotten."""
        kept = {step.id: failed(step) for step in self.journals.steps if step.kind == "test"}
        for test in self._forgotten:
            if not kept.get(test):
                self.journals.failed_for_pytest.pop(test, None)
            if test not in kept:
                self.journals.passed_for_pytest.pop(test, None)

    def so_far(self) -> Run:
        """The tests that have ended, while others still run."""
        self.journals.catch_up()
        return self.refine(assemble(self.journals, self._request.root))

    def _patrol(self) -> list[Process]:
        processes = self.journals.poll()
        self.limits.enforce(processes)
        if time.monotonic() > self._reported + _REPORT_EVERY:
            self._report()
        return processes

    def _report(self) -> None:
        failures = sum(failed(step) and not step.is_rerun for step in self.journals.steps)
        if self.limits.patience and any(step.stopped_after for step in self.journals.steps):
            failures = 0  # a test that is given up looks like a failure until it is forgotten
        self._watch.report(self.journals.tests_ended, len(self.journals.collected), failures, self.so_far)
        self._reported = time.monotonic()

    def _done(self) -> list[str]:
        return list({step.id: None for step in self.journals.steps if step.kind == "test"})

    def to_rerun(self) -> dict[str, dict[str, Any]]:
        """The failed tests whose process died before it could run them again, or took their lines with it."""
        rerun = {step.id for step in self.journals.steps if step.is_rerun}
        return {
            step.id: {key: step.result.get(key, 0) for key in ("kind", "seconds", "lost")}
            for step in self.journals.steps
            if step.kind == "test" and step.result and step.result["outcome"] == "failed"
            if not step.process.finished and step.id not in rerun
            if step.result.get("lost") or (self._request.recheck and step.result["kind"] != "timeout")
        }
