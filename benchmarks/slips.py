"""Planting one slip in a real commit. `changes.py` ranks the results.

A slip is a small mistake in a line that the commit wrote, the deletion of an older statement from a file that it
changed, or one wrong word or number in a data file.
"""

from __future__ import annotations

import json
import re
import subprocess
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from random import Random

from faultloc_corpora.mutations import Mutator
from faultloc_instrument.collect import run_tests
from faultloc_instrument.errors import FaultlocError
from faultloc_instrument.project.changes import changes_since, is_prose
from faultloc_instrument.project.inert import C_SUFFIXES, tokens
from faultloc_instrument.project.layout import is_test_path
from faultloc_instrument.request import Request
from faultloc_instrument.runs.run import Run
from faultloc_instrument.runs.runfile import save_run
from faultloc_instrument.trees import parse

CODE = (".py", *C_SUFFIXES)
DATA = (".json", ".txt", ".html", ".yaml", ".yml", ".csv", ".xml", ".ini", ".env", ".toml", ".md")
KINDS = {"line": 7, "deletion": 2, "data": 1}
BRANCH_COMMITS = 3
_ATTEMPTS = 4
_MOST_TESTS = 150


@dataclass(frozen=True)
class Slip:
    """`text` is the file with the slip, and a suspect is right if it holds one of `lines`."""

    project: str
    commit: str
    kind: str
    path: str
    text: str
    lines: tuple[int, ...]
    skipped: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return f"{self.project}-{self.commit[:10]}"

    @classmethod
    def load(cls, path: Path) -> Slip:
        return cls(**json.loads(path.read_text()))

    def save(self, run: Run, folder: Path) -> None:
        save_run(run, folder / f"{self.name}.run")
        (folder / f"{self.name}.slip").write_text(json.dumps(asdict(self)))


def git(root: Path, *words: str) -> str:
    identity = ("-c", "user.name=benchmark", "-c", "user.email=benchmark@example.org")
    done = subprocess.run(["git", *identity, *words], cwd=root, check=True, capture_output=True)
    return done.stdout.decode(errors="replace")


def working_clone(repository: Path, folder: Path) -> Path:
    """A clone with no branch and no remote, so that `arrange` alone decides what a base can be."""
    root = (folder / "clones" / repository.name).resolve()
    if not root.exists():
        git(repository, "clone", "-q", "--shared", "--no-tags", "--no-checkout", ".", str(root))
        git(root, "update-ref", "--no-deref", "HEAD", "HEAD")
        git(root, "remote", "remove", "origin")
        for branch in git(root, "for-each-ref", "--format=%(refname)", "refs/heads").split():
            git(root, "update-ref", "-d", branch)
    return root


def check_out(root: Path, commit: str) -> None:
    git(root, "checkout", "-qf", "--detach", commit)
    git(root, "clean", "-qfdx")


def arrange(root: Path, slip: Slip, as_branch: bool) -> None:
    """The commit with its slip: as uncommitted work on main, or as the last of a few commits on a branch."""
    check_out(root, slip.commit)
    (root / slip.path).write_text(slip.text)
    if as_branch:
        git(root, "branch", "-f", "main", f"{slip.commit}~{BRANCH_COMMITS}")
        git(root, "checkout", "-qB", "work")
        git(root, "commit", "-qa", "--amend", "--no-edit", "--allow-empty")
    else:
        git(root, "checkout", "-qB", "main")
        git(root, "reset", "-q", "HEAD~")


def plant(
    repository: Path, folder: Path, python: Path | None, count: int, kind: str | None, new_tests: bool
) -> Iterator[Slip]:
    """Save up to `count` slips with their runs: one in each of the newest commits with several hunks of code.

    With `new_tests`, slips are drawn in the same way, but one is kept only if it fails none but the commit's own tests.
    """
    request = Request(working_clone(repository, folder), python=python, timeout=20, jobs=1)
    made, refused = len(list(folder.glob(f"{repository.name}-*.slip"))), 0
    for commit in _commits(repository):
        mark = folder / f"{repository.name}-{commit[:10]}.tried"
        if made >= count or refused >= 4:  # the commits have grown too old for this environment
            return
        added = _added_tests(repository, commit) if new_tests else set()
        if mark.exists() or (new_tests and not added):
            continue
        check_out(request.root, commit)
        try:
            clean = run_tests(replace(request, recheck=False))
        except FaultlocError:
            clean = None
        broken = [clean.tests[test] for test in clean.having("failed")] if clean else []
        usable = clean and len(broken) <= len(clean.tests) // 20 and all(test.kind != "timeout" for test in broken)
        refused = 0 if usable else refused + 1
        if clean and usable and (found := _caught_slip(request, clean, repository.name, commit, kind, added)):
            slip, run = found
            slip.save(run, folder)
            made += 1
            yield slip
        mark.touch()


def adopt(slip: Slip, repository: Path, folder: Path, python: Path | None) -> bool:
    """Save a slip that was written by other means with its run, if a test catches it."""
    root = working_clone(repository, folder)
    check_out(root, slip.commit)
    (root / slip.path).write_text(slip.text)
    try:
        run = run_tests(Request(root, python=None if slip.path.endswith(C_SUFFIXES) else python, timeout=20, jobs=1))
    except FaultlocError:
        return False
    run = run.keeping([n for n, test in enumerate(run.tests) if test.id not in slip.skipped])
    if caught := bool(run.having("failed")):
        slip.save(run, folder)
    return caught


