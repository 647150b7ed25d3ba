"""How near each test file, or test program, is to what the user has just changed."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path, PurePath, PurePosixPath

import numpy as np

from ..errors import InputError
from ..project.base import find_bases, named_base
from ..project.changes import changes_since, is_prose
from ..project.copy import Blob
from ..project.hunks import FileChange
from ..project.layout import is_test_path
from ..project.workspace import files_under, text_of
from ..runs.run import Run
from ..trees.tree import GRAMMARS
from .known import unit_of

_IS_CHANGED, _RAN_IT, _NAMED_AFTER_IT, _MENTIONS_FUNCTION, _MENTIONS_FILE = 4, 4, 2, 2, 1
_DEFINITION = re.compile(rb"\s*(?:async +)?(?:def|class) +(\w+)|(?:\w[\w *]*[ *])?(\w+) *\([^;]*$")
_WORD = re.compile(r"\w+")
_IMPORT = re.compile(r"(?m)^[ \t]*(?:from|import|#[ \t]*include)\b.*")
_SUFFIXES = {suffix for grammar in GRAMMARS for suffix in grammar.suffixes}
_NEWEST_FILES, _MOST_CHANGES = 3, 200


def nearness(root: Path, since: str | None, last_run: Run | None, texts: Mapping[str, str]) -> Counter[str]:
    """A score for each test file or program, given with its text; 0 if nothing links it to a change.

    It counts that the file itself was changed, that its tests ran the changed lines last time, that it is named after
    a changed file or after one that uses it, and that it mentions a changed function or file. What few others mention
    counts most.
    """
    scores: Counter[str] = Counter()
    words = {unit: set(_WORD.findall(text)) for unit, text in texts.items()}
    names = {unit: _squeezed(PurePosixPath(unit).stem) for unit in texts}
    sources = [path for path in files_under(root) if path.suffix in _SUFFIXES]
    edited = list(_edited_since(root, last_run)) if last_run else []
    changes = [*((2, change) for change in edited), *_changes(root, since)]
    changes = changes or [(1, FileChange(path, path, None, None)) for path in _saved_last(root, sources)]
    for weight, change in changes[:_MOST_CHANGES]:
        stem = _stem(PurePosixPath(change.path))
        scores[change.path] += weight * _IS_CHANGED * (change.path in texts)
        scores.update({unit: weight * _NAMED_AFTER_IT for unit in texts if _is_named(names[unit], stem)})
        for word, worth in [(stem, _MENTIONS_FILE), *((name, _MENTIONS_FUNCTION) for name in _functions(change))]:
            users = [unit for unit in texts if word in words[unit]]
            scores.update(dict.fromkeys(users, weight * worth * (1 + (4 * len(users) <= len(texts)))))
    users = list(_users(root, sources, {_stem(PurePosixPath(change.path)) for _, change in changes}))
    scores.update({unit for unit in texts if any(_is_named(names[unit], user) for user in users)})
    if last_run:
        scores.update(dict.fromkeys(_ran(last_run, edited), 2 * _RAN_IT))
    return +scores


def _stem(path: PurePath) -> str:
    return path.parent.name if path.stem == "__init__" else path.stem


def _squeezed(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def _is_named(name: str, stem: str) -> bool:
    """Whether a name such as `testfilesinkrotation` is about the file `_file_sink`. Short stems must fit whole."""
    stem = _squeezed(stem)
    return stem in name if len(stem) > 3 else bool(stem) and stem == name.removeprefix("test").removesuffix("test")


def _users(root: Path, sources: Sequence[Path], stems: set[str]) -> Iterator[str]:
    """The stems of the product's files that import or include a file with one of these stems."""
    for path in sources if stems else ():
        if not is_test_path(path.relative_to(root).as_posix()) and path.stem != "__init__":
            lines = "\n".join(_IMPORT.findall(text_of(path)))
            if not stems.isdisjoint(_WORD.findall(lines)):
                yield path.stem


def _changes(root: Path, since: str | None) -> list[tuple[int, FileChange]]:
    """Uncommitted changes count double. With none, and none on this branch, the last commit stands in."""
    with suppress(InputError):
        if bases := find_bases(root):
            pending = changes_since(root, bases.head.commit).files
            older = [named_base(root, since)] if since else list(bases.forks[:1])
            older = older or [base for base, _ in bases.recent[: not pending]]
            earlier = [change for base in older for change in changes_since(root, base.commit).files]
            weighted = [*((2, change) for change in pending), *((1, change) for change in earlier)]
            return [(weight, change) for weight, change in weighted if not is_prose(change.path)]
    return []


def _saved_last(root: Path, sources: Sequence[Path]) -> list[str]:
    """Without git, the sources that were saved a while after most of the others."""
    times = sorted((path.stat().st_mtime, path) for path in sources if path.exists())
    later = [path for time, path in times[-_NEWEST_FILES:] if time > times[len(times) // 2][0] + 1]
    return [path.relative_to(root).as_posix() for path in later]


def _edited_since(root: Path, run: Run) -> Iterator[FileChange]:
    for source in run.sources:
        if (text := text_of(root / source.path)) and text != source.text:
            before, after = (Blob(side.encode(errors="replace"), 0o100644) for side in (source.text, text))
            yield FileChange(source.path, source.path, before, after)


def _functions(change: FileChange) -> set[str]:
    """The names of the functions or classes in which the changed lines stand."""
    names = set()
    for hunk in change.hunks if change.before else ():
        above = reversed(change.lines[: hunk.span[0]])
        if found := next(filter(None, map(_DEFINITION.match, above)), None):
            names.add(found[found.lastindex or 0].decode())
    return names


def _ran(run: Run, edited: list[FileChange]) -> set[str]:
    """The test files whose tests ran a line that has changed since, or a line beside one."""
    changed = np.zeros(run.offsets[-1], bool)
    for change in edited:
        start, stop = run.offsets[run.index[change.path] :][:2]
        for hunk in change.hunks:
            changed[start:stop][max(hunk.old_start - 1, 0) : hunk.old_start + len(hunk.old) + 1] = True
    return {unit_of(test.id) for test, ids in zip(run.tests, run.covered, strict=True) if changed[ids].any()}
