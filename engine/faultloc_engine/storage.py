"""How every estimator of the engine is saved and loaded: one JSON object, versioned and written atomically.

    {"format": "faultloc-engine/tflm", "version": 1, "model": {...}}

Each kind of model counts its own versions. The files hold data only, so loading one runs no code.
"""

import contextlib
import json
import os
import secrets
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

from faultloc_engine.errors import EngineError

StrPath = str | os.PathLike[str]

FORMAT_PREFIX = "faultloc-engine/"
MAX_FILE_BYTES = 512 * 2**20


class Document(NamedTuple):
    """A model file whose envelope has been checked."""

    kind: str
    version: int
    model: dict[str, Any]


class Storable(ABC):
    """Gives `save` and `load` to a model that names its `KIND` and converts to and from plain data."""

    KIND: ClassVar[str]
    VERSION: ClassVar[int] = 1

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """The model as data that `json` can write."""

    @classmethod
    @abstractmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        """The model that `to_dict` described."""

    def save(self, path: StrPath) -> None:
        """Write the model to `path`. A file already there is replaced only once the new one is whole."""
        write_document(path, self.KIND, self.VERSION, self.to_dict())

    @classmethod
    def load(cls, path: StrPath) -> Self:
        """Read what `save` wrote. Raises `EngineError` for a missing, damaged, foreign or newer file."""
        document = read_document(path, {cls.KIND: cls.VERSION})
        with reporting_damage(str(path)):
            return cls.from_dict(document.model)


def write_document(path: StrPath, kind: str, version: int, model: Mapping[str, Any]) -> None:
    """Write `model` in its envelope. NumPy arrays and scalars become lists and numbers."""
    envelope = {"format": FORMAT_PREFIX + kind, "version": version, "model": model}
    try:
        text = json.dumps(envelope, allow_nan=False, default=_plain, separators=(",", ":"))
    except (TypeError, ValueError) as error:
        raise EngineError(
            f"Cannot save the {kind} model to {path}: {error}. A model file holds only text and finite numbers."
        ) from error
    write_atomically(path, text + "\n")


def read_document(path: StrPath, newest_versions: Mapping[str, int]) -> Document:
    """Read a model of one of the kinds in `newest_versions`, which gives the last version understood of each."""
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            # A pipe reports no size, so the read is bounded as well.
            raw = file.read(size or MAX_FILE_BYTES + 1) if size <= MAX_FILE_BYTES else b""
    except OSError as error:
        raise EngineError(f"Cannot read the model {path}: {error.strerror}. Check the path.") from error
    if max(size, len(raw)) > MAX_FILE_BYTES:
        raise EngineError(f"{path} is over {MAX_FILE_BYTES >> 20} MiB, too large for a model file. Check the path.")
    return parse_document(raw, str(path), newest_versions, newest_versions.__getitem__)


def parse_document(
    raw: str | bytes, path: str, kinds: Collection[str], newest_version: Callable[[str], int]
) -> Document:
    """Check the envelope of a model of one of some kinds."""
    try:
        envelope = json.loads(raw, parse_constant=_refuse_constant)
    except (ValueError, RecursionError) as error:
        raise EngineError(
            f"{path} is cut short or is not a model file: it is not valid JSON ({error}). Save the model again."
        ) from error

    name = envelope.get("format") if isinstance(envelope, dict) else None
    if not isinstance(name, str) or not name.startswith(FORMAT_PREFIX):
        raise EngineError(f"{path} is JSON, but not a model of faultloc's engine. Give a file that `save` wrote.")
    kind, version, model = name.removeprefix(FORMAT_PREFIX), envelope.get("version"), envelope.get("model")
    if kind not in kinds:
        expected = " or ".join(map(repr, kinds))
        raise EngineError(f"{path} holds a model of kind {kind!r}, not {expected}. Load it with its own class.")
    if type(version) is int and version > newest_version(kind):
        raise EngineError(
            f"{path} has {kind} format version {version}, and this release reads up to version "
            f"{newest_version(kind)}. Upgrade faultloc."
        )
    if type(version) is not int or version < 1 or not isinstance(model, dict):
        raise EngineError(f"{path} is damaged: it lacks a valid 'version' or 'model'. Save the model again.")
    return Document(kind, version, model)


@contextlib.contextmanager
def reporting_damage(source: str) -> Iterator[None]:
    """Turn whatever goes wrong while rebuilding a model from plain data into an error that names `source`."""
    try:
        yield
    except KeyError as error:
        raise EngineError(f"{source} is damaged: it has no entry {error}. Save the model again.") from error
    except (ArithmeticError, AttributeError, IndexError, RecursionError, TypeError, ValueError) as error:
        raise EngineError(f"{source} is damaged: {str(error).rstrip('.')}. Save the model again.") from error


def write_atomically(path: StrPath, text: str) -> None:
    """Write `text` as UTF-8, so that `path` holds either all of it or what it held before."""
    target = Path(os.path.realpath(path))  # Replace the file behind a link, not the link.
    scratch = target.parent / f".{secrets.token_hex(8)}.tmp"
    try:
        if target.exists() and not target.is_file():
            raise EngineError(f"Cannot write {path}: it is not a regular file. Give the name of a file.")
        with open(scratch, "x", encoding="utf-8", newline="\n") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(FileNotFoundError):
            scratch.chmod(target.stat().st_mode)
        os.replace(scratch, target)
    except OSError as error:
        raise EngineError(
            f"Cannot write {path}: {error.strerror}. Check that its folder exists, is writable and has room."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(f"a {type(value).__name__} is not plain data")


def _refuse_constant(name: str) -> float:
    raise ValueError(f"{name} is not a number")