def _commits(repository: Path) -> Iterator[str]:
    log = git(repository, "log", "--no-merges", "-600", "--format=%x00%H", "--numstat")
    for entry in log.split("\0")[1:-BRANCH_COMMITS]:  # the oldest may have too few before them for a branch
        commit, *rows = filter(None, entry.split("\n"))
        code = [row.split("\t") for row in rows if row.endswith(CODE) and not is_test_path(row.split("\t")[2])]
        code = [row for row in code if row[0].isdigit() and not re.match(r"setup\.py|docs?/|examples?/", row[2])]
        if sum(int(added) for added, _, _ in code) >= 3:
            patch = git(repository, "show", "--format=", "-U0", commit, "--", *(path for _, _, path in code))
            if patch.count("\n@@ ") >= 2:
                yield commit


def _added_tests(repository: Path, commit: str) -> set[str]:
    """The names of the Python test functions that a commit adds."""
    patch = git(repository, "show", "--format=", "-U0", commit, "--", "*.py")
    added, removed = (set(re.findall(rf"^[{sign}]\s*(?:async )?def (test\w*)", patch, re.M)) for sign in "+-")
    return added - removed


def _caught_slip(
    request: Request, clean: Run, project: str, commit: str, wanted: str | None, only: set[str]
) -> tuple[Slip, Run] | None:
    """The first slip that makes a test fail, and none but those named in `only`, if any are.

    Tests that fail without it are left out of its run.
    """

    def is_caught(run: Run) -> bool:
        failed = [test.id for test in run.tests if test.outcome == "failed" and not test.flaky]
        return bool(failed) and (not only or {test.partition("[")[0].split("::")[-1] for test in failed} <= only)

    rng = Random(commit)
    passing = clean.having("passed")
    skipped = tuple(clean.tests[test].id for test in clean.having("failed"))
    first = wanted or rng.choices(list(KINDS), list(KINDS.values()))[0]
    for kind in dict.fromkeys((first, "line")):
        options = _data_slips(request.root, rng) if kind == "data" else _code_slips(request.root, clean, kind, rng)
        for _, (path, text, lines, ids) in zip(range(_ATTEMPTS), options, strict=False):
            users = [clean.tests[test].id for test in passing if not ids.isdisjoint(clean.covered[test].tolist())]
            original = (request.root / path).read_bytes()
            (request.root / path).write_text(text)
            try:
                few = replace(request, only=tuple(users[:_MOST_TESTS]), trace=False, recheck=False, timeout=5)
                trial = run_tests(few) if users and clean.setup["language"] != "c" else None
                if trial and (not is_caught(trial) or any(test.kind == "timeout" for test in trial.tests)):
                    continue
                run = run_tests(request)
                run = run.keeping([n for n, test in enumerate(run.tests) if test.id not in skipped])
                if is_caught(run):
                    return Slip(project, commit, kind, path, text, lines, skipped), run
            except FaultlocError:
                continue
            finally:
                (request.root / path).write_bytes(original)
    return None


Option = tuple[str, str, tuple[int, ...], set[int]]
"""A path, its new text, the faulty lines, and the line ids in the clean run of the statement that changes."""


def _code_slips(root: Path, clean: Run, kind: str, rng: Random) -> Iterator[Option]:
    ran = {int(line) for test in clean.having("passed") for line in clean.covered[test]} | set(clean.startup.tolist())
    places = []
    for file in changes_since(root, "HEAD~").files:
        if file.path not in clean.index or (source := clean.sources[clean.index[file.path]]).is_test:
            continue
        tree, offset = parse(source), int(clean.offsets[clean.index[file.path]]) - 1
        written = {hunk.start + n + 1 for hunk in file.hunks for n in range(len(hunk.new))}
        before = {line.decode(errors="replace").strip() for hunk in file.hunks for line in hunk.old}
        for position, statement in enumerate(tree.statements[1:], 1):
            own = range(statement.line, statement.end_line + 1)
            is_new = not written.isdisjoint(range(statement.line, statement.last_line + 1))
            ids = {offset + line for line in own}
            if not ran.isdisjoint(ids) and (not is_new if kind == "deletion" else not written.isdisjoint(own)):
                places.append((tree, position, written, before, ids))
    for tree, position, written, before, ids in rng.sample(places, len(places)):
        kinds = Mutator(tree).mutants(position)
        deletions = kinds.pop("omission", [])
        fitting = [
            fit
            for mutants in kinds.values()
            if (fit := [m for m in mutants if m.first in written and m.rows[0].strip() not in before])
        ]
        if options := deletions if kind == "deletion" else fitting and rng.choice(fitting):
            mutant, path = rng.choice(options), tree.source.path
            text = mutant.applied(tree.source.lines).text
            code = [number for number, line in enumerate(text.split("\n"), 1) if tokens(path, line)]
            beside = (*[n for n in code if n < mutant.first][-1:], *[n for n in code if n >= mutant.first][:1])
            yield path, text, (mutant.first,) if mutant.rows else beside, ids


def _data_slips(root: Path, rng: Random) -> Iterator[Option]:
    paths = [path for path in git(root, "ls-files").split("\n") if path.endswith(DATA) and "/" in path]
    paths = [path for path in paths if is_test_path(path) or not (is_prose(path) or "requirements" in path)]
    for path in rng.choices(paths, k=_ATTEMPTS) if paths else ():
        text = (root / path).read_bytes().decode(errors="replace")
        if "\r" not in text and "\ufffd" not in text and (words := list(re.finditer(r"\b(\d+|[a-z]{3,})\b", text))):
            word = rng.choice(words)
            wrong = str(int(word[0]) + 1) if word[0].isdigit() else word[0][:-1]
            line = text.count("\n", 0, word.start()) + 1
            yield path, text[: word.start()] + wrong + text[word.end() :], (line,), set()
