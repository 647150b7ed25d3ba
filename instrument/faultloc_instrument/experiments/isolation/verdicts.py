"""How the failing tests fared at earlier commits."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import cache

from ...project.changes import changes_since, read_objects
from ...project.inert import COMPILED
from ...request import Request
from ...runs.run import AtBase, Base, Run
from ...runs.wording import listing
from .experiments import Experiments


class Verdicts:
    """Asks git whether each of `tests` existed at a base, and runs those that did. `notes` say what was in the way."""

    def __init__(self, request: Request, run: Run, experiments: Experiments, tests: list[str]) -> None:
        self._request, self._run, self._experiments, self._tests = request, run, experiments, tests
        self._by_id = {test.id: test for test in run.tests if test.outcome == "failed"}
        self._known: dict[str, dict[str, AtBase]] = {}
        self._unchanged: set[tuple[str, str]] = set()
        self.changes = cache(lambda commit: changes_since(request.root, commit))
        self.notes: list[str] = []

    def known(self, base: Base) -> dict[str, AtBase]:
        """What has been found out about this base so far."""
        return self._known.get(base.commit, {})

    def made_no_difference(self, base: Base) -> bool:
        """Whether every test failed at the base in the very words in which it fails now."""
        return all((base.commit, test) in self._unchanged for test in self._tests)

    def at(self, base: Base, tests: list[str]) -> dict[str, AtBase]:
        """All that is known at this base, after asking about these tests."""
        verdicts = self._known.setdefault(base.commit, {})
        asked = [test for test in tests if test not in verdicts]
        written = self.written_at([base], asked)[0]
        verdicts |= {test: "unknown" if test in written else "new" for test in asked}
        if not written or not self._request.isolate:
            return verdicts
        changes = self.changes(base.commit)
        written = self._experiments.trusted(self._tests, changes.hunks)
        written = [test for test in written if test in asked and verdicts[test] == "unknown"]
        results = self._experiments.results(changes.hunks, written) if written else {}
        stale = list(changes.fixed)
        if self._run.setup.get("language") != "c":
            stale += [file.path for file in changes.files if file.path.endswith(COMPILED)]
        for test in written if self._experiments.built else ():
            result, now = results.get(test), self._by_id[test]
            if result is None or result.outcome != "failed":
                verdicts[test] = "passed" if result and result.outcome == "passed" else "new"
            elif stale:
                self.notes.append(f"the changes to {listing(stale, 3)} cannot be undone in a copy")
            elif result.kind != "import" and self._experiments.needs_others(changes.hunks, test):
                self.notes.append(f"{test} passes at {base.commit} only after the tests before it")
            elif result.kind != "import" or now.kind == "import":
                verdicts[test] = "failed"
                if result.message.partition("\n")[0] == now.message.partition("\n")[0]:
                    self._unchanged.add((base.commit, test))
            else:
                self.notes.append(f"the tests cannot be imported at {base.commit}")
        if not self._experiments.built:
            self.notes.append(f"the project does not build at {base.commit}")
        return verdicts

    def written_at(self, bases: Sequence[Base], tests: Sequence[str]) -> list[list[str]]:
        """For each base, the tests that may exist there. A test does not if its file or its name is missing."""
        paths = {test: path for test in tests if (path := self._by_id[test].path) in self._run.index}
        names = [f"{base.commit}:./{path}" for base in bases for path in dict.fromkeys(paths.values())]
        texts = dict(zip(names, read_objects(self._request.root, names), strict=True))

        def exists(base: Base, test: str) -> bool:
            if test not in paths:
                return True
            if (text := texts[f"{base.commit}:./{paths[test]}"]) is None:  # or else git ignores the file
                return all(file.path != paths[test] for file in self.changes(bases[-1].commit).files)
            name = re.split(r"::|[./]", test.partition("[")[0])[-1]
            written = re.compile(rf"\b{re.escape(name)}\b")
            today = self._run.sources[self._run.index[paths[test]]].text
            return "::" not in test or not written.search(today) or bool(written.search(text.decode("latin-1")))

        return [[test for test in tests if exists(base, test)] for base in bases]
