"""Finding, in the output of any test program, the lines that say that something failed."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

_FILE_LINE = r"((?:/[^\s:\"'(),]|[\w.])[^\s:\"'(),\[]*\.\w{1,3})(?:[:(]|\W+line )(\d+)"
MENTION = re.compile(_FILE_LINE)
"""A file and a line, as in `t.c:12`, `t.c(12)` and `t.c, line 12`."""

_LONGEST_ROW = 600
_MAYBE = re.compile(
    r"fail|err|assert|expect|not ok|:[fe]:|\[ +line +\]|\[----\]|!=|match|differ|wrong|^@@ |leak|✗|✘|✖|❌"
)
_CLEAR = re.compile(
    r"(?<![\w-])FAIL(ED|URE)?(?![\w-])|^\s*not ok\b|\[ *[Ff]ail(ed)? *\]|\b[Ff]ailed!|\.\.\. *[Ff]ail|^\s*[Ff]ail(ed)?:"
    r"|\b([Aa]ssert(ion)?|[Tt]est|[Cc]heck)\b.* failed|\d\)?: *(Failure|(FATAL )?ERROR:|runtime error:)|\d:[FE]:"
    r"|\[ +(LINE|ERROR) +\]|\[----\]|^--- expected|^@@ -\d|ERROR: \w+Sanitizer|[✗✘✖❌]"
)
_VAGUE = re.compile(r"(?<![a-z_])(fail(ed|s|ure)?|error|assert(ion)?|(un)?expected|mismatch|differs?|wrong)\b|!=", re.I)
_LOUD = re.compile(r"^\W*FAIL(ED)?\b|\bFAIL(ED)?\W*$|^\s*not ok\b|^\s*\[ *fail(ed)? *\]|\bFailed!")
_FINE = re.compile(
    r"^\W*(ok|pass(ed)?|success|skip(ped)?|xfail|run|✓|✔)(?![\w-])|(?<!not )\b(ok|pass(ed)?|ignore)\W*$|# *todo\b"
    r"|^\s*[✓✔]|:(PASS|IGNORE)\b|\.\.\. *(ok|pass)|\bexpected (failure|to fail)|\bas expected",
    re.IGNORECASE,
)
_THING = r"(?:unit |sub)?(?:tests?|test\(s\)|checks?|cases?|test cases?|assertions?|asserts?) "
_NUMBER = r"(\d+)(?:(?:/| of | out of )\d+)? "
_FAILED = r"(?:have |has )?(?:failed|failures?|fails?)(?=\s*(?:$|[,.;|)!]|\d|out of|in ))"
_COUNT = re.compile(
    rf"(?<![\w:.#/-]){_NUMBER}{_THING}{_FAILED}"
    rf"|(?:^\W*|[,;|(:] *|\b(?:tests?|passed|and|with) +)(?<!^test ){_NUMBER}{_FAILED}"
    r"|(?:^\W*(?=\w+(?: tests?)? *[:=])|[,;|(] *|\d +|\b(?:tests?|checks?|total|of) )(?:failed|failures?|fails?)"
    r"(?: tests?)? *[:=]? *(\d+)(?=[\s.)]*$| *[,;|] +[a-z]| +(?:\w+ *[:=]|of )|/\d+\W*$)|^\[ +FAILED +\] (\d+) test",
    re.IGNORECASE,
)
_TOTAL = re.compile(r"^\W*(FAIL(ED)?|(some |\d+ )?tests? failed|.*Status: FAILURE|\d+ FAILED TESTS?)\W*$", re.I)


class Complaint(NamedTuple):
    """A line that begins at offset `start` and has its telling word `at` another. If not `clear`, it may be chatter."""

    start: int
    at: int
    text: str
    clear: bool


def _rows(output: str) -> Iterator[tuple[int, str]]:
    """The lines that are worth a closer look, which in a long output are few."""
    lowered, at = output.lower() if output.isascii() else "".join(char.lower()[0] for char in output), 0
    search = re.compile(_MAYBE.pattern, re.MULTILINE).search
    while found := search(lowered, at):
        start, stop = output.rfind("\n", 0, found.start()) + 1, output.find("\n", found.start())
        at = stop if stop >= 0 else len(output)
        start = max(start, found.start() - _LONGEST_ROW // 2) if at - start > _LONGEST_ROW else start
        yield start, output[start : min(at, start + _LONGEST_ROW)].rstrip()


def complaints(output: str) -> list[Complaint]:
    """The lines that speak of one failure. Lines that count failures, or report a pass, are not among them."""
    found = []
    for start, row in _rows(output):
        if _COUNT.search(row) or (_FINE.search(row) and not re.match(r"\W*(FAIL|\[fail|not ok(?!.*# *TODO))", row)):
            continue
        if word := _CLEAR.search(row):
            found.append(Complaint(start, start + word.end() - 1, row, True))
        elif word := _VAGUE.search(row):
            found.append(Complaint(start, start + word.start(), row, bool(MENTION.search(row))))
    return found


def is_total(row: str) -> bool:
    """Whether a line may be the verdict on a whole program, as a bare `FAILED` at its end is."""
    return bool(_TOTAL.match(row))


def counted_failures(output: str) -> tuple[int, str] | None:
    """The most failures that a line such as `Tests failed: 2` counts, and that line."""
    counts = [
        (int(found[found.lastindex or 0]), row.strip())
        for _, row in _rows(output)
        if not _FINE.match(row) or re.match(r"\W*\w+\W+\d+\s*[,;|]", row)
        for found in _COUNT.finditer(row)
    ]
    return max(counts, default=None)


def admitted_failure(output: str) -> tuple[str, float] | None:
    """The line in which a program that exited with 0 says that it failed, and the chance that it means no such thing.

    >>> admitted_failure("Tests failed: 1"), admitted_failure("FAIL: expected\\n3 passed, 0 failed")
    (('Tests failed: 1', 0.05), None)
    """
    if counted := counted_failures(output):
        return (counted[1], 0.05) if counted[0] else None
    return next(((one.text.strip(), 0.3) for one in complaints(output) if _LOUD.search(one.text)), None)


def headline(output: str, found: Complaint) -> str:
    """A complaint as one line. If it only announces a failure, the lines that explain it are joined to it."""
    text = found.text.strip()
    if re.search(r"(: Failure|FAILED:|Failed!)$", text):
        rest = [row.strip() for row in output[found.start : found.start + _LONGEST_ROW].split("\n")[1:] if row.strip()]
        ends = [n for n, row in enumerate(rest) if re.match(r"[\[|]|[-=.]{5}|\S+: (Failure|FAILED)", row)]
        text = " ".join([text.removesuffix(" Failure"), *rest[: min([*ends, 5])]])
    elif text.startswith(("--- ", "@@ ")):
        rows = output[found.start : found.start + 10 * _LONGEST_ROW]
        old, new = (re.search(rf"^{sign}(?!{sign}{sign} )(.*)", rows, re.MULTILINE) for sign in ("-", r"\+"))
        text = f"The output differs: {old[1][:80] if old else ''!r} against {new[1][:80] if new else ''!r}"
    return re.sub(r"\s+", " ", text)
