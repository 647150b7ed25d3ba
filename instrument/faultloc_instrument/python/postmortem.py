"""The result of a test or an import that its process did not outlive, from the stack that faulthandler left."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..system.processes import describe_status
from .journals import Journals, Step

_STACK_LINE = re.compile(r'^ +File "(.*)", line (\d+) in (.*)$', re.MULTILINE)
_ESCAPE = re.compile(r"\\(?:x([0-9a-f]{2})|u([0-9a-f]{4})|U([0-9a-f]{8}))")
_RUNNER_FILE = re.compile(r"/(_pytest|pytest|pluggy|xdist|execnet|unittest|faultloc_guest)/|/runpy\.py$|^<(frozen|str)")


def settle_unended(journals: Journals, root: Path, statuses: Mapping[int, int] | None = None) -> list[Step]:
    """Fail the step that each dead process was in, and return those. `statuses` has exit statuses by process id."""
    settled = []
    for step in journals.steps:
        together = [other for other in step.process.steps if other.kind == "test"]
        if step.result is None and not step.is_rerun and (step.process.steps[-1:] == [step] or step in together):
            step.stopped_after = step.stopped_after or max((other.stopped_after for other in together), default=0.0)
            step.result = _result(step, root, (statuses or {}).get(step.process.pid))
            if step.result:
                step.result["lost"] = not journals.notes.get("survives_crash", True)
                step.result["doubt"] = 1 - 1 / max(len(together), 1)  # which of them it was is not known
                journals.tests_ended += step.kind == "test"
                settled.append(step)
    return settled


def _result(step: Step, root: Path, status: int | None) -> dict[str, Any] | None:
    try:
        dump = step.process.journal.with_suffix(".stack").read_text("ascii", "replace")
    except OSError:
        dump = ""
    frames = _last_stack(dump, root)
    if step.stopped_after:
        kind, message = "timeout", "Timeout"
    else:
        cause = re.findall(r"Fatal Python error: (.*)", dump)
        how = "died" if status is None else describe_status(status)
        kind, message = "crash", f"Crash: the process {how}" + (f" ({cause[-1]})" if cause else "")
        frames = frames if cause else []  # any other dump is of an earlier timeout
    if step.kind == "startup" and all(path.startswith(("/", "<")) for path, _, _ in frames):
        return None  # nothing shows that the project is to blame
    return {"outcome": "failed", "kind": kind, "message": message, "frames": frames, "seconds": step.stopped_after}


def _last_stack(dump: str, root: Path) -> list[tuple[str, int, str]]:
    """The frames of the last dump, outermost first."""
    frames = []
    text = _ESCAPE.sub(lambda found: chr(int(found[found.lastindex or 0], 16)), dump)
    text = re.split(r"(?m)^Current thread's C stack trace", text)[0]  # Python 3.14 adds one after a fatal error
    for name, line, function in _STACK_LINE.findall(text.rpartition("most recent call first")[2]):
        path = Path(name).resolve()
        if name.startswith("/") and path.is_relative_to(root) and "site-packages" not in path.relative_to(root).parts:
            frames.append((path.relative_to(root).as_posix(), int(line), function))
        elif not _RUNNER_FILE.search(name):
            frames.append((name, int(line), function))
    return frames[::-1]
