"""`faultloc lsp`: the protocol's requests and notifications, over standard input and output."""

from __future__ import annotations

import os
import signal
import sys
from collections.abc import Callable
from typing import Any

from lsprotocol import types

from faultloc_instrument.trees import grammar_for

from .commands import COMMANDS, FUNCTION_IS_FINE, LINE_IS_FINE, at_line
from .documents import path_of, real
from .editor import Editor
from .hover import hover
from .project import Mark
from .views import View


def serve() -> None:
    """Answer one editor until it leaves."""
    editor = Editor()
    actions = types.CodeActionOptions(code_action_kinds=[types.CodeActionKind.QuickFix])
    features: dict[str, Callable[..., Any]] = {
        types.INITIALIZE: _initialize,
        types.INITIALIZED: _initialized,
        types.WORKSPACE_DID_CHANGE_CONFIGURATION: _configured,
        types.WORKSPACE_DID_CHANGE_WORKSPACE_FOLDERS: _folders_changed,
        types.WINDOW_WORK_DONE_PROGRESS_CANCEL: _progress_cancelled,
        types.TEXT_DOCUMENT_DID_OPEN: _opened,
        types.TEXT_DOCUMENT_DID_CHANGE: _changed,
        types.TEXT_DOCUMENT_DID_SAVE: _saved,
        types.TEXT_DOCUMENT_DID_CLOSE: _closed,
        types.TEXT_DOCUMENT_HOVER: _hover,
        types.TEXT_DOCUMENT_CODE_ACTION: _code_actions,
    }
    for method, handler in features.items():
        editor.feature(method, actions if handler is _code_actions else None)(handler)
    for name, command in COMMANDS.items():
        editor.command(name)(command)
    # pygls closes its stream on leaving, and a stray `print` would corrupt it, so it gets one of its own.
    wire = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    # An exception would wait for the thread that reads standard input. A run ends itself when this process does.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_DFL)
    editor.start_io(stdout=wire)


def _initialize(editor: Editor, params: types.InitializeParams) -> None:
    editor.configure(params.initialization_options)
    folders = [folder.uri for folder in params.workspace_folders or ()]
    for uri in folders or filter(None, [editor.workspace.root_uri]):
        editor.projects.add_folder(uri)


def _initialized(editor: Editor, _: types.InitializedParams) -> None:
    editor.watch()
    editor.publish()


def _configured(editor: Editor, params: types.DidChangeConfigurationParams) -> None:
    editor.configure(params.settings)
    editor.publish()


def _folders_changed(editor: Editor, params: types.DidChangeWorkspaceFoldersParams) -> None:
    for folder in params.event.removed:
        editor.projects.remove_folder(folder.uri)
    for folder in params.event.added:
        editor.projects.add_folder(folder.uri)
    editor.refresh(force=True)


def _progress_cancelled(editor: Editor, params: types.WorkDoneProgressCancelParams) -> None:
    editor.stop_run(params.token)


def _opened(editor: Editor, params: types.DidOpenTextDocumentParams) -> None:
    uri = params.text_document.uri
    editor.documents.put(uri, params.text_document.text)
    editor.projects.notice(uri)
    editor.refresh()
    editor.publish(resend=uri)  # some editors drop the diagnostics of a file that is not open


def _changed(editor: Editor, params: types.DidChangeTextDocumentParams) -> None:
    uri = params.text_document.uri
    editor.documents.put(uri, editor.workspace.get_text_document(uri).source)
    editor.publish_soon()


def _saved(editor: Editor, params: types.DidSaveTextDocumentParams) -> None:
    uri = params.text_document.uri
    if not (editor.settings.run_on_save and editor.settings.trusted):
        return
    if (grammar_for(uri) or editor.projects.showing(uri)) and (project := editor.projects.to_run(uri)):
        editor.start_run(project, quick=True)


def _closed(editor: Editor, params: types.DidCloseTextDocumentParams) -> None:
    editor.documents.close(params.text_document.uri)
    editor.refresh(force=True)


def _hover(editor: Editor, params: types.HoverParams) -> types.Hover | None:
    uri, line = params.text_document.uri, params.position.line
    found = _shown_at(editor, uri, line)
    view = found[0] if found else editor.view(next(iter(editor.projects.showing(uri)), None))
    if not view or not (file := path_of(uri)):
        return None
    paths = view.project.paths_of(real(file))
    here = (each for each in view.changes if each.edit.path in paths and each.place and each.place.span.holds(line))
    formats = editor.can("text_document.hover.content_format") or ()
    return hover(view, next(here, None), found[1] if found else None, types.MarkupKind.Markdown in formats)


def _code_actions(editor: Editor, params: types.CodeActionParams) -> list[types.CodeAction]:
    uri, line, only = params.text_document.uri, params.range.start.line, params.context.only
    if (only and types.CodeActionKind.QuickFix not in only) or not (found := _shown_at(editor, uri, line)):
        return []
    titles = {LINE_IS_FINE: "This line is fine"}
    if found[1].suspect.function:
        titles[FUNCTION_IS_FINE] = "This function is fine"
    ours = [diagnostic for diagnostic in params.context.diagnostics if diagnostic.source == "faultloc"]
    return [
        types.CodeAction(
            title,
            types.CodeActionKind.QuickFix,
            ours,
            command=types.Command(title, command=name, arguments=[uri, line]),
        )
        for name, title in titles.items()
    ]


def _shown_at(editor: Editor, uri: str, line: int) -> tuple[View, Mark] | None:
    if (found := editor.projects.marks_in(uri)) and (view := editor.view(found[0])):
        for mark in at_line(found[1], line):
            if view.is_shown(mark.suspect):
                return view, mark
    return None
