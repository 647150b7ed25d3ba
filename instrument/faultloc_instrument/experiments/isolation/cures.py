"""From a change that breaks tests to the few lines that do: first whole hunks, and then their lines."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

from ...project.hunks import Hunk
from ...runs.run import Run, TestResult
from .experiments import Experiments
from .mixtures import OutOfTime
from .order import REACHED, Order, Unit, blocks, together
from .search import fewest

MOST_CAUSES = 4
_PROBES = 4  # tests that every narrowing must keep passing
_REPAIRS = 6
_HALVING, _HALVING_PER_BIT = 8, 4  # experiments on whole hunks; about enough to find two among them
_REPAIRS_IF_TANGLED = 16
_BLOCKS = 6  # tried one at a time
_NARROWING = 6  # experiments for one cause, besides those that halving a long hunk takes
_GUESSES = 4
_CONFIRMATIONS = 3  # for a cure that the test is not seen to run, and which may thus be luck


@dataclass(frozen=True)
class Cure:
    """The `tests` pass without the `lines`, which are a part of the `hunks`."""

    hunks: Unit
    lines: Unit
    tests: tuple[str, ...]


class Cures:
    """Searches one change. `found` keeps what is known when the time ends, and `flaky` the tests that wavered."""

    def __init__(self, run: Run, experiments: Experiments, hunks: Sequence[Hunk], failing: Sequence[str]) -> None:
        self._run, self._experiments, self._hunks, self._failing = run, experiments, hunks, failing
        self.found: list[Cure] = []
        self.flaky: list[str] = []
        self._explained: set[str] = set()
        self._has_patience = True

    def explain(self, tests: Sequence[str]) -> None:
        """Find a cure for each of the tests, all of which pass without the whole change."""
        tests_by_id = {test.id: test for test in self._run.tests}
        changed = {hunk.file.path for hunk in self._hunks}
        pending = sorted(tests, key=lambda test: test.partition("::")[0] in changed)  # an edited test tells less
        for _ in range(MOST_CAUSES):
            if not pending or not self._has_patience:
                return
            order = Order(self._run, target := pending[0])
            product = [hunk for hunk in self._hunks if not order.is_test(hunk)]
            units = order.sorted(together(product))
            if len(product) < len(self._hunks) and not any(
                part and self._passes(part, [target]) for part in (units[:1], units)
            ):
                units = order.sorted(together(self._hunks))
                units.sort(key=lambda unit: not (order.is_test(unit[0]) and order.likelihood(unit[0]) > 0.1))
            self._search(units, pending, order)
            uses_edits = max(map(order.likelihood, product), default=0) >= REACHED
            if self.found and _adds_a_check(self.found[-1], tests_by_id[target], uses_edits):
                self._explained.update(self.found.pop().tests)  # it is a new test in all but name
                self.guess(target)
            alike = _signature(tests_by_id[target])
            pending = [t for t in pending[1:] if t not in self._explained and _signature(tests_by_id[t]) != alike]

    def guess(self, test: str, is_new: bool = True) -> None:
        """For a test that the base lacks or cannot run: it may pass on the old code, or without a likely edit."""
        order = Order(self._run, test)
        product = [hunk for hunk in self._hunks if not order.is_test(hunk)]
        units = order.sorted(together(product))
        if not any(order.likelihood(hunk) > 0.1 for hunk in product) or not self._experiments.trusted([test], product):
            return
        if not is_new:  # what keeps the base from running is likely to be in none of the edits that the test ran
            units = [unit for unit in units if max(map(order.likelihood, unit)) >= REACHED]
        if units and self._passes(units, [test]):
            self._search(units, [test], order)
        else:
            self._repair(product, [test], order, _GUESSES)

    def _repair(self, hunks: Sequence[Hunk], tests: Sequence[str], order: Order, tries: int) -> bool:
        """Try putting back single old lines or words, which works even where whole hunks cannot be parted."""
        for unit in order.repairs(hunks)[:tries]:
            if self._passes([unit], tests):
                file, start = unit[0].file, unit[0].start
                whole = tuple(h for h in hunks if h.file is file and h.start <= start <= h.start + len(h.new))
                # Half of an old line is new code, and may just offset the fault. Then the test passes with this hunk
                # left as it is and all the others undone.
                if (others := tuple(h for h in hunks if h not in whole)) and self._passes([others], tests):
                    continue
                self._accept(whole, unit, tests[0], order)
                return True
        return False

    def _passes(self, units: Sequence[Unit], tests: Sequence[str]) -> bool:
        return len(self._experiments.passing(chain(*units), tests)) == len(tests)

    def _search(self, units: list[Unit], pending: Sequence[str], order: Order) -> None:
        """Where many hunks only work together, learning which is slow and tells little. Single lines tell more."""
        target, best = pending[0], tuple(chain(*units))
        cured = [target]
        limit = self._experiments.count + _GUESSES + _HALVING + _HALVING_PER_BIT * len(units).bit_length()

        def enough(part: Sequence[Unit]) -> bool:
            nonlocal best
            passes = self._experiments.count < limit and self._passes(part, [target])
            if passes and sum(map(len, part)) <= len(best):
                best = tuple(chain(*part))
            return passes

        try:
            if not any(enough([unit]) for unit in units[:2]):
                if self._repair(best, [target], order, _GUESSES):
                    return
                # If time ends now, the answer should at least not hold files that have nothing to do with the test.
                likely = [unit for unit in units if max(map(order.likelihood, unit)) > 0.5]
                units = likely if 2 < len(likely) < len(units) and enough(likely) else units
            hunks = lines = tuple(chain(*fewest(units, enough)))
            if 1 < len(hunks) <= _BLOCKS:  # a name that two hunks took away may not tie them after all
                hunks = lines = tuple(chain(*fewest(order.sorted([(hunk,) for hunk in hunks]), enough)))
            if tangled := self._experiments.count >= limit:
                hunks = lines = best
                self._has_patience = False
            if _divisible(hunks):
                passing, best = self._experiments.passing(hunks, pending), hunks
                self._explained.update(passing)
                cured = list(dict.fromkeys((target, *passing)))
                probes = cured[:_PROBES]
                if self._repair(hunks, probes, order, _REPAIRS_IF_TANGLED if tangled else _REPAIRS):
                    return
                lines = self._narrowed(hunks, probes, order)
        except OutOfTime:
            if len(best) < len(self._hunks) or len(best) == 1:
                self.found.append(Cure(best, best, tuple(cured)))
            raise
        self._accept(hunks, lines, target, order)

    def _narrowed(self, hunks: Unit, tests: Sequence[str], order: Order) -> Unit:
        """The fewest lines of the hunks that will do, as far as a few experiments tell."""
        pieces = [piece for hunk in hunks for piece in hunk.split()]
        limit = self._experiments.count + _NARROWING + 2 * (len(pieces) // 4).bit_length() + 2

        def enough(part: Sequence[Unit]) -> bool:
            return self._experiments.count < limit and self._passes(part, tests)

        options = [unit for unit in order.sorted([*blocks(pieces)]) if len(unit) < len(pieces)]
        options = [unit for unit in options if max(map(order.likelihood, unit)) > 0.1]
        options.sort(key=lambda unit: len(unit) > 1)
        if len(pieces) <= 8 * _BLOCKS and (unit := next((u for u in options[:_BLOCKS] if enough([u])), None)):
            pieces = list(unit)
        singles = order.sorted([(piece,) for piece in pieces])
        return tuple(chain(*fewest(singles, enough)))

    def _accept(self, hunks: Unit, lines: Unit, target: str, order: Order) -> None:
        """See the test pass once more, and learn which other tests pass with it."""
        self.found.append(Cure(hunks, lines, (target,)))
        others = [test for test in self._failing if not any(test in cure.tests for cure in self.found)]
        passing = self._experiments.passing(lines, [target, *others], again=True)
        doubts = _CONFIRMATIONS if max(map(order.likelihood, lines)) < REACHED else 0
        steady = target in passing or bool(self._experiments.passing(lines, [target], again=True) and not doubts)
        for _ in range(doubts):
            steady = steady and self._experiments.still_fails(target)
        self.found.pop()
        self._explained.update(passing)
        if steady:
            self.found.append(Cure(hunks, lines, tuple(dict.fromkeys((target, *passing)))))
        else:
            self.flaky.append(target)


def _signature(test: TestResult) -> object:
    """Tests that raise the same error on the same line share a cause. Tests of one assertion may not."""
    return (test.frames[-1], test.message.partition("\n")[0]) if test.kind == "error" and test.frames else test.id


def _divisible(hunks: Unit) -> bool:
    return len(hunks) > 1 or max(len(hunks[0].old), len(hunks[0].new)) > 1


def _adds_a_check(cure: Cure, test: TestResult, uses_edits: bool) -> bool:
    """Whether the cure just takes new lines out of the test's file: the ones that fail, or any if other edits ran."""
    if test.id not in cure.tests or any(hunk.old or hunk.file.path != test.path for hunk in cure.lines):
        return False
    lines = [frame.line for frame in test.frames if frame.path == test.path]
    return uses_edits or any(hunk.span[0] <= line <= hunk.span[1] for hunk in cure.hunks for line in lines)
