"""Keeps a Python subprocess recorded when a test gives it an environment that lacks faultloc's variables.

It also tells the host of every command, which may run code that does not record.
"""

from __future__ import annotations

import os
import sys

from .journal import real
from .recorder import OWNER

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from .recorder import Recorder

_LENT = "FAULTLOC_LENT"  # says that the variables were added here, so that the child can take them out of sight again
_CWD_POSITION, _ENV_POSITION = 5, 6


def install(boot: str, recorder: Recorder) -> None:
    """Wrap `subprocess.Popen`, in a runner and in a child whose own children would not inherit the variables."""
    if real.environ.pop(_LENT, None):
        del real.environ[OWNER]
        rest = real.environ.pop("PYTHONPATH", "").partition(os.pathsep)[2]
        if rest:
            real.environ["PYTHONPATH"] = rest
    elif recorder.is_child:
        return
    import subprocess
    from contextlib import suppress

    execute = vars(subprocess.Popen)["_execute_child"]

    def execute_recorded(self: Any, *arguments: Any, **keywords: Any) -> Any:
        try:
            given = arguments[_ENV_POSITION]
            env = {os.fsdecode(key): value for key, value in (real.environ if given is None else given).items()}
            path = os.fsdecode(env.get("PYTHONPATH", ""))
            inherits = OWNER in env and boot in path.split(os.pathsep)
            is_python = _runs_python(arguments[0], env)
            _report(recorder, arguments[0], arguments[_CWD_POSITION], is_python)
            if recorder.owner and not inherits and is_python:
                env.update({OWNER: recorder.owner, _LENT: "1", "PYTHONPATH": boot + (path and os.pathsep + path)})
                arguments = (*arguments[:_ENV_POSITION], env, *arguments[_ENV_POSITION + 1 :])
        except Exception:  # bad arguments are for `subprocess` to complain of
            pass
        return execute(self, *arguments, **keywords)

    subprocess.Popen._execute_child = execute_recorded  # type: ignore[attr-defined]
    run_in_shell = os.system

    def system(command: Any) -> int:
        with suppress(Exception):
            _report(recorder, command, None, _runs_python(command, {}))
        return run_in_shell(command)

    system.__module__, system.__qualname__ = "os", "system"  # so that it can still be pickled
    os.system = system


def _report(recorder: Recorder, command: Any, cwd: Any, is_python: bool) -> None:
    words = [command] if isinstance(command, (str, bytes, os.PathLike)) else command
    folder = os.path.join(real.getcwd(), os.fsdecode(cwd or ""))
    told = [str(os.fsdecode(word))[:1000] for word in words[:50]]
    recorder.journal.write(("unseen", recorder.scope, "subprocess", told, folder, is_python))


def _runs_python(command: Any, env: dict[str, Any]) -> bool:
    """Whether a command names a Python, or a script for one. Other programs get exactly the environment given."""
    words = [command] if isinstance(command, (str, bytes, os.PathLike)) else command
    program = os.fsdecode(words[0])
    if program.rpartition("/")[2] == "env":
        program = " ".join(map(os.fsdecode, words))
    if sys.executable in program or any(word.rpartition("/")[2].startswith("python") for word in program.split()):
        return True
    for folder in ("",) if "/" in program else os.get_exec_path(env):
        try:
            with open(os.path.join(folder, program), "rb") as script:
                head = script.read(300)
        except OSError:
            continue
        return head.startswith(b"#!") and b"python" in head
    return False
