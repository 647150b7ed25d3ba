"""`Run`: what one pass over a test suite showed. It is the same for every language, and needs no other file."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np

if TYPE_CHECKING:  # the command line loads NumPy on first use, which comes after the tests have started
    from numpy.typing import NDArray

Ids: TypeAlias = "NDArray[np.int32]"
Outcome = Literal["passed", "failed", "skipped"]
FailureKind = Literal["", "assertion", "error", "import", "timeout", "crash"]
AtBase = Literal["unknown", "passed", "failed", "new"]
Extent = Literal["whole", "sampled", "interrupted", "provisional"]


@dataclass(frozen=True, slots=True)
class Frame:
    """One entry of a stack. `path` is relative, with `/`, inside the project, and absolute or `<named>` outside."""

    path: str
    line: int
    function: str = ""


@dataclass(frozen=True, slots=True)
class Stack:
    """A further stack that belongs to a failure, outermost frame first.

    `label` says what it shows: "freed here" or "allocated here" from a sanitizer; "caused by" or "while handling" for
    a chained exception; "swallowed" for one that the project's code caught. `message` is that exception's.
    """

    label: str
    frames: tuple[Frame, ...]
    message: str = ""


@dataclass(frozen=True, slots=True)
class TestResult:
    """One test, counted once however many subtests it has.

    `kind`, `message` and `frames` (outermost first) describe a failure. `path` and `line` say where the test is
    written, if that is known. A `flaky` test failed, and then passed when it was run again. `at_base` is how a failing
    test fared before the user's changes. `doubt` is the chance that the outcome is wrong, where it had to be read from
    a program's output. `command` is a shell command that runs this test alone, from the project's folder.
    `obstacle` gives the cause and the remedy if the test failed for want of something in the set-up, such as a package.
    """

    __test__ = False

    id: str
    outcome: Outcome
    kind: FailureKind = ""
    message: str = ""
    frames: tuple[Frame, ...] = ()
    path: str = ""
    line: int = 0
    seconds: float = 0.0
    flaky: bool = False
    stacks: tuple[Stack, ...] = ()
    at_base: AtBase = "unknown"
    doubt: float = 0.0
    command: str = ""
    obstacle: str = ""


@dataclass(frozen=True)
class Source:
    """A file of the project as it was when the tests ran: decoded, with `\\n` line ends.

    Test code is kept because it helps to explain failures, but is not ranked. `executable` lists the lines that
    could have run, where the coverage tool tells.
    """

    path: str
    text: str
    is_test: bool = False
    executable: tuple[int, ...] = ()

    @cached_property
    def lines(self) -> list[str]:
        """Line `n` is `lines[n - 1]`. Unlike `str.splitlines`, a form feed ends no line."""
        return self.text.split("\n")


@dataclass(frozen=True, slots=True)
class Commit:
    """A commit's short id, its subject, and its age in days when the run was gathered."""

    id: str
    subject: str
    days: int


@dataclass(frozen=True)
class History:
    """What version control knows of each line id of a run, looking back `depth` commits.

    `age`: 0 for an uncommitted line, `k` if the `k`-th newest commit last changed it, `depth + 1` if it is older.
    `changes` and `fixes`: how many of those commits, and how many that read as bug fixes, touched its place.
    `commits[k - 1]` is the `k`-th newest, where the run has kept that.
    """

    depth: int
    age: Ids
    changes: Ids
    fixes: Ids
    commits: tuple[Commit, ...] = ()


@dataclass(frozen=True, slots=True)
class Trial:
    """What happened when one small change was made to the statement that begins at `path` and `line`.

    `change` says it in words, and `code` is the statement as changed. Of the `failing` tests tried, `fixed` passed
    and `altered` failed in another way. Of the `passing` tests tried, `broken` failed. `complete` is true if every
    test that runs the statement was tried.
    """

    path: str
    line: int
    change: str
    code: str
    failing: int
    fixed: int = 0
    altered: int = 0
    passing: int = 0
    broken: int = 0
    complete: bool = False

    @property
    def repairs(self) -> bool:
        """Whether every test that was tried passed."""
        return 0 < self.failing == self.fixed and not self.broken


AS_BEFORE, AS_ELSEWHERE = ", as before", ", as in your other edits"
"""How the words of a trial's `change` end if they come from the user's own edits."""


def is_exchange(change: str) -> bool:
    """Whether the words of a trial's `change` tell of one thing put for another, and not of code switched off.

    >>> is_exchange("use `<` for `<=`"), is_exchange("make the condition false")
    (True, False)
    """
    return change.startswith(("use ", "swap ", "negate ", "pass on ", "indent ", "unindent ", "put back ", "test for "))


def is_recalled(change: str) -> bool:
    """Whether they tell of code that was taken from the user's own edits."""
    return change.endswith((AS_BEFORE, AS_ELSEWHERE)) or change.startswith("put back ")


def switches_off(change: str) -> bool:
    """Whether they tell of a whole statement or condition that was put out of action."""
    return change.startswith(("delete the statement", "make the condition ", "assign None"))


@dataclass(frozen=True, slots=True)
class BlindSpot:
    """Something that failing tests depend on, and whose lines could not be recorded. The fault may be in there.

    `kind` is a stable name such as "numba", "extension", "template", "subprocess" or "outside". `what` names it for
    the user, and `remedy` says how to make it visible, if there is a way. `tests` holds the ids of the tests that used
    it, or nothing if that may be any of them. `in_traceback` says that a failure arose inside it.
    """

    kind: str
    what: str
    remedy: str = ""
    tests: tuple[str, ...] = ()
    in_traceback: bool = False


