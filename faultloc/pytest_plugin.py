"""`pytest --faultloc`: end the session with the lines to look at first.

Every pytest in this environment loads this module, so it imports nothing more until the flag is given.
"""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from pathlib import Path

    from _pytest.terminal import TerminalReporter


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.getgroup("faultloc").addoption(
        "--faultloc",
        action="store_true",
        help="after failures, rank the project's lines by how likely each is the cause",
    )


@pytest.hookimpl(tryfirst=True)
def pytest_load_initial_conftests(early_config: pytest.Config) -> None:
    """Start before any conftest.py, which may import the project."""
    if getattr(early_config.known_args_namespace, "faultloc", False):
        if sys.platform == "win32":
            raise pytest.UsageError("--faultloc does not work on Windows. Run the tests under WSL.")
        from faultloc_instrument.python.live import join_recording

        if not join_recording(early_config):
            early_config.pluginmanager.register(_Summary(early_config))


class _Summary:
    def __init__(self, config: pytest.Config) -> None:
        from faultloc_instrument.python.live import Recording

        self._root = _project_root(config)
        self._recording = Recording(config, self._root)
        config.add_cleanup(self._recording.close)

    @pytest.hookimpl(trylast=True)
    def pytest_terminal_summary(self, terminalreporter: TerminalReporter, exitstatus: int) -> None:
        if exitstatus == pytest.ExitCode.NO_TESTS_COLLECTED or terminalreporter.config.option.collectonly:
            return
        from faultloc_instrument.errors import FaultlocError

        terminalreporter.section("faultloc")
        try:
            run = self._recording.finish()
            from .pipeline.steps import present

            writer = terminalreporter.config.get_terminal_writer()
            text = present(run, self._root, writer.fullwidth, writer.hasmarkup)
        except FaultlocError as error:
            text = str(error)
        terminalreporter.write_line(text.rstrip("\n"))


def _project_root(config: pytest.Config) -> Path:
    """pytest's root folder, unless pytest was started above it, as when its settings lie among the tests."""
    root, started_in = config.rootpath.resolve(), config.invocation_params.dir.resolve()
    own_project = any((root / name).exists() for name in ("pyproject.toml", "setup.py", "setup.cfg", ".git"))
    return started_in if root.is_relative_to(started_in) and not own_project else root
