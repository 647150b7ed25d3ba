"""The bundled projects that `faultloc demo` ranks. Each has one fault."""

from __future__ import annotations

import shutil
from pathlib import Path
from typing import Literal

from faultloc_instrument.errors import InputError

Language = Literal["python", "c"]
DEMOS: dict[Language, str] = {
    "python": "A shop's checkout, in which an order of exactly ten gets no bulk discount.",
    "c": "A ring buffer in C, whose reads go wrong when they wrap around the end.",
}


def copy_demo(language: Language, folder: Path) -> Path:
    """Copy a demo project into a new or empty folder, and return that folder, resolved."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} is in use. Name a new or empty folder.", "not-empty")
    original = Path(__file__).with_name("demos") / language
    shutil.copytree(original, folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns("__pycache__"))
    return folder.resolve()
