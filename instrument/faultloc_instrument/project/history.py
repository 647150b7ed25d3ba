"""When each line last changed, and how often, from one pass over the newest commits.

`git blame` would give the first of these alone, at the price of one process for each file.
"""

from __future__ import annotations

import codecs
import os
import re
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..runs.run import Commit as CommitNote
from ..runs.run import History, Ids, Run
from ..runs.wording import counted
from ..system.git import PATCH_FLAGS, GitError, git, is_partial_clone

DEPTH = 400
DAY = 24 * 60 * 60
TIMEOUT_SECONDS = 10.0
FIX_WORDS = re.compile(
    r"\b(fix|bug|regress|crash|correct|incorrect|wrong|broke|repair|resolve|close[sd]? #|error|handle|prevent|avoid)",
    re.IGNORECASE,
)
_MARKER = re.compile(
    rb"^(?:\0(.*)|diff --git .*|rename (from|to) (.*)|(---|\+\+\+) (.*)|@@ -(\S+) \+(\S+) @@.*)$", re.M
)

Hunk = tuple[int, int, int, int]
"""Old start, old length, new start, new length. A start is the first line, or for length 0 the line after the gap."""


@dataclass
class Change:
    """What one commit did to one file. A path is empty on the side where the file does not exist."""

    old: str = ""
    new: str = ""
    hunks: list[Hunk] = field(default_factory=list)


@dataclass
class Commit:
    """The changes to each file, and the line that git wrote above them: the subject, in the format asked for."""

    subject: str
    changes: list[Change] = field(default_factory=list)


@dataclass
class Log:
    """The uncommitted changes, then the commits from the newest back; and what kept git from telling more.

    `traced` keeps the rows of a `History` for each path and number of lines, since one run is asked about repeatedly.
    """

    commits: list[Commit]
    warnings: tuple[str, ...] = ()
    traced: dict[tuple[str, int], Ids] = field(default_factory=dict)


def read_log(root: Path, suffixes: Sequence[str]) -> Log:
    """Ask git about the files with these suffixes. A project that git knows nothing of has an empty log."""
    paths = ("--", *(f"*{suffix}" for suffix in suffixes))
    flags = ("--patch", "--text", *PATCH_FLAGS)  # without --text, a `-diff` in .gitattributes hides the changes
    log = ("log", "--first-parent", "-m", "--root", "--format=%x00%h %ct %s", *flags)
    try:
        if not git(root, "ls-files", *paths) or not git(root, "rev-list", "-1", "--ignore-missing", "HEAD", "--"):
            return Log([])
        patches = b"\0\n" + git(root, "diff-index", *flags, "HEAD", *paths, timeout=TIMEOUT_SECONDS)
        untracked = git(root, "ls-files", "-z", "--others", "--exclude-standard", *paths, timeout=TIMEOUT_SECONDS)
    except InputError as error:
        if not (root / ".git").exists():
            return Log([])
        return Log([], (f"The ranking lacks your edits and git's history. {error}",))
    warnings: tuple[str, ...] = ()
    try:
        patches += git(root, *log, f"-{DEPTH}", *paths, timeout=TIMEOUT_SECONDS)
    except GitError as error:  # a huge history, or a clone that lacks old files, still gives its newest commits
        earlier, _, last = error.output.rpartition(b"\n\0")
        told = earlier if error.timed_out or b"\n@@ " not in last else error.output  # the last may be cut short
        patches, count = patches + told, len(parse_patches(told))
        cause = "This is a partial clone, and faultloc fetches nothing." if is_partial_clone(root) else str(error)
        left = f"all but the newest {counted(count, 'commit')} of " if count else ""
        warnings = (f"The ranking lacks {left}git's history. {cause}",)
    commits = parse_patches(patches)
    commits[0].changes += [Change("", os.fsdecode(path)) for path in untracked.split(b"\0") if path]
    return Log(commits, warnings)


def with_history(run: Run, log: Log) -> Run:
    """The run with what the log tells of its lines."""
    return replace(run, history=_history_of(run, log), warnings=(*run.warnings, *log.warnings))


