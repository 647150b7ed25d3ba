"""Records the lines of the project's Django and Jinja templates as they are rendered."""

from __future__ import annotations

import sys
from contextlib import suppress

from .journal import HIT

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator
    from typing import Any, Callable

    from .recorder import Recorder

_recorder: Recorder
_numbers: dict[str, int] = {}
_last_seen: dict[tuple[int, ...], tuple[object, int]] = {}


def install(engine: str, recorder: Recorder) -> None:
    """`engine` is the module of Django or Jinja that has just been imported."""
    global _recorder
    _recorder = recorder
    with suppress(AttributeError, KeyError):  # a version that is built otherwise stays unseen, and is named as such
        (_watch_django if engine.startswith("django") else _watch_jinja)(sys.modules[engine])


def ran(*place: int) -> None:
    """Count lines of a template, once for each test. `place` is the template's number, and then the lines."""
    _recorder.catch_up()
    now = _recorder.journal, _recorder.scope
    if _last_seen.get(place) != now:
        _last_seen[place] = now
        _recorder.hit(b"".join(HIT.pack(line, place[0]) for line in place[1:]))


def _number_of(filename: object) -> int:
    if not isinstance(filename, str):
        return 0
    if filename not in _numbers:
        path = _recorder.project.relative(filename)
        _numbers[filename] = _recorder.number_for(path) if path else 0
    return _numbers[filename]


def _written_lines(first: int, text: str) -> list[int]:
    return [first + offset for offset, line in enumerate(text.split("\n")) if line.strip()]


def _watch_django(base: Any) -> None:
    def recorded(render: Callable[..., Any]) -> Callable[..., Any]:
        def render_annotated(node: Any, context: Any) -> Any:
            place = getattr(node, "_faultloc_place", None)
            if place is None:
                place = ()
                with suppress(AttributeError, TypeError):  # a node that no parser made has no place
                    place = node._faultloc_place = _django_place(node)
            if place:
                ran(*place)
            return render(node, context)

        return render_annotated

    for kind in (base.Node, base.TextNode):
        if "render_annotated" in vars(kind):
            kind.render_annotated = recorded(kind.render_annotated)


def _django_place(node: Any) -> tuple[int, ...]:
    number = _number_of(node.origin.name)
    lines = _written_lines(node.token.lineno, node.token.contents)
    # An `elif` keeps no place of its own, but what follows it begins on its line.
    lines += [body[0].token.lineno for test, body in getattr(node, "conditions_nodelists", ()) if test and body]
    return (number, *lines) if number and lines else ()


def _watch_jinja(environment: Any) -> None:
    generate, nodes = environment.Environment._generate, environment.nodes

    def marked(body: list[Any], number: int) -> Iterator[Any]:
        for statement in body:
            if lines := _jinja_lines(statement, nodes):
                place = [nodes.Const(value) for value in (number, *lines)]
                call = nodes.Call(nodes.ImportedName(f"{__name__}.ran"), place, [], None, None)
                yield nodes.ExprStmt(call).set_lineno(statement.lineno).set_environment(statement.environment)
            yield statement

    def _generate(self: Any, source: Any, name: Any, filename: Any, defer_init: bool = False) -> Any:
        """Code that may be stored, to be run without faultloc, is left as it is."""
        if not defer_init and self.bytecode_cache is None and (number := _number_of(filename)):
            for node in [source, *source.find_all(nodes.Stmt)]:
                for field in {"body", "else_"}.intersection(node.fields):
                    setattr(node, field, list(marked(getattr(node, field), number)))
        return generate(self, source, name, filename, defer_init)

    environment.Environment._generate = _generate


def _jinja_lines(statement: Any, nodes: Any) -> list[int]:
    if not isinstance(statement, nodes.Output):
        parts = [statement, *getattr(statement, "elif_", ())]
        return [part.lineno for part in parts if part.lineno]
    lines = (_written_lines(part.lineno, getattr(part, "data", "x")) for part in statement.nodes if part.lineno)
    return sorted({line for some in lines for line in some})
