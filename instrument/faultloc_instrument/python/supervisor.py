"""Runs pytest until every test has an outcome: it stops tests that hang, and starts again after a crash."""

from __future__ import annotations

import math
import signal
import time
from pathlib import Path
from typing import Any

from ..request import Request
from ..runs.run import Run
from ..system.processes import ProcessTree, is_running, send_signal, tail
from .exchange import DEFAULT_TIMEOUT, Exchange
from .journals import Journals, Step
from .postmortem import settle_unended

LEAST_IMPORT_TIMEOUT = 30.0  # a short limit for tests must not cut off a heavy import
SHORTENED_TIMEOUT = 10.0  # the least that the default limit falls to, once a test has hung
_GRACE = 2.0  # for a test to give way to the timeout signal
_EXIT_GRACE = 5.0  # for the process to end after the session, which a leftover thread can prevent
_POLL = 0.25


class Supervisor:
    """`run` fills `journals`. `status` and `output` are those of the last pytest process."""

    def __init__(self, python: Path, request: Request, exchange: Exchange) -> None:
        self.journals = Journals(exchange.folder)
        self._timeout = self._test_limit = request.timeout or DEFAULT_TIMEOUT
        self.status = 0
        self.output = ""
        self._request = request
        self._exchange = exchange
        self._command = exchange.command(python, request.test_args)
        self._environment = exchange.environment(request.env)
        self._fatal: list[str] = []  # the collectors that killed their process
        exchange.configure(
            trace=request.trace,
            recheck=request.recheck,
            timeout=self._timeout,
            only=None if request.only is None else list(request.only),
            jobs=request.jobs,
            serial=request.jobs == 1,
            all_unittest_files=request.only is not None,
        )

    @property
    def unfinished(self) -> list[str]:
        """The tests that were collected and have no outcome."""
        done = set(self._done())
        return [test for test in self.journals.collected if test not in done]

    def run(self) -> None:
        """Start pytest as often as it takes, while each start gets further than the last."""
        while True:
            done, earlier = self._done(), self._to_rerun()
            self._exchange.configure(done=done, fatal=self._fatal, earlier=earlier)
            if done:  # each of xdist's workers would do the reruns
                self._exchange.configure(serial=True)
            died = self._run_once() + [step for step in self.journals.steps if (step.result or {}).get("fatal")]
            fatal = [step.id for step in died if step.kind == "collect" and step.id not in self._fatal]
            self._fatal += fatal
            if not (fatal or (len(self._done()) > len(done) and (self.unfinished or self._to_rerun()))):
                return

    def marked(self, run: Run) -> Run:
        """The run, with how much of the suite it rests on."""
        return run

    def _done(self) -> list[str]:
        return list({step.id: None for step in self.journals.steps if step.kind == "test"})

    def _to_rerun(self) -> dict[str, dict[str, Any]]:
        """The failed tests whose process died before it could run them again, or took their lines with it."""
        rerun = {step.id for step in self.journals.steps if step.is_rerun}
        return {
            step.id: {key: step.result.get(key, 0) for key in ("kind", "seconds", "lost")}
            for step in self.journals.steps
            if step.kind == "test" and step.result and step.result["outcome"] == "failed"
            if not step.process.finished and step.id not in rerun
            if step.result.get("lost") or (self._request.recheck and step.result["kind"] != "timeout")
        }

    def _run_once(self) -> list[Step]:
        """Run one pytest. Returns the steps in which a process died."""
        with (self._exchange.folder / "output").open("w+b") as output:
            with ProcessTree(self._command, cwd=self._exchange.cwd, env=self._environment, output=output) as tree:
                self._watch(tree)
                status = tree.wait(0)
            self.status = self.journals.notes["status"] if status is None else status  # it lingered after its session
            self.output = tail(output, 6000)
        self.journals.close()
        return settle_unended(self.journals, self._request.root, {tree.pid: self.status})

    def _watch(self, tree: ProcessTree) -> None:
        journals, finished = self.journals, None
        while tree.wait(min(_POLL, self._timeout / 5)) is None:
            processes = journals.poll()
            now = time.monotonic()
            for process in processes:
                if process.steps and not process.steps[-1].is_rerun:
                    self._enforce_limit(process.steps[-1], now)
            if processes and processes[0].finished:
                finished = finished or now
                if now > finished + _EXIT_GRACE:
                    return
            total = len(journals.collected)
            phase = "Running tests" if total else "Collecting tests"
            self._request.progress(phase, min(journals.tests_ended, total), total)
        journals.poll()
        if total := len(journals.collected):
            self._request.progress("Running tests", min(journals.tests_ended, total), total)

    def _enforce_limit(self, step: Step, now: float) -> None:
        """First ask the test to stop, so that its fixtures are torn down and the process can go on; then kill."""
        limit = self._test_limit if step.kind == "test" else max(self._timeout, LEAST_IMPORT_TIMEOUT)
        if step.process.dead or now - step.since < (_GRACE if step.stopped_after else limit):
            return
        if not is_running(step.process.pid):  # a worker of xdist's that crashed long ago
            step.process.dead = True
        elif not step.stopped_after:
            step.stopped_after, step.since = limit, now
            send_signal(step.process.pid, signal.SIGXCPU)
            if self._request.timeout is None:  # one endless loop often catches dozens of tests
                ended = (other.result for other in self.journals.steps if other.result and not other.stopped_after)
                slowest = max((result.get("seconds", 0.0) for result in ended), default=0.0)
                self._test_limit = min(self._timeout, max(SHORTENED_TIMEOUT, math.ceil(5 * slowest)))
        else:
            step.process.dead = True
            send_signal(step.process.pid, signal.SIGKILL)
