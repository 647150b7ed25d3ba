"""The one place where the engine's readers turn a file into text, and its writers text into a file."""

import codecs
import gzip
import os
import re
import unicodedata
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from faultloc_engine.core.inputs import refused
from faultloc_engine.errors import EngineError, FormatError, ModelError

StrPath = str | os.PathLike[str]
MAX_BYTES = 1 << 30

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
QUOTED = r'"(?:[^"\\\n]|\\.)*"'
_COMMENT = re.compile(rf"{QUOTED}|//[^\n]*|/\*.*?(?:\*/|\Z)", re.DOTALL)


def read_text(path: StrPath) -> str:
    """A file's text with plain line ends. It may be gzipped, and in UTF-8, UTF-16 or UTF-32."""
    if not isinstance(path, str | os.PathLike):
        raise refused(path, "A file's name", "a string or a Path")
    try:
        with open(path, "rb") as file:
            if os.fstat(file.fileno()).st_size > MAX_BYTES:
                raise _too_long(path)
            source = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            data = bytearray()
            while chunk := source.read(1 << 22):
                data += chunk
                if len(data) > MAX_BYTES:
                    raise _too_long(path)
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise FormatError(f"{path}: cannot be read ({cause}). Check the path and that the file is whole.") from error
    return decode(bytes(data), str(path))


def decode(data: bytes, source: str) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and len(head := data[:200]) > 1:  # UTF-16 without its mark: every other byte is zero
        for zeros, name in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
            if zeros.count(0) > len(zeros) // 2:
                encoding = name
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise FormatError(
            f"{source}:{line}: the byte 0x{data[error.start]:02x} is not {encoding.upper()}. Save the file as UTF-8."
        ) from None
    if "\0" in text:
        raise FormatError(f"{source}: this is a binary file, not text. Check that it is the file you meant.")
    return tidy(text)


def tidy(text: str) -> str:
    """Text with plain line ends and composed accents, without the invisible marks that editors leave."""
    if not isinstance(text, str):
        raise refused(text, "The text", "a string")
    for old, new in (("\r\n", "\n"), ("\r", "\n"), ("\ufeff", ""), ("\u200b", ""), ("\u00a0", " ")):
        text = text.replace(old, new)
    return unicodedata.normalize("NFC", text.removesuffix("\x1a"))


def strip_comments(text: str, source: str) -> str:
    """Blank out `//` and `/* */` comments, keeping the line numbers."""

    def blank(found: re.Match[str]) -> str:
        if found[0].startswith("/*") and (len(found[0]) < 4 or not found[0].endswith("*/")):
            line = text.count("\n", 0, found.start()) + 1
            raise FormatError(f"{source}:{line}: this comment is never closed. End it with */.")
        return found[0] if found[0].startswith('"') else " " + "\n" * found[0].count("\n")

    return _COMMENT.sub(blank, text) if "/" in text else text


def unquote(token: str) -> str:
    """The constant that a bare or quoted token spells."""
    if not token.startswith('"'):
        return token
    return re.sub(r"\\(.)", lambda found: {"n": "\n", "r": "\r"}.get(found[1], found[1]), token[1:-1])


def excerpt(text: str) -> str:
    """A user's text, short and printable, for a message."""
    shown = "".join(c if c.isprintable() else " " for c in text.strip()[:81])
    return f"`{shown[:80]}{'...' * (len(shown) > 80)}`"


def suffix(path: StrPath) -> str:
    """The extension that tells a file's format, ignoring case and a final .gz."""
    return Path(os.fspath(path).lower().removesuffix(".gz")).suffix


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put `file:line` before the message of any engine error raised inside."""
    try:
        yield
    except EngineError as error:
        if not place:
            raise
        kind = FormatError if isinstance(error, ModelError) else type(error)
        raise kind(f"{place}: {error}") from None


def write_text(path: StrPath, text: str) -> None:
    """Write UTF-8 so that the file is either whole or as it was."""
    from faultloc_engine.storage import write_atomically

    write_atomically(path, text)


def _too_long(path: StrPath) -> FormatError:
    return FormatError(
        f"{path}: the file is over {MAX_BYTES >> 20} MB, too long to read as text. Give large relations as arrays."
    )
