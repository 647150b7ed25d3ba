"""Offering to keep the flags that a C project needed, so that the editor and later runs find its tests too."""

from __future__ import annotations

import json
import os
import re
import sys
import tomllib
from contextlib import suppress

from faultloc_instrument.system.files import read_text, write_text

from ..settings import Settings, load_settings
from .terminal import say

_HEADING = re.compile(r"^\s*\[(tool\.)?faultloc\].*\n", re.MULTILINE)


def offer_to_keep(settings: Settings) -> None:
    """After a run with `--build` or `--test-list`: ask whether to save them, or say how if there is no one to ask."""
    stored = load_settings(settings.root)
    wanted = {"build": settings.build} if settings.build and settings.build != stored.build else {}
    if settings.test_list and settings.test_list.resolve() != (stored.test_list and stored.test_list.resolve()):
        wanted["test-list"] = os.path.relpath(settings.test_list.resolve(), settings.root)
    if not wanted:
        return
    path = settings.root / "faultloc.toml"
    # A new file would hide the settings in pyproject.toml.
    text = _with(read_text(path), wanted) if path.is_file() else _with("", wanted) * (stored == Settings(stored.root))
    if not (text and sys.stdin.isatty() and sys.stderr.isatty()):
        place = "faultloc.toml" if text or path.is_file() else "[tool.faultloc] of pyproject.toml"
        say(f"So that the editor finds these tests too, keep this in {place}:  {'  '.join(_rows(wanted))}")
        return
    flags = " and ".join(f"--{key}" for key in wanted)
    print(
        f"Keep {flags} in faultloc.toml, for the editor and for next time? [y/N] ", end="", file=sys.stderr, flush=True
    )
    if sys.stdin.readline().strip().lower() in ("y", "yes"):
        write_text(path, text)
        say("Saved. Plain `faultloc rank` now does the same.")


def _rows(wanted: dict[str, str]) -> list[str]:
    return [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in wanted.items()]


def _with(text: str, wanted: dict[str, str]) -> str:
    """A settings file with these settings in place of any that it had; nothing if that would not be valid TOML."""
    for key in wanted:
        text = re.sub(rf"(?m)^[ \t]*{key.replace('-', '[-_]')}[ \t]*=.*\n?", "", text)
    at = heading.end() if (heading := _HEADING.search(text)) else 0
    text = text[:at] + "".join(f"{row}\n" for row in _rows(wanted)) + text[at:]
    with suppress(ValueError):
        tomllib.loads(text)
        return text
    return ""
