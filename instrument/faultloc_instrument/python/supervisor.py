"""Runs pytest until every test has an outcome: it stops tests that hang, and starts again after a crash."""

from __future__ import annotations

import re
import signal
import time
from pathlib import Path
from typing import Any

from ..processes import ProcessTree, describe_status, send_signal, tail
from ..request import Request
from .journals import Journals, Step
from .workspace import DEFAULT_TIMEOUT, Workspace

LEAST_IMPORT_TIMEOUT = 30.0  # a short limit for tests must not cut off a heavy import
_GRACE = 2.0  # for a test to give way to the timeout signal
_EXIT_GRACE = 3.0  # for the process to end after the session, which a leftover thread can prevent
_POLL = 0.1
_STACK_LINE = re.compile(r'^ +File "(.*)", line (\d+) in (.*)$', re.MULTILINE)
_RUNNER_FILE = re.compile(r"/(_pytest|pytest|pluggy|xdist|execnet|unittest|faultloc_guest)/|/runpy\.py$|^<(frozen|str)")


class Supervisor:
    """`run` fills `journals`. `status` and `output` are those of the last pytest process."""

    def __init__(self, python: Path, request: Request, workspace: Workspace) -> None:
        self.journals = Journals(workspace.folder)
        self.timeout = request.timeout or DEFAULT_TIMEOUT
        self.status = 0
        self.output = ""
        self._request = request
        self._workspace = workspace
        self._command: list[str | Path] = [python, "-m", "pytest", "-p", "faultloc_guest.plugin", *request.test_args]
        self._environment = workspace.environment(request.env)
        self._fatal: list[str] = []
        workspace.configure(
            trace=request.trace,
            recheck=request.recheck,
            timeout=self.timeout,
            only=None if request.only is None else list(request.only),
            jobs=request.jobs,
            serial=request.jobs == 1,
            all_unittest_files=request.only is not None,
        )

    @property
    def unfinished(self) -> list[str]:
        """The tests that were collected and have no outcome."""
        done = {step.id for step in self._tests()}
        return [test for test in self.journals.collected if test not in done]

    def run(self) -> None:
        """Start pytest as often as it takes, while each start gets further than the last."""
        while True:
            before = len(self._tests()) + len(self._fatal)
            earlier = self._to_rerun()
            self._workspace.configure(done=[step.id for step in self._tests()], fatal=self._fatal, earlier=earlier)
            if earlier and not self.unfinished:
                self._workspace.configure(serial=True)
            died_collecting = self._run_once()
            progressed = len(self._tests()) + len(self._fatal) > before
            lost = any(result["lost"] for result in self._to_rerun().values())
            cut_short = self._request.recheck and "finished" not in self.journals.notes and self._to_rerun()
            if not (progressed and (died_collecting or self.unfinished or lost or cut_short)):
                return

    def _tests(self) -> list[Step]:
        return [step for step in self.journals.steps if step.kind == "test"]

    def _to_rerun(self) -> dict[str, dict[str, Any]]:
        """The failed tests that no process has run again. `lost` is a time limit, for one whose lines died with it."""
        rerun = {step.id for step in self.journals.steps if step.kind in ("alone", "salvage")}
        return {
            step.id: {key: step.result.get(key, 0) for key in ("kind", "seconds", "lost")}
            for step in self._tests()
            if step.result and step.result["outcome"] == "failed" and step.id not in rerun
            if self._request.recheck or step.result.get("lost")
        }

    def _run_once(self) -> bool:
        """Run one pytest. Returns whether it died in collecting a file, which the next one will pass over."""
        first = len(self.journals.steps)
        self.journals.notes.pop("finished", None)
        with (self._workspace.folder / "output").open("w+b") as output:
            with ProcessTree(self._command, cwd=self._request.root, env=self._environment, output=output) as tree:
                self._watch(tree)
            self.status, self.output = tree.wait() or 0, tail(output, 6000)
        self.journals.close()
        fatal = len(self._fatal)
        for step in self.journals.steps[first:]:
            if step.result is None and step is step.process.steps[-1] and step.kind in ("test", "collect", "startup"):
                step.result = self._post_mortem(step, self.status if step.process.pid == tree.pid else None)
                self.journals.tests_ended += step.kind == "test"
                if step.kind == "collect":
                    self._fatal.append(step.id)
        return len(self._fatal) > fatal

    def _watch(self, tree: ProcessTree) -> None:
        journals, finished = self.journals, None
        while tree.wait(_POLL) is None:
            processes = journals.poll()
            now = time.monotonic()
            for process in processes:
                if process.steps and process.steps[-1].kind in ("test", "collect", "startup"):
                    self._enforce_limit(process.steps[-1], now)
            if journals.notes.get("finished") == tree.pid:
                finished = finished or now
                if now > finished + _EXIT_GRACE:
                    return
            total = len(journals.collected)
            if not total:
                self._request.progress("Collecting tests", 0, 0)
            else:
                self._request.progress("Running tests", min(journals.tests_ended, total), total)

    def _limit(self, step: Step) -> float:
        return self.timeout if step.kind == "test" else max(self.timeout, LEAST_IMPORT_TIMEOUT)

    def _enforce_limit(self, step: Step, now: float) -> None:
        """First ask the test to stop, so that its fixtures are torn down and the process can go on; then kill."""
        late = now - step.began - self._limit(step)
        if late <= 0 or step.settled:
            return
        if not step.overdue:
            step.overdue, step.began = True, now - self._limit(step)
            # Under xdist a worker may be long dead, and its id another process's.
            step.settled = not step.process.is_alive()
            step.overdue = not step.settled
            if step.overdue:
                send_signal(step.process.pid, signal.SIGXCPU)
        elif late > _GRACE:
            step.settled = True
            send_signal(step.process.pid, signal.SIGKILL)

    def _post_mortem(self, step: Step, status: int | None) -> dict[str, Any] | None:
        """The result of a step that its process did not outlive."""
        try:
            dump = step.process.journal.with_suffix(".stack").read_text("ascii", "replace")
        except OSError:
            dump = ""
        frames = _last_stack(dump, self._request.root)
        if step.overdue:
            kind, message = "timeout", f"Timeout: still running after {self._limit(step):g} s"
        else:
            cause = re.findall(r"Fatal Python error: (.*)", dump)
            how = "died" if status is None else describe_status(status)
            kind, message = "crash", f"Crash: the process {how}" + (f" ({cause[-1]})" if cause else "")
            frames = frames if cause else []
        if step.kind == "startup" and all(path.startswith(("/", "<")) for path, _, _ in frames):
            return None
        result = {"outcome": "failed", "kind": kind, "message": message, "frames": frames, "doctest": True}
        if step.overdue:
            result["seconds"] = self._limit(step)
        if not self.journals.notes.get("survives_crash", True):
            result["lost"] = self.timeout
        return result


def _last_stack(dump: str, root: Path) -> list[tuple[str, int, str]]:
    """The frames of faulthandler's last dump, outermost first."""
    frames = []
    for escaped, line, function in _STACK_LINE.findall(dump.rpartition("most recent call first")[2]):
        name = re.sub(r"\\(?:x(..)|u(....)|U(.{8}))", lambda found: chr(int(found[found.lastindex or 0], 16)), escaped)
        path = Path(name).resolve()
        if name.startswith("/") and path.is_relative_to(root) and "site-packages" not in path.relative_to(root).parts:
            frames.append((path.relative_to(root).as_posix(), int(line), function))
        elif not _RUNNER_FILE.search(name):
            frames.append((name, int(line), function))
    return frames[::-1]
