"""Which lines hold code. V8 and llvm-cov count every line of a block as run, comments and braces too."""

from __future__ import annotations

_BARE_WORDS = frozenset({"else", "try", "finally", "do", "end", "done", "fi", "esac"})


def lines_without_code(path: str, text: str) -> set[int]:
    """The lines that have only comments, brackets, or words such as `else`. In an unknown language, blank ones."""
    # Pygments is slow to import, and coverage.py's data has no need of it.
    from pygments.lexers import get_lexer_for_filename  # type: ignore[import-untyped, unused-ignore]
    from pygments.token import Comment, Keyword  # type: ignore[import-untyped, unused-ignore]
    from pygments.util import ClassNotFound  # type: ignore[import-untyped, unused-ignore]

    rows = text.split("\n")
    try:
        lexer = get_lexer_for_filename(path.rpartition("/")[2], stripnl=False, ensurenl=True)
    except ClassNotFound:
        return {number for number, row in enumerate(rows, 1) if not row.strip("{}()[];, \t")}
    empty, line = set(range(1, len(rows) + 1)), 1
    for kind, word in lexer.get_tokens(text):
        if kind not in Comment and not (kind in Keyword and word.strip() in _BARE_WORDS):
            empty -= {line + below for below, part in enumerate(word.split("\n")) if part.strip("{}()[];, \t")}
        line += word.count("\n")
    return empty
