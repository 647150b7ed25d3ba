"""The signs that a C compiler's warnings give to changed statements."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Sequence

from faultloc_instrument.project.inert import tokens
from faultloc_instrument.runs.run import CompilerWarning

from .changed_lines import Changed
from .reasons import code
from .slip_signs import set_by
from .statements import Program

WARNINGS = WARNED, ORPHANS = "warned", "orphans"
"""The compiler finds fault with a line that the change wrote; or with a name that a changed line used to use."""
_HABIT = 3  # lines with one kind of warning; if there are more, it is how the author writes
_UNUSED = re.compile(r"unused-(but-set-)?(variable|function|parameter)")
_NAME = re.compile(r"'(?:.*[ *:.>])?(\w+)(?:\(.*\))?'")


def mark_warnings(program: Program, changed: Sequence[Changed]) -> None:
    """Add to the `signs` of each changed statement."""
    warnings = program.run.compiler_warnings
    counts = Counter(kind for kind, *_ in {(one.flag or one.text, one.path, one.line) for one in warnings})
    for warning in (one for one in warnings if counts[one.flag or one.text] <= _HABIT or _UNUSED.fullmatch(one.flag)):
        for one, sign, text in _signs(program, warning, [one for one in changed if one.path == warning.path]):
            one.signs = {sign: text} | one.signs


def _signs(program: Program, warning: CompilerWarning, own: Sequence[Changed]) -> Iterator[tuple[Changed, str, str]]:
    place, said = program.locate(warning.path, warning.line), f"the compiler warns: {warning.text}"
    name = found[1] if (found := _NAME.search(warning.text)) else ""
    scope = program.statement(place).scope if place else 0
    for one in own:
        old, new = one.side("old"), one.side("new")
        is_beside = one.statement is not None and one.statement.scope == scope
        if _UNUSED.fullmatch(warning.flag):
            is_near = is_beside or not scope or warning.flag == "unused-function"
            if is_near and name in tokens(one.path, old) and name not in tokens(one.path, new):
                yield one, ORPHANS, f"it used to use {code(name)}, which nothing uses now"
        elif "uninitialized" in warning.flag:
            if is_beside and name in set_by(one.path, old) and name not in set_by(one.path, new):
                yield one, "unsets", f"{code(name)} used to be set here, and {said}"
        elif warning.flag == "return-type" and "non-void function" in warning.text and "with" not in warning.text:
            if is_beside and "return" in tokens(one.path, old) and "return" not in tokens(one.path, new):
                yield one, "lost_return", said
        elif one.line <= warning.line <= one.end_line and any(row.new and not row.inert for row in one.rows):
            yield one, WARNED, said
