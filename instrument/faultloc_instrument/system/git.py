"""Calling git, so that neither the user's settings nor a failure can quietly change the answer."""

from __future__ import annotations

import os
import subprocess
from collections.abc import Mapping
from pathlib import Path

from ..errors import InputError

_DROPPED = frozenset(
    {
        # A git hook sets these, and they would point a command at the user's own index or repository.
        *("GIT_DIR", "GIT_WORK_TREE", "GIT_INDEX_FILE", "GIT_PREFIX", "GIT_COMMON_DIR"),
        # These change which files a pattern such as `*.py` names.
        *("GIT_LITERAL_PATHSPECS", "GIT_GLOB_PATHSPECS", "GIT_NOGLOB_PATHSPECS", "GIT_ICASE_PATHSPECS"),
        "GIT_DIFF_OPTS",  # overrides --unified on the command line
    }
)
_ENVIRONMENT = {
    "GIT_OPTIONAL_LOCKS": "0",
    "GIT_TERMINAL_PROMPT": "0",
    # A partial clone would fetch each file that it lacks. Old gits know only the second of these.
    "GIT_NO_LAZY_FETCH": "1",
    "GIT_ALLOW_PROTOCOL": "none",
}
_SETTINGS = (
    *("core.quotePath=false", "core.hooksPath=" + os.devnull, "gc.auto=0", "i18n.logOutputEncoding=UTF-8"),
    *("log.showSignature=false", "log.diffMerges=separate", "log.follow=false", "log.showRoot=true"),
    *("diff.algorithm=myers", "diff.indentHeuristic=true", "diff.orderFile=" + os.devnull, "diff.submodule=short"),
    "submodule.recurse=false",
)
PATCH_FLAGS = (
    *("--unified=0", "--inter-hunk-context=0", "--no-color", "--no-ext-diff", "--no-textconv", "--find-renames"),
    *("--src-prefix=a/", "--dst-prefix=b/", "--relative"),
)
LOCAL_CLONE = {"GIT_ALLOW_PROTOCOL": "file"}
"""The `env` for a `git clone` of a folder on this machine. Without it, git may not reach any other repository."""


class GitError(InputError):
    """git failed or took too long. `output` is what it had printed by then."""

    output = b""
    timed_out = False


def git(
    folder: Path,
    *arguments: str,
    timeout: float | None = None,
    env: Mapping[str, str] | None = None,
    input: bytes = b"",
) -> bytes:
    """Run git in a folder and return its output. It never fetches. Raises `GitError` with git's words if it fails."""
    inherited = {name: value for name, value in os.environ.items() if name not in _DROPPED}
    try:
        done = subprocess.run(
            ["git", *(word for setting in _SETTINGS for word in ("-c", setting)), *arguments],
            cwd=folder,
            env={**inherited, **_ENVIRONMENT, **(env or {})},
            input=input,
            capture_output=True,
            timeout=timeout,
        )
    except subprocess.TimeoutExpired as error:
        failure = GitError(f"`git {arguments[0]}` took more than {timeout:g} s in {folder}.", "git")
        failure.output, failure.timed_out = error.stdout or b"", True
        raise failure from error
    except OSError as error:
        raise GitError(f"Could not run git in {folder}: {error}. Is git installed?", "git") from error
    if done.returncode:
        words = done.stderr.decode("utf-8", "replace").strip()
        failure = GitError(f"`git {arguments[0]}` failed in {folder}: {words}", "git")
        failure.output = done.stdout
        raise failure
    return done.stdout


def is_partial_clone(folder: Path) -> bool:
    """Whether the repository was cloned with `--filter`, and so may lack the files of old commits."""
    try:
        return bool(git(folder, "config", "--get-regexp", r"^(remote\..*\.promisor|extensions\.partialclone)$"))
    except GitError:  # which is how git says that there is no such setting
        return False
