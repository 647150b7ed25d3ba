"""What Django's test runner must do otherwise while it is recorded."""

from __future__ import annotations

import sys
from contextlib import suppress

TYPE_CHECKING = False
if TYPE_CHECKING:
    from importlib.machinery import ModuleSpec
    from typing import Any, Callable

    from .recorder import Recorder


def install(recorder: Recorder, end_startup: Callable[[], None], died: Callable[[BaseException], object]) -> None:
    """Wait for the runner's import. `end_startup` lifts the time limit, and `died` hears of a failed check."""

    def imported(spec: ModuleSpec) -> None:
        if spec.name == "django.test.runner" and spec.name in sys.modules:
            _steer(sys.modules[spec.name].DiscoverRunner, end_startup, died)

    recorder.on_import.append(imported)


def _steer(runner: Any, end_startup: Callable[[], None], died: Callable[[BaseException], object]) -> None:
    make, make_databases, check = runner.__init__, runner.setup_databases, runner.run_checks

    def __init__(self: Any, *arguments: Any, **options: Any) -> None:
        make(self, *arguments, **options)
        self.parallel, self.pdb = 1, False

    def setup_databases(self: Any, **options: Any) -> Any:
        end_startup()  # migrations may take minutes
        names = [(one, one.settings_dict["NAME"]) for one in sys.modules["django.db"].connections.all()]
        try:
            return make_databases(self, **options)
        except EOFError:  # it asked whether to destroy a test database that someone has kept
            self.keepdb = True
            for connection, name in names:
                connection.settings_dict["NAME"] = name
            return make_databases(self, **options)

    def run_checks(self: Any, *arguments: Any) -> Any:
        try:
            return check(self, *arguments)
        except Exception as error:  # `manage.py` would print it and exit
            died(error)
            raise

    runner.__init__, runner.setup_databases, runner.run_checks = __init__, setup_databases, run_checks


def disconnect() -> None:
    """Close the connections to databases, which a fork must not share. Django keeps one to a database in memory."""
    if "django.test.runner" in sys.modules:
        with suppress(Exception):
            sys.modules["django.db"].connections.close_all()
