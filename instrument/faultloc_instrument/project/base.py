"""The commits that the user's changes might be measured from. Only what the clone already has is used."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ..errors import InputError
from ..runs.run import Base
from ..system.files import read_text
from ..system.git import git

RECENT = 20
_USUAL_NAMES = ("main", "master", "trunk", "develop", "development", "dev")
_SECONDS = 10.0


@dataclass(frozen=True)
class Bases:
    """`head` is the last commit. `forks` are where this branch left others, nearest first.

    `recent` are the commits before `head`, newest first, each with the paths that the commit after it changed.
    `missing` says why the base that a pull request names is not among them.
    """

    head: Base
    forks: tuple[Base, ...]
    recent: tuple[tuple[Base, frozenset[str]], ...]
    missing: str = ""


def named_base(root: Path, ref: str) -> Base:
    """The commit that `--since` names. Raises `InputError` if this clone has none such."""
    if not (commit := _commit(root, ref)):
        raise InputError(
            f"--since {ref}: git knows no such commit in {root}. Name a branch, tag or commit that this clone has, "
            "such as main or HEAD~3; faultloc fetches nothing.",
            "no-such-commit",
        )
    return Base(commit, f"--since {ref}")


def find_bases(root: Path) -> Bases | None:
    """The possible bases, or `None` for a project that git has no commit of."""
    if not _ask(root, "ls-tree", "--name-only", "HEAD", "./"):
        return None
    log = _ask(root, "log", "--first-parent", "-m", "--no-renames", "--name-only", "--relative", "--format=%x00%h",
               f"-{RECENT + 1}", "HEAD", "--")  # fmt: skip
    commits = [entry.strip("\n").split("\n") for entry in log.split("\0")[1:]] or [[_commit(root, "HEAD")]]
    recent = tuple(
        (Base(commits[back][0], f"HEAD~{back}"), frozenset(filter(None, commits[back - 1][1:])))
        for back in range(1, len(commits))
    )
    head = Base(commits[0][0], "HEAD, the last commit")
    target, missing = _pull_request(root)
    forks = (target,) if target else _forks(root)
    return Bases(head, tuple(fork for fork in forks if fork.commit != head.commit), recent, missing)


def _ask(root: Path, *arguments: str) -> str:
    """git's answer, or nothing if it has none."""
    with suppress(InputError):
        return os.fsdecode(git(root, *arguments, timeout=_SECONDS)).rstrip("\n")
    return ""


def _commit(root: Path, ref: str) -> str:
    return _ask(root, "rev-parse", "--short", "--verify", "--quiet", "--end-of-options", f"{ref}^{{commit}}")


def _forks(root: Path) -> tuple[Base, ...]:
    """The merge bases with the upstream branch and with the nearest default branch."""
    listed = _ask(root, "for-each-ref", "--format=%(HEAD)%00%(refname)%00%(symref)%00%(upstream)", "refs/heads",
                  *(f"refs/remotes/*/{name}" for name in ("HEAD", *_USUAL_NAMES)))  # fmt: skip
    rows = [row.split("\0") for row in listed.splitlines()]
    own, upstream = next(((name, upstream) for mark, name, _, upstream in rows if mark == "*"), ("", ""))
    declared = [target for _, _, target, _ in rows if target]
    usual = [name for word in _USUAL_NAMES for _, name, _, _ in reversed(rows) if _branch(name) == word]
    defaults = [*declared, *usual]
    if defaults and own and _branch(own) == _branch(defaults[0]):  # on the main line, the others are side branches
        defaults = [name for name in defaults if _branch(name) == _branch(own)]
    found = {name: fork for name in dict.fromkeys((*defaults, upstream)) if name not in ("", own)
             if (fork := _fork(root, name))}  # fmt: skip
    nearest = min((name for name in defaults if name in found), key=lambda name: found[name][0], default=None)
    chosen: dict[str, Base] = {}
    for name in sorted((name for name in (nearest, upstream) if name in found), key=lambda name: found[name][0]):
        chosen.setdefault(found[name][1], Base(found[name][1], f"merge base with {name.split('/', 2)[2]}"))
    return tuple(chosen.values())


def _branch(ref: str) -> str:
    """`main`, for `refs/heads/main` and for `refs/remotes/origin/main`."""
    return ref.split("/", 3 if ref.startswith("refs/remotes/") else 2)[-1]


def _fork(root: Path, ref: str) -> tuple[int, str] | None:
    """How many commits ago HEAD left this branch, and at which commit. Not if the branch holds HEAD itself."""
    if not (commit := _ask(root, "merge-base", "HEAD", ref)):
        return None
    distance = int(_ask(root, "rev-list", "--count", f"{commit}..HEAD", "--") or 0)
    return (distance, _commit(root, commit)) if distance else None


def _pull_request(root: Path) -> tuple[Base | None, str]:
    """The target of the pull request that a CI job tests; or why it cannot be had."""
    branch = os.environ.get("GITHUB_BASE_REF") or os.environ.get("CI_MERGE_REQUEST_TARGET_BRANCH_NAME")
    if not branch and not os.environ.get("CI_MERGE_REQUEST_DIFF_BASE_SHA"):
        return None, ""
    named = list(filter(None, _named_targets(branch or "")))
    # A shallow clone hides a commit's parents from all but this command.
    header = _ask(root, "cat-file", "commit", "HEAD").partition("\n\n")[0].splitlines()
    parents = [line.split()[1] for line in header if line.startswith("parent ")]
    if len(parents) == 2 and _is_trial_merge(root):
        named.insert(0, parents[0])
    words = f"the pull request's target, {branch}" if branch else "the pull request's target"
    present = [commit for ref in named if (commit := _commit(root, ref))]
    for commit in present:
        if fork := _ask(root, "merge-base", "HEAD", commit):
            return Base(_commit(root, fork), words), ""
    if present:  # too shallow for a merge base, so the target's own newer changes count as undone
        return Base(present[0], words), ""
    remedy = "fetch-depth: 2 to actions/checkout" if os.environ.get("GITHUB_BASE_REF") else "GIT_DEPTH: 0 to the job"
    return None, f"this clone lacks {words}. Give {remedy}"


def _is_trial_merge(root: Path) -> bool:
    """Whether the CI service made HEAD by merging the request into its target. An author merges the other way."""
    if os.environ.get("CI_MERGE_REQUEST_EVENT_TYPE") in ("merged_result", "merge_train"):
        return True
    made = os.environ.get("GITHUB_SHA")
    return bool(os.environ.get("GITHUB_BASE_REF")) and (not made or _commit(root, made) == _commit(root, "HEAD"))


def _named_targets(branch: str) -> Iterator[str]:
    yield os.environ.get("CI_MERGE_REQUEST_DIFF_BASE_SHA", "")
    yield os.environ.get("CI_MERGE_REQUEST_TARGET_BRANCH_SHA", "")
    with suppress(InputError, LookupError, TypeError, ValueError):
        yield str(json.loads(read_text(Path(os.environ["GITHUB_EVENT_PATH"])))["pull_request"]["base"]["sha"])
    if branch:
        yield from (f"refs/remotes/origin/{branch}", f"refs/heads/{branch}")
