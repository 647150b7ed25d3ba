"""`faultloc demo`."""

from __future__ import annotations

import sys
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from faultloc_corpora.demo import DEMOS, Language, copy_demo, give_history

from ..settings import Settings
from .rank import rank_and_show
from .terminal import say


def demo(
    language: Annotated[Language, typer.Argument(help="Which of the bundled projects.")] = "python",
    keep: Annotated[Path | None, typer.Option(metavar="FOLDER", help="Put the project here, to try it out.")] = None,
) -> None:
    """Rank a small bundled project that has a fault, by really running its tests."""
    with tempfile.TemporaryDirectory(prefix="faultloc-demo-") as folder:
        root = copy_demo(language, keep or Path(folder) / "demo")
        settings = Settings(root)
        if language == "python":
            give_history(root)
            settings = settings.overridden(python=Path(sys.executable))
        say(f"{DEMOS[language]}\n$ faultloc rank\n")
        rank_and_show(settings, [], None)
    if not keep:
        say(f"\nTo try `explain` and the other commands on it: faultloc demo {language} --keep FOLDER")
