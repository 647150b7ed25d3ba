"""One start of the test runner, in one process or in several that share the tests."""

from __future__ import annotations

import marshal
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from tempfile import mkdtemp

from ..system.processes import Command, ProcessTree, is_running, tail
from .exchange import Exchange
from .guest.orders import WORKER, publish
from .journals import Process

_EXIT_GRACE = 5.0  # for a process to end after its session, which a leftover thread can prevent
_POLL = 0.1


class Session(ExitStack):
    """Leaving the `with` block ends every process. `patrol` is called all along, and gives the runners, oldest first.

    With `workers`, that many processes load the test `files`, or all, and run only what `order` gives them; the files
    through which that is done are described in `guest/orders.py`. Without, one process runs the suite by itself.
    """

    def __init__(
        self,
        exchange: Exchange,
        command: Command,
        environment: Mapping[str, str],
        patrol: Callable[[], Sequence[Process]],
        workers: int = 0,
        files: Collection[str] | None = None,
    ) -> None:
        super().__init__()
        self.left_out: list[str] = []
        self.others: set[str] = set()  # ids that only some workers collected, as when they hold a random number
        self._patrol = patrol
        self._folder = Path(mkdtemp(prefix="orders-", dir=exchange.folder))
        self._batches = 0
        self._active: list[int] = []
        self._finished: float | None = None
        plan = {"folder": str(self._folder), "workers": workers, "files": None if files is None else list(files)}
        exchange.configure(orders=plan if workers else None)
        with ExitStack() as starting:
            self._output = starting.enter_context((self._folder / "output").open("a+b"))
            self._trees = [
                starting.enter_context(ProcessTree(command, cwd=exchange.cwd, env=env, output=self._output))
                for env in ([_for_worker(environment, n) for n in range(workers)] if workers > 1 else [environment])
            ]
            self.push(starting.pop_all())

    @property
    def statuses(self) -> dict[int, int | None]:
        """The exit status of each process, by its id; `None` while it runs."""
        return {tree.pid: tree.wait(0) for tree in self._trees}

    @property
    def output(self) -> str:
        """The end of what the processes have printed."""
        return tail(self._output, 6000)

    @property
    def takes_orders(self) -> bool:
        """Whether the workers have loaded their tests, and none has died since."""
        return bool(self._active) and all(self._trees[worker].wait(0) is None for worker in self._active)

    def loaded(self) -> list[str]:
        """Wait until the workers have loaded their tests, and give the ids. A runner that takes no orders has none."""
        self._await("ready")
        ready = [(worker, self._folder / f"ready-{worker}") for worker in range(len(self._trees))]
        found = {worker: marshal.loads(path.read_bytes()) for worker, path in ready if path.exists()}
        tests, self.left_out = next(iter(found.values()), ([], []))
        self._active = [worker for worker, (own, _) in found.items() if set(own) == set(tests)]
        self.others = {test for own, _ in found.values() for test in own}.difference(tests)
        return list(tests)

    def order(self, tests: Sequence[str], until_failure: bool = False, last: bool = False) -> None:
        """Have these tests run, and wait until they have, or until the workers have died."""
        number, self._batches = self._batches, self._batches + 1
        (self._folder / f"claims-{number}").mkdir()
        batch = {"tests": list(tests), "workers": self._active, "until_failure": until_failure, "last": last}
        publish(f"{self._folder}/batch-{number}", batch)
        self._await(f"done-{number}")

    def finish(self) -> None:
        """Give no more orders, and wait for the end."""
        publish(f"{self._folder}/batch-{self._batches}", None)
        while (running := self._running()) and not self._lingers():
            self._trees[running[0]].wait(_POLL)
        self._patrol()

    def _await(self, mark: str) -> None:
        started = time.monotonic()
        while any(not (self._folder / f"{mark}-{worker}").exists() for worker in self._running()):
            if self._lingers():
                break
            time.sleep(min(_POLL / 2, 0.002 + (time.monotonic() - started) / 50))
        self._patrol()

    def _running(self) -> list[int]:
        return [worker for worker, tree in enumerate(self._trees) if tree.wait(0) is None]

    def _lingers(self) -> bool:
        mains = self._patrol()[: len(self._trees)]
        if mains and all(process.finished or not is_running(process.pid) for process in mains):
            self._finished = self._finished or time.monotonic()
            return any(process.finished for process in mains) and time.monotonic() > self._finished + _EXIT_GRACE
        return False


def _for_worker(environment: Mapping[str, str], worker: int) -> dict[str, str]:
    """The workers must collect the same tests, even from a set. pytest-django names its databases by tox's variable."""
    return {"PYTHONHASHSEED": "0", **environment, WORKER: str(worker), "TOX_PARALLEL_ENV": f"faultloc{worker}"}
