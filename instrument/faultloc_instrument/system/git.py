"""Calling git, so that neither the user's settings nor a failure can quietly change the answer."""

from __future__ import annotations

import os
import subprocess
from collections.abc import Mapping
from pathlib import Path

from ..errors import InputError

# A git hook sets these, and they would point a command at the user's own index or repository.
_LOCATION = ("GIT_DIR", "GIT_WORK_TREE", "GIT_INDEX_FILE", "GIT_PREFIX", "GIT_COMMON_DIR")
_SETTINGS = ("core.quotePath=false", "core.hooksPath=" + os.devnull, "log.showSignature=false", "gc.auto=0")
PATCH_FLAGS = (
    *("--unified=0", "--inter-hunk-context=0", "--no-color", "--no-ext-diff", "--no-textconv", "--find-renames"),
    *("--src-prefix=a/", "--dst-prefix=b/", "--relative"),
)


def git(folder: Path, *arguments: str, timeout: float | None = None, env: Mapping[str, str] | None = None) -> bytes:
    """Run git in a folder and return its output. Raises `InputError` with git's own words if it fails."""
    inherited = {name: value for name, value in os.environ.items() if name not in _LOCATION}
    try:
        done = subprocess.run(
            ["git", *(word for setting in _SETTINGS for word in ("-c", setting)), *arguments],
            cwd=folder,
            env={**inherited, "GIT_OPTIONAL_LOCKS": "0", "GIT_TERMINAL_PROMPT": "0", **(env or {})},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=timeout,
        )
    except subprocess.TimeoutExpired as error:
        raise InputError(f"`git {arguments[0]}` took more than {timeout:g} s in {folder}.", "git") from error
    except OSError as error:
        raise InputError(f"Could not run git in {folder}: {error}. Is git installed?", "git") from error
    if done.returncode:
        words = done.stderr.decode("utf-8", "replace").strip()
        raise InputError(f"`git {arguments[0]}` failed in {folder}: {words}", "git")
    return done.stdout
