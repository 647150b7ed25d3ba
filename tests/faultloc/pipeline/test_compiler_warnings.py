"""What the compiler says of a changed line counts against it, though the project's own build says nothing."""

import pytest

from support.changes import edit, places, rank, start
from support.cprojects import COMPILERS, needs

pytestmark = [pytest.mark.slow, needs("make")]

WORDS = """\
#include <string.h>
#include "limit.h"
#include "made.h"
static int is_blank(char c) { return c == BLANK; }
int words(const char *text) {
    int count = 0, size = strlen(text), at;
    for (at = 0; at < size && at < LIMIT; at++)
        count += !is_blank(text[at]) && (!at || is_blank(text[at - 1]));
    return count;
}
"""
LETTERS = """\
static int letters(const char *text, int *last) {
    int count;
    int at = 0;
    count = 0;
    while (text[at] && at < LIMIT) {
        count += text[at] != BLANK;
        at++;
    }
    if (at > 0)
        *last = text[at - 1];
    return count;
}
"""
TEST = '#include <assert.h>\nint words(const char *);\nint main(void) { assert(words("a b") == 2); return 0; }\n'
MAKEFILE = """\
test: t
\t./t
t: test.c src/words.c made.h
\t$(CC) -w -std=c99 -Iinclude -I . '-DBLANK=(32)' -o t test.c src/words.c
made.h:
\techo '#define MADE' >$@
"""


@pytest.fixture
def root(tmp_path):
    files = {"src/words.c": WORDS, "include/limit.h": "#define LIMIT 99\n", "test.c": TEST, "Makefile": MAKEFILE}
    return start(tmp_path / "words", files)


def with_letters(root, *pairs):
    """New code in a header, which only a new check runs."""
    edit(root, "include/limit.h", "99\n", f"99\n{LETTERS}")
    edit(root, "src/words.c", "int words(", "int all(const char *t, int *l) { return letters(t, l); }\nint words(")
    check = 'int last = 0; assert(all("a b", &last) == 2 && last == 98);'
    edit(root, "test.c", "int main(void) {", f"int all(const char *, int *);\nint main(void) {{\n{check}\n")
    edit(root, "include/limit.h", *pairs)


@pytest.mark.parametrize("compiler", COMPILERS)
@pytest.mark.parametrize(
    ("old", "new", "line", "said"),
    [("*last = text", "last = text", 11, "pointer"), ("(at > 0)", "(at > at)", 10, "self-comparison")],
)
def test_a_new_line_that_the_compiler_warns_of_comes_first(root, compiler, old, new, line, said):
    with_letters(root, old, new)
    ranking = rank(root, python=None, isolate=False, env={"CC": compiler})
    assert places(ranking) == [f"include/limit.h:{line}"]
    assert any(text.startswith("the compiler warns: ") and said in text for text in ranking.lines[0].why)


@needs("gcc")
def test_a_line_that_was_the_last_to_use_a_function_is_told_so(root):
    edit(root, "src/words.c", "!is_blank(text[at]) && (!at || is_blank(text[at - 1]))", "text[at] != 0")
    edit(root, "src/words.c", "at++)", "++at)", "return count;", "return 0 + count;")
    first = rank(root, python=None, isolate=False).lines[0]
    assert (first.line, first.why[1]) == (8, "it used to use `is_blank`, which nothing uses now")


@needs("gcc")
def test_a_warning_that_many_lines_get_is_a_habit_and_no_sign(root):
    idle = "    at == 0;\n"
    with_letters(root, "text[at - 1]", "text[at]", "    count = 0;\n", "    count = 0;\n" + idle)
    assert places(rank(root, python=None, isolate=False)) == ["include/limit.h:6"]
    edit(root, "include/limit.h", idle, idle * 4)
    assert not any("compiler" in text for one in rank(root, python=None, isolate=False).lines for text in one.why)