def parse_patches(text: bytes) -> list[Commit]:
    """Read git's patches without context, each commit's behind a line of a zero byte and its subject."""
    commits: list[Commit] = []
    change = Change()
    for match in _MARKER.finditer(text):
        subject, renamed, name, side, path, old, new = match.groups()
        if subject is not None:
            commits.append(Commit(subject.decode("utf-8", "replace")))
        elif old:
            change.hunks.append((*_span(old), *_span(new)))
        elif renamed:
            setattr(change, "old" if renamed == b"from" else "new", _unquoted(name))
        elif side:
            if not change.hunks:  # after the first hunk this is a changed line that happens to begin so
                setattr(change, "old" if side == b"---" else "new", "" if path == b"/dev/null" else _unquoted(path)[2:])
        else:
            commits[-1].changes.append(change := Change())
    return commits


def _span(text: bytes) -> tuple[int, int]:
    start, _, length = text.partition(b",")
    count = int(length or 1)
    return int(start) + (count == 0), count


def _unquoted(path: bytes) -> str:
    path = path.rstrip(b"\t")
    return os.fsdecode(codecs.escape_decode(path[1:-1])[0] if path.startswith(b'"') else path)


def _history_of(run: Run, log: Log) -> History | None:
    if not log.commits:
        return None
    files = list(zip(run.index, np.diff(run.offsets).tolist(), strict=True))
    notes = tuple(_note(commit.subject) for commit in log.commits[1:])
    log.traced |= _traced([file for file in files if file not in log.traced], log.commits, notes)
    age, changes, fixes = np.hstack([np.empty((3, 0), np.int32), *map(log.traced.__getitem__, files)])
    return History(len(notes), age, changes, fixes, notes)


def _traced(
    files: Sequence[tuple[str, int]], commits: Sequence[Commit], notes: Sequence[CommitNote]
) -> dict[tuple[str, int], Ids]:
    """Follow every line of these files back through `commits`. A changed line goes on as the one that it replaced."""
    rows = {(path, size): np.repeat(np.array([[len(commits)], [0], [0]], np.int32), size, 1) for path, size in files}
    # For each path as it was called at the time: its rows, today's positions in them, and their line numbers then.
    followed = {
        path: (rows[path, size], np.arange(size, dtype=np.int32), np.arange(1, size + 1, dtype=np.int32))
        for path, size in files
    }
    for number, commit in enumerate(commits):
        is_fix = bool(number and FIX_WORDS.search(notes[number - 1].subject))
        for change, (own, ids, lines) in [(c, followed.pop(c.new)) for c in commit.changes if c.new in followed]:
            age, changes, fixes = own
            if change.old:
                written, near, older = _step_back(lines, change.hunks)
                followed[change.old] = own, ids[older > 0], older[older > 0]
            else:
                written = near = np.ones(len(ids), bool)
            # Deleting code writes no line, yet while it is uncommitted its neighbours are part of the edit.
            fresh = ids[near if number == 0 else written]
            age[fresh] = np.minimum(age[fresh], number)
            if number:
                changes[ids[near]] += 1
                fixes[ids[near]] += is_fix
    return rows


def _note(header: str) -> CommitNote:
    commit, moment, subject = header.split(" ", 2)
    return CommitNote(commit, subject, max(int(time.time() - int(moment or 0)) // DAY, 0))


def _step_back(lines: Ids, hunks: Sequence[Hunk]) -> tuple[np.ndarray, np.ndarray, Ids]:
    """Which lines the hunks wrote, which they wrote or deleted beside, and each line's number before (0: none)."""
    old_start, old_length, new_start, new_length = np.array([(1, 0, 1, 0), *hunks], np.int32).T
    hunk = np.searchsorted(new_start, lines, side="right") - 1
    into = lines - new_start[hunk]
    written = into < new_length[hunk]
    replaced = np.where(old_length[hunk] > 0, old_start[hunk] + np.minimum(into, old_length[hunk] - 1), 0)
    older = np.where(written, replaced, old_start[hunk] + old_length[hunk] + into - new_length[hunk])
    gaps = new_start[1:][new_length[1:] == 0]
    near = written | np.isin(lines, np.concatenate((gaps - 1, gaps))) if len(gaps) else written
    return written, near, older.astype(np.int32)
