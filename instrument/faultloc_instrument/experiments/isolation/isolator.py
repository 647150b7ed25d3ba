"""The way in to isolation: which tests take part, for how long, and what is made ready while the suite still runs."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...c.lint import Linter
from ...errors import FaultlocError
from ...project.base import Bases, find_bases, named_base
from ...project.copy import last_copy
from ...project.language import language_of
from ...request import Request
from ...runs.run import Run, TestResult, Trial, is_exchange
from .budget import Budget
from .experiments import Experiments
from .investigation import Investigation
from .mixtures import Mixtures, OutOfTime, open_mixtures
from .repairs import Chances, Repairs

_MOST_TESTS = 500
_TEST_SECONDS = 0.4  # of failing tests in one experiment, or a tenth of what the run took
Rivals = Callable[[Run], Chances]
"""Says which changed statements are still in doubt once edits have been undone, so that small repairs are tried."""


class Isolator(ExitStack):
    """For one run of the tests. Leaving the `with` block ends its processes. The user's files and git are only read.

    Experiments end after `budget` seconds; see `Budget` for the default.
    """

    def __init__(self, request: Request, budget: float | None = None, rivals: Rivals | None = None) -> None:
        super().__init__()
        self._request, self._budget, self._rivals = request, budget, rivals
        self._early: Mixtures | None = None
        self._has_prepared = False

    @cached_property
    def _bases(self) -> Bases | None:
        return find_bases(self._request.root)

    def anticipate(self) -> None:
        """Prepare before any test has failed, where that costs little: in a project that has its copy already."""
        request = self._request
        if request.isolate and last_copy(request.root, request.env) and language_of(request) == "python":
            self._open_early(Run((), (), (), np.zeros(0, np.int32)))

    def prepare(self, run: Run) -> None:
        """Make the private copy and start its pytest, given a run so far with failures. No test is run there yet."""
        if self._request.isolate and run.setup.get("language") == "python" and _telling(run, None):
            self._open_early(run)

    def _open_early(self, run: Run) -> None:
        if not self._has_prepared and self._bases:
            self._has_prepared = True
            with suppress(FaultlocError, OSError):  # it is tried again, and then explained
                self._early = self.enter_context(open_mixtures(self._request, run))

    def _mixtures(self, run: Run) -> Mixtures:
        if self._early and self._early.suits(run):
            return self._early
        self.close()
        return self.enter_context(open_mixtures(self._request, run))

    def with_changes(self, run: Run, seconds: float, tests: Collection[str] | None = None) -> Run:
        """The run, which took `seconds`, with its base and the edits since.

        If the request is to isolate, and the run was not cut short, also with the edits that break its tests. What
        cannot be done costs only its own result, and a warning says why. `tests` limits the work to these ids.
        """
        if not (failing := _telling(run, tests)):
            return run
        request = replace(self._request, isolate=self._request.isolate and run.extent in ("whole", "sampled"))
        since = named_base(request.root, request.since) if request.since else None
        if not self._bases:
            return run
        budget = Budget(self._budget, seconds)
        experiments = Experiments(request, run, budget, self._mixtures)
        investigation = Investigation(request, run, experiments, _affordable(failing, max(_TEST_SECONDS, seconds / 10)))
        is_broken_off = False
        linter = Linter(request) if run.setup.get("language") == "c" else None
        try:
            investigation.carry_out(self._bases, since)
        except OutOfTime:
            limit = f"{self._budget or round(budget.seconds):g}"
            investigation.notes.append(f"its {limit} s ran out. Give it more with --budget, or a nearer --since")
        except KeyboardInterrupt:
            is_broken_off = True
            investigation.notes.append("it was interrupted")
        except (FaultlocError, OSError) as error:
            is_broken_off = True
            investigation.notes.append(" ".join(str(error).split()).rstrip("."))
        result = investigation.result()
        if result.edits and not is_broken_off:
            with suppress(KeyboardInterrupt):  # the answer stands without either
                result = replace(result, compiler_warnings=linter.warnings(result)) if linter else result
                result = self._with_repairs(result, experiments, budget)
        if investigation.made_no_difference() and not any(is_exchange(trial.change) for trial in result.repairs):
            # The change had no part in these failures.
            return replace(result, edits=(), edited_texts={}, repairs=(), compiler_warnings=())
        return result

    def _with_repairs(self, run: Run, experiments: Experiments, budget: Budget) -> Run:
        found: list[Trial] = []
        with suppress(KeyboardInterrupt, FaultlocError, OSError):  # the answer stands without them
            if self._rivals and (bench := experiments.bench()) and (chances := self._rivals(run)):
                self._request.progress("Trying small repairs", 0, 0)
                found += Repairs(bench, run, chances, budget)
        return replace(run, repairs=tuple(found))


def with_changes(request: Request, run: Run, budget: float | None = None, rivals: Rivals | None = None) -> Run:
    """All of an `Isolator`'s work, for a run that has ended."""
    with Isolator(request, budget, rivals) as isolator:
        return isolator.with_changes(run, 0)


def _telling(run: Run, ids: Collection[str] | None) -> list[TestResult]:
    failing = (test for test in run.tests if test.outcome == "failed" and not test.flaky and not test.obstacle)
    return [test for test in failing if ids is None or test.id in ids]


def _affordable(failing: Sequence[TestResult], seconds: float) -> list[str]:
    """The quickest of the tests, as many as one experiment has time for."""
    chosen: list[str] = []
    total = 0.0
    for test in sorted(failing, key=lambda test: (test.kind == "timeout", round(test.seconds, 1)))[:_MOST_TESTS]:
        total += 1 if test.kind == "timeout" else test.seconds
        if len(chosen) > (test.kind != "timeout") * 2 and total > seconds:
            break
        chosen.append(test.id)
    return chosen