@dataclass(frozen=True, slots=True)
class Value:
    """What the variable `name` held when a failing `test` reached `path` and `line`, as short text such as `None`.

    `contrast` says how passing tests differ, if they do: "never in 37 passing tests".
    """

    path: str
    line: int
    test: str
    name: str
    shown: str
    contrast: str = ""


@dataclass(frozen=True, slots=True)
class Base:
    """The commit that the user's changes are measured from, and why that one: "merge base with origin/main"."""

    commit: str
    chosen_by: str


@dataclass(frozen=True, slots=True)
class Edit:
    """A change since the base, at these lines of today's file. A deletion stands at a line beside the gap.

    `diff` has the old lines behind `-` and the new ones behind `+`. `commit` and `subject` are empty if it is not
    committed. `tests` holds the ids of the failing tests that pass once it is undone, together with the other edits
    that list the same tests; it is empty for an edit that was not shown to matter.
    """

    path: str
    line: int
    end_line: int
    diff: str
    commit: str = ""
    subject: str = ""
    tests: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class CompilerWarning:
    """What a C compiler says of a line. `flag` names the kind of warning, such as "int-conversion", or is empty."""

    path: str
    line: int
    text: str
    flag: str = ""


@dataclass(frozen=True)
class Run:
    """Sources, test results, and the lines that each test executed.

    Every physical line has an id: the lines of all `sources`, in order, counted from 0. `covered[t]` holds the
    sorted ids that test `t` executed, and `startup` those executed outside any test, as by imports. `setup` records
    how the run was gathered, under keys such as "language". `edits` are the changes since `base`, and
    `edited_texts` holds the text of the edited files that are not among the `sources`, such as data. Unless `extent` is
    "whole", only a part of the suite was run, and `unrun` counts the tests that are known to have been left out.
    `trials` are all that `--deep` tried, and `repairs` the changes to edited lines that isolation saw succeed.
    `compiler_warnings` are about the edited files.
    """

    sources: tuple[Source, ...]
    tests: tuple[TestResult, ...]
    covered: tuple[Ids, ...]
    startup: Ids
    warnings: tuple[str, ...] = ()
    history: History | None = None
    trials: tuple[Trial, ...] = ()
    setup: Mapping[str, str] = field(default_factory=dict)
    blind_spots: tuple[BlindSpot, ...] = ()
    values: tuple[Value, ...] = ()
    base: Base | None = None
    edits: tuple[Edit, ...] = ()
    edited_texts: Mapping[str, str] = field(default_factory=dict)
    extent: Extent = "whole"
    unrun: int = 0
    repairs: tuple[Trial, ...] = ()
    compiler_warnings: tuple[CompilerWarning, ...] = ()

    @cached_property
    def offsets(self) -> NDArray[np.int64]:
        """The id of each source's first line, and last the number of lines."""
        return _offsets(self.sources)

    @cached_property
    def index(self) -> dict[str, int]:
        """The position in `sources` of each path."""
        return {source.path: position for position, source in enumerate(self.sources)}

    def having(self, outcome: Outcome) -> list[int]:
        """The positions in `tests` of those with this outcome."""
        return [position for position, test in enumerate(self.tests) if test.outcome == outcome]

    def by_path(self, ids: Ids) -> dict[str, Ids]:
        """Turn sorted line ids into line numbers, from 1, for each path that has any."""
        cuts = np.searchsorted(ids, self.offsets)
        return {
            self.sources[file].path: (ids[cuts[file] : cuts[file + 1]] - self.offsets[file] + 1).astype(np.int32)
            for file in np.flatnonzero(np.diff(cuts))
        }

    def keeping(self, positions: Sequence[int]) -> Run:
        """The same run with only these tests."""
        return replace(
            self,
            tests=tuple(self.tests[position] for position in positions),
            covered=tuple(self.covered[position] for position in positions),
        )


Lines = Mapping[str, Iterable[int]]


def build_run(
    sources: Iterable[Source],
    tests: Iterable[tuple[TestResult, Lines]],
    startup: Lines | None = None,
    warnings: Iterable[str] = (),
) -> Run:
    """Make a run from line numbers by path. Paths that are no source, and lines past a file's end, are left out."""
    ordered = tuple(sorted(sources, key=lambda source: source.path))
    offsets = _offsets(ordered).tolist()
    extent = {source.path: (offsets[file], offsets[file + 1]) for file, source in enumerate(ordered)}

    def to_ids(lines: Lines) -> Ids:
        parts = [np.empty(0, np.int32)]
        for path, numbers in lines.items():
            if path in extent:
                start, stop = extent[path]
                ids = (numbers if isinstance(numbers, np.ndarray) else np.fromiter(numbers, np.int64)) + (start - 1)
                parts.append(ids[(ids >= start) & (ids < stop)].astype(np.int32))
        return distinct(np.concatenate(parts))

    pairs = [(test, to_ids(lines)) for test, lines in tests]
    results, covered = tuple(test for test, _ in pairs), tuple(ids for _, ids in pairs)
    return Run(ordered, results, covered, to_ids(startup or {}), tuple(warnings))


def distinct(ids: Ids) -> Ids:
    """Sort ids and drop repeats; several times quicker than `np.unique` on ids that are nearly sorted."""
    ids = np.sort(ids, kind="stable")
    return ids[np.concatenate(([True], ids[1:] != ids[:-1]))] if len(ids) else ids


def _offsets(sources: Sequence[Source]) -> NDArray[np.int64]:
    return np.cumsum([0, *(source.text.count("\n") + 1 for source in sources)], dtype=np.int64)
