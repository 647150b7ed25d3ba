"""Running pytest's items in an experiment, and saying briefly how each ended."""

from __future__ import annotations

from collections.abc import Generator
from contextlib import suppress
from typing import Any

import pytest

from .. import startup
from ..failures import describe
from .forks import Channel, Message, allow, cpu_seconds


def failure(error: BaseException | None, kind: str = "") -> Message:
    """The kind, message and stack of a failure."""
    assert startup.recorder
    described = describe(error, startup.recorder.project) if error else {"kind": "assertion"}
    return {**described, "outcome": "failed", "kind": kind or described["kind"]}


def _no_report(*arguments: object, **options: object) -> str:
    return ""


class Outcomes:
    """A pytest plugin that follows one test at a time."""

    def __init__(self) -> None:
        self._result: Message = {}
        self._error: BaseException | None = None

    def run(self, items: list[tuple[str, pytest.Item]], order: Message, parent: Channel) -> None:
        """Run the items, and report each to `parent` by its name, until the order's number of them has failed."""
        failures = 0
        for position, (name, item) in enumerate(items):
            # Drawing a traceback parses every file in it, and takes longer than most tests.
            vars(item).update(repr_failure=_no_report, _repr_failure_py=_no_report)
            self._result, started = {"outcome": "passed"}, cpu_seconds()
            allow(parent, name, order["tests"][name])
            following = items[position + 1][1] if position + 1 < len(items) else None
            item.ihook.pytest_runtest_protocol(item=item, nextitem=following)
            parent.send({"id": name, "seconds": cpu_seconds() - started, **self._result})
            failures += self._result["outcome"] == "failed"
            if failures >= order["stop_after"]:
                with suppress(Exception):  # shared fixtures may hold things outside this process
                    item.session._setupstate.teardown_exact(None)
                break

    @pytest.hookimpl(hookwrapper=True, tryfirst=True)
    def pytest_runtest_makereport(self, call: pytest.CallInfo[Any]) -> Generator[None, Any, None]:
        yield
        self._error = call.excinfo.value if call.excinfo else None

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        if self._result.get("outcome") == "failed":
            return
        if report.failed:
            self._result = failure(self._error)
        elif report.skipped and not hasattr(report, "context"):  # a skipped subtest skips no test
            self._result = {"outcome": "skipped"}
