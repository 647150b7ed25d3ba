"""The header that every stored file carries, and the errors for files that are not what they should be."""

from __future__ import annotations

import json
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import FaultlocError, InputError
from .files import read_text, write_text

_DAMAGE = (
    AttributeError,
    EOFError,
    LookupError,
    NotImplementedError,
    OSError,
    OverflowError,
    RuntimeError,
    TypeError,
    ValueError,
    zipfile.BadZipFile,
    zlib.error,
)


@dataclass(frozen=True)
class Format:
    """A kind of stored file: its name, the newest version that this release reads, and how to get a good one."""

    name: str
    version: int
    remedy: str

    def stamp(self, content: dict[str, Any]) -> dict[str, Any]:
        """The content behind this format's header."""
        return {"format": f"faultloc-{self.name}", "version": self.version, **content}

    def check(self, document: object, path: Path) -> dict[str, Any]:
        """The document, if it is of this format and not too new."""
        found = document.get("format") if isinstance(document, dict) else None
        if not isinstance(document, dict) or found != f"faultloc-{self.name}":
            what = f"a {found[:40]} file, " if isinstance(found, str) else ""
            raise InputError(f"{path} is {what}not a faultloc {self.name}. {self.remedy}", "foreign-file")
        if document["version"] > self.version:
            raise InputError(
                f"{path} has {self.name} format {document['version']}, and this faultloc reads up to {self.version}. "
                "Upgrade faultloc.",
                "newer-format",
            )
        return document

    @contextmanager
    def reading(self, path: Path) -> Iterator[None]:
        """Report whatever goes wrong while a file is taken apart as damage to that file."""
        try:
            yield
        except FaultlocError:
            raise
        except _DAMAGE as error:
            raise InputError(
                f"{path} is truncated or damaged, or no faultloc {self.name} "
                f"({type(error).__name__}: {str(error)[:200]}). {self.remedy}",
                "damaged-file",
            ) from error

    def load(self, path: Path) -> dict[str, Any]:
        """Read a JSON file of this format."""
        with self.reading(path):
            return self.check(json.loads(read_text(path)), path)

    def save(self, path: Path, content: dict[str, Any], indent: int | None = None) -> None:
        """Write a JSON file of this format, all or nothing."""
        write_text(path, json.dumps(self.stamp(content), indent=indent, allow_nan=False, check_circular=False) + "\n")
