"""Running `faultloc rank` beside the server."""

from __future__ import annotations

import asyncio
import json
import os
import signal
import sys
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryFile

from faultloc_instrument.errors import CollectionError
from faultloc_instrument.system.processes import ProcessTree, describe_status

_POLL_SECONDS = 0.05
_CLEAN_UP_SECONDS = 3.0
_RANKING_SECONDS = 15.0
_KEPT_LINES = 30

OnProgress = Callable[[str, int, int], None]
"""Takes the phase, and how many steps of how many are done; the total is 0 if it is not known."""


@dataclass
class Stop:
    """How to end a run early. After SIGINT it ranks what it has gathered, as on Ctrl-C; after SIGTERM it does not."""

    signal: int = 0


async def rank(root: Path, args: Sequence[str], on_progress: OnProgress, stop: Stop) -> None:
    """Rank a project, which stores its ranking.

    Raises `CollectionError` with the command's own words if it fails. No process outlives the call.
    """
    # -P keeps the project's folder off the module path, where its `json.py` or `numpy/` would replace ours.
    command = [sys.executable, "-P", "-m", "faultloc", "rank", "--output", os.devnull, *args]
    env = {**os.environ, "FAULTLOC_PROGRESS": "json", "NO_COLOR": "1", "PYTHONIOENCODING": "utf-8"}
    said: deque[str] = deque(maxlen=_KEPT_LINES)
    with TemporaryFile() as output, ProcessTree(command, cwd=root, env=env, output=output) as tree:
        offset, status = 0, None
        while status is None and not stop.signal:
            await asyncio.sleep(_POLL_SECONDS)
            status = tree.wait(0)
            # The command writes at this file's own position, which `pread` leaves alone.
            new = os.pread(output.fileno(), os.fstat(output.fileno()).st_size - offset, offset)
            new = new if status is not None else new[: new.rfind(b"\n") + 1]
            offset += len(new)
            latest = None
            for line in new.decode(errors="replace").split("\n"):
                if progress := _progress(line):
                    latest = progress
                elif line.strip():
                    said.append(line)
            if latest:
                on_progress(*latest)
        if status is None:
            tree.send(stop.signal)
            await asyncio.to_thread(tree.wait, _RANKING_SECONDS if stop.signal == signal.SIGINT else _CLEAN_UP_SECONDS)
        elif status:
            raise CollectionError("\n".join(said) or f"`faultloc rank` {describe_status(status)}.", "rank-failed")


def _progress(line: str) -> tuple[str, int, int] | None:
    try:
        event = json.loads(line)
        return str(event["phase"]), int(event["done"] or 0), int(event["total"] or 0)
    except (ValueError, TypeError, KeyError):
        return None
