"""Reading the text that users save, and writing files so that a kill or a full disk damages nothing."""

from __future__ import annotations

import codecs
import io
import os
import secrets
import tokenize
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from ..errors import InputError

MAX_TEXT_BYTES = 256 * 2**20
STATE_FOLDER = ".faultloc"

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(data: bytes) -> str:
    """The encoding that a byte-order mark or a `coding:` comment declares; else UTF-8 if that fits, else Latin-1."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:200]
    if len(head) >= 4 and head.count(0) * 3 > len(head):
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    with suppress(SyntaxError, UnicodeError, LookupError):
        declared = tokenize.detect_encoding(io.BytesIO(data).readline)[0]
        data.decode(declared)
        return declared
    return "latin-1"


def decode(data: bytes) -> str:
    """Text with `\\n` line ends. It never fails: line numbers matter more than an odd character."""
    return data.decode(encoding_of(data), "replace").replace("\r\n", "\n").replace("\r", "\n")


def read_bytes(path: Path, limit: int = MAX_TEXT_BYTES) -> bytes:
    """A file's content, or an `InputError` that says why it cannot be had."""
    try:
        if (size := path.stat().st_size) > limit:
            raise InputError(f"{path} has {size:,} bytes, and the limit is {limit:,}. Is it the right file?", "too-big")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.", "unreadable") from error


def read_text(path: Path) -> str:
    """Read and decode a text file."""
    return decode(read_bytes(path))


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Open a new file that takes the place of `path` only once it is whole and on disk.

    A link is followed, except within `.faultloc`, where it may have come with a cloned project: there it is replaced.
    """
    in_state = STATE_FOLDER in path.parent.parts
    if in_state:
        refuse_links(path.parent)
    else:
        path = Path(os.path.realpath(path))
    draft = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        if not in_state and path.exists() and not path.is_file():  # a device or a pipe must not be replaced
            with path.open("wb") as stream:
                yield stream
            return
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(path)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}. What was there is untouched; free some space or choose another.",
            "unwritable",
        ) from error
    finally:
        with suppress(OSError):
            draft.unlink()


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text, all or nothing."""
    with replacing(path) as stream:
        stream.write(text.encode("utf-8", "replace"))


def refuse_links(folder: Path) -> None:
    """Raise `InputError` if `.faultloc`, or a folder on the way from there to this one, is a symbolic link."""
    for step in (folder, *folder.parents):
        if os.path.islink(step):
            raise InputError(
                f"{step} is a symbolic link, and faultloc writes through none in {STATE_FOLDER}, because a cloned "
                "project could aim it at any of your files. Delete the link.",
                "linked-state",
            )
        if step.name == STATE_FOLDER:
            return


def state_folder(root: Path) -> Path:
    """The project's `.faultloc` folder, made if need be. It keeps itself out of git."""
    folder = root / STATE_FOLDER
    refuse_links(folder)
    if not (folder / ".gitignore").is_file():
        write_text(folder / ".gitignore", "*\n")
    return folder
