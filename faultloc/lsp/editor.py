"""The state of one connection to an editor, and all that is sent to it unasked."""

from __future__ import annotations

import asyncio
import gc
import logging
import signal
from collections.abc import Sequence
from importlib.metadata import version
from itertools import count
from typing import Any

from lsprotocol import types
from pygls.capabilities import get_capability
from pygls.exceptions import JsonRpcException
from pygls.lsp.server import LanguageServer

from faultloc_instrument.errors import FaultlocError

from ..reports.text import printable_lines
from . import job, listing
from .documents import Documents
from .project import Project
from .projects import Projects
from .settings import Settings
from .views import View

_WATCH_SECONDS = 0.2
_TYPING_SECONDS = 0.05
_REPLY_SECONDS = 2.0

logger = logging.getLogger(__name__)


class Editor(LanguageServer):
    """Everything here runs on the event loop, so nothing needs a lock.

    `visited` is how far "next suspect" has gone down the ranking.
    """

    def __init__(self) -> None:
        # Whole texts, because pygls applies partial changes to lines that it also splits at form feeds.
        super().__init__("faultloc", version("faultloc"), types.TextDocumentSyncKind.Full)
        self.settings = Settings()
        self.documents = Documents()
        self.projects = Projects(self.documents)
        self.visited: int | None = None
        self._published: dict[str, list[types.Diagnostic]] = {}
        self._listed: dict[str, Any] | None = None
        self._pending: asyncio.TimerHandle | None = None
        self._run: tuple[str, job.Stop, asyncio.Task[None]] | None = None
        self._tokens = (f"faultloc-{number}" for number in count(1))

    def can(self, capability: str) -> Any:
        """What the client declared, such as `window.work_done_progress`."""
        return get_capability(self.client_capabilities, capability, None)

    def tell(self, text: str, kind: types.MessageType = types.MessageType.Info) -> None:
        """Show a message. VS Code would make a link, even to a command, of `[text](target)`."""
        message = printable_lines(text).replace("](", "] (")
        self.window_show_message(types.ShowMessageParams(kind, f"faultloc: {message}"))

    def configure(self, sent: object) -> None:
        """Take new settings."""
        self.settings, complaints = self.settings.updated(sent)
        for complaint in complaints:
            self.tell(complaint, types.MessageType.Warning)

    def view(self, project: Project | None) -> View | None:
        """A project's ranking as the client needs it, if there is one."""
        if project and project.ranking:
            return View(project, project.ranking, self.workspace.position_codec, self.settings.diagnostics)
        return None

    def watch(self) -> None:
        """From now on, notice new rankings and changed files. Polling works with every editor and file system."""
        asyncio.get_running_loop().call_later(_WATCH_SECONDS, self.watch)
        self.refresh()

    def refresh(self, force: bool = False) -> None:
        """Publish, if anything changed on disk."""
        changed = self.documents.refresh()
        for project in self.projects:
            try:
                if not project.refresh():
                    continue
            except FaultlocError as error:
                self.tell(str(error), types.MessageType.Warning)
            changed, self.visited = True, None
            gc.freeze()  # or reranking sets off full collections, which take longer than it does
        if changed or force:
            self.publish()

    def publish_soon(self) -> None:
        """Publish once for a burst of keystrokes."""
        if not self._pending:
            self._pending = asyncio.get_running_loop().call_later(_TYPING_SECONDS, self.publish)

    def publish(self, resend: str = "") -> None:
        """Send the diagnostics that changed, and those of the document `resend`; and the list."""
        if self._pending:
            self._pending.cancel()
            self._pending = None
        wanted: dict[str, list[types.Diagnostic]] = {}
        listed = listing.EMPTY | {"running": self._run is not None}
        for project in self.projects:
            try:
                if view := self.view(project):
                    for uri, diagnostic in view.diagnostics():
                        wanted.setdefault(uri, []).append(diagnostic)
                    if project is self.projects.current():
                        listed |= listing.listing(view)
            except (AttributeError, LookupError, TypeError, ValueError):  # well-formed JSON with the wrong things in it
                logger.exception("Cannot show the ranking of %s", project.root)
                project.clear()
                self.tell(f"The ranking of {project.root} is damaged. Run the tests again.", types.MessageType.Warning)
        # Withdrawals go first: one may name, in another spelling, a file that is about to get diagnostics.
        for uri in [*(self._published.keys() - wanted.keys()), *wanted]:
            if uri == resend or wanted.get(uri) != self._published.get(uri):
                self.text_document_publish_diagnostics(types.PublishDiagnosticsParams(uri, wanted.get(uri, [])))
        self._published = wanted
        experimental = self.can("experimental")
        if isinstance(experimental, dict) and experimental.get("faultlocRanking") and listed != self._listed:
            self._listed = listed
            self.protocol.notify("faultloc/ranking", listed)

    def start_run(self, project: Project, quick: bool = False) -> None:
        """Run a project's tests in the background, in place of any run that is under way."""
        previous = self._run[2] if self._run else None
        if self._run:
            self._run[1].signal = signal.SIGTERM
        token, stop = next(self._tokens), job.Stop()
        args = ("--quick", *self.settings.args) if quick else self.settings.args
        self._run = token, stop, asyncio.create_task(self._run_tests(project, args, token, stop, previous))
        self.publish()

    def stop_run(self, token: object = None) -> None:
        """Interrupt the run, if there is one, and it has this progress token or none is given."""
        if self._run and token in (None, self._run[0]):
            self._run[1].signal = signal.SIGINT

    async def _run_tests(
        self, project: Project, args: Sequence[str], token: str, stop: job.Stop, previous: asyncio.Task[None] | None
    ) -> None:
        def report(phase: str, done: int, total: int) -> None:
            if visible:
                message, share = (f"{phase} {done:,}/{total:,}", min(100, 100 * done // total)) if total else (phase, 0)
                self.work_done_progress.report(token, types.WorkDoneProgressReport("report", True, message, share))

        visible = await self._begin_progress(token)
        try:
            if previous:
                await asyncio.wait([previous])
            if not stop.signal:
                await job.rank(project.root, args, report, stop)
        except (FaultlocError, OSError) as error:
            self.tell(str(error).removeprefix("error: "), types.MessageType.Error)
        if self._run and self._run[0] == token:
            self._run = None
        self.refresh(force=True)
        if visible:
            ending = "cancelled" if stop.signal else "done"
            self.work_done_progress.end(token, types.WorkDoneProgressEnd(message=ending))
            self.work_done_progress.tokens.pop(token, None)

    async def _begin_progress(self, token: str) -> bool:
        if not self.can("window.work_done_progress"):
            return False
        try:
            await asyncio.wait_for(asyncio.shield(self.work_done_progress.create_async(token)), _REPLY_SECONDS)
        except (JsonRpcException, TimeoutError):
            return False
        self.work_done_progress.begin(token, types.WorkDoneProgressBegin("faultloc", cancellable=True, percentage=0))
        return True
