"""What the user can ask for. A place is given as a document's URI and a line counted from 0."""

from __future__ import annotations

from collections.abc import Callable

from lsprotocol import types
from pygls.exceptions import JsonRpcInvalidParams

from .editor import Editor
from .project import Mark

LINE_IS_FINE = "faultloc.lineIsFine"
FUNCTION_IS_FINE = "faultloc.functionIsFine"


def run(editor: Editor, *arguments: object) -> None:
    """Start the tests of the project around a document, or of the current project."""
    uri = arguments[0] if arguments and isinstance(arguments[0], str) else None
    if not editor.settings.trusted:
        editor.tell("Running the tests needs a workspace that you trust.", types.MessageType.Warning)
    elif project := editor.projects.to_run(uri) or editor.projects.to_run(None):
        editor.start_run(project)
    else:
        editor.tell("There is no project to test. Open its folder first.", types.MessageType.Warning)


def cancel(editor: Editor, *_: object) -> None:
    """Interrupt the tests. If some have failed by then, those are ranked; else the last ranking stays."""
    editor.stop_run()


def next_suspect(editor: Editor, *_: object) -> types.Location | None:
    """Go down the ranking, beginning with the edits that broke tests."""
    return _visit(editor, 1)


def previous_suspect(editor: Editor, *_: object) -> types.Location | None:
    """Go back up the ranking."""
    return _visit(editor, -1)


def line_is_fine(editor: Editor, *arguments: object) -> None:
    """Rule out the statement at a place."""
    _rule_out(editor, arguments, "No suspect is on this line.", at_line)


def function_is_fine(editor: Editor, *arguments: object) -> None:
    """Rule out every statement of the function around a place."""
    _rule_out(editor, arguments, "No function with suspects is at this line.", _in_function)


def undo(editor: Editor, *_: object) -> None:
    """Take back the last "is fine"."""
    candidates = (editor.projects.current(), *editor.projects)
    if project := next((each for each in candidates if each and each.facts), None):
        project.undo()
        editor.visited = None
        editor.publish()
    else:
        editor.tell("Nothing has been marked as fine.")


def clear(editor: Editor, *_: object) -> None:
    """Remove all marks until the next ranking."""
    for project in editor.projects:
        project.clear()
    editor.publish()


COMMANDS: dict[str, Callable[..., object]] = {
    "faultloc.run": run,
    "faultloc.cancel": cancel,
    "faultloc.next": next_suspect,
    "faultloc.previous": previous_suspect,
    LINE_IS_FINE: line_is_fine,
    FUNCTION_IS_FINE: function_is_fine,
    "faultloc.undo": undo,
    "faultloc.clear": clear,
}


def at_line(marks: list[Mark], line: int) -> list[Mark]:
    """The suspects on a line, best first."""
    return [mark for mark in marks if mark.place.span.holds(line)]


def _in_function(marks: list[Mark], line: int) -> list[Mark]:
    """The suspects of the function that has one on this line, or else both above and below it."""
    if here := at_line(marks, line):
        name = here[0].suspect.function
    else:
        below = {mark.suspect.function for mark in marks if mark.place.span.first > line}
        above = [mark for mark in marks if mark.place.span.last < line and mark.suspect.function in below - {""}]
        name = max(above, key=lambda mark: mark.place.span.last).suspect.function if above else ""
    return [mark for mark in marks if name and mark.suspect.function == name]


def _rule_out(
    editor: Editor, arguments: tuple[object, ...], missing: str, choose: Callable[[list[Mark], int], list[Mark]]
) -> None:
    match arguments:
        case (str(uri), int(line)):
            found = editor.projects.marks_in(uri)
        case _:
            raise JsonRpcInvalidParams("The arguments are a document's URI and a line, counted from 0.")
    if found and (marks := choose(found[1], line)):
        found[0].rule_out(mark.suspect for mark in marks)
        editor.visited = None
        editor.publish()
    else:
        editor.tell(missing)


def _visit(editor: Editor, step: int) -> types.Location | None:
    view = editor.view(editor.projects.current())
    if not view or not (stops := view.stops()):
        editor.tell("There are no suspects. Run the tests first." if view is None else "There are no suspects.")
        return None
    editor.visited = 0 if editor.visited is None else max(editor.visited + step, 0) % len(stops)
    where = view.location(stops[editor.visited])
    if editor.can("window.show_document.support"):
        cursor = types.Range(where.range.start, where.range.start)
        editor.window_show_document(types.ShowDocumentParams(where.uri, take_focus=True, selection=cursor))
    return where
