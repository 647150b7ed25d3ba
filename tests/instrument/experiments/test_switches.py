"""One build with many changes behaves, for each number, as a build of that change alone."""

import subprocess
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from faultloc_instrument.experiments.c_mixups import CMixups
from faultloc_instrument.experiments.operators import changes_from, edits_for
from faultloc_instrument.experiments.placing import moves
from faultloc_instrument.experiments.switches import Switches, can_switch
from faultloc_instrument.runs.run import Source
from faultloc_instrument.trees import parse
from support.cprojects import needs

CODE = """\
struct box { int low, high; char *name; };
static int LIMIT = 3;
int weigh(int n, int m, struct box *box) {
    static int calls = 1;
    int sum = n - box->low, /* the rest
                               comes later */ i = 0;
    for (i = m; i < 5 && i > -5; i += 2)
        if (i == n) continue; else sum += i;
    switch (n & 3) {
    case 1:
        sum -= box->high;
    case 2:
        sum = sum > LIMIT ? sum // at most
                          : m;
    }
    sum *= 3;
    sum -= n;
    return sum * calls + __LINE__;
}
"""
MAIN = """
extern int printf(const char *, ...), atoi(const char *), setitimer(int, long *, long *);
int faultloc_change;
int main(int count, char **words) {
    struct box box = {1, 7, "box"};
    setitimer(2, (long[]){0, 0, 0, 30000}, 0); /* some changes loop for ever */
    faultloc_change = atoi(words[1]);
    for (int n = 0; n < 24; n++) printf("%d ", weigh(n % 6, n / 6, &box));
}
"""


def changes_to(text, path="a.c"):
    tree = parse(Source(path, text))
    mixups = CMixups(tree, ())
    own = ((one, [*edits_for(tree, one), *mixups.edits(one)]) for one in tree.statements[1:])
    return [change for one, edits in own for change in (*changes_from(tree, one, edits), *moves(tree, one))]


def build(folder, text, compiler="cc", name="a.c"):
    folder.mkdir(exist_ok=True)
    (folder / name).write_text(text)
    return subprocess.run([compiler, name], cwd=folder, capture_output=True, text=True)


def output(folder, number):
    return subprocess.run([folder / "a.out", str(number)], capture_output=True).stdout


@pytest.mark.slow
@pytest.mark.parametrize("compiler", [pytest.param(name, marks=needs(name)) for name in ("gcc", "clang")])
def test_each_number_gives_what_its_change_gives_alone(tmp_path, compiler):
    changes = dict(enumerate(filter(can_switch, changes_to(CODE)), 1))
    changes = {n: one for n, one in changes.items() if "__LINE__" not in one.code and "delete" not in one.words}
    step = 3 if compiler == "gcc" else 9
    changes = {n: one for n, one in changes.items() if n % step == 0 or "next statement" in one.words}
    assert any("next statement" in one.words for one in changes.values())
    assert len({one.statement.line for one in changes.values()}) >= 5
    assert not build(tmp_path, Switches(changes).texts["a.c"] + MAIN, compiler).returncode

    def alone(number):
        build(tmp_path / str(number), (changes[number].text if number else CODE) + MAIN, compiler)
        return output(tmp_path / str(number), 0)

    with ThreadPoolExecutor(2) as pool:
        wanted = list(pool.map(alone, [0, *changes]))
    assert [output(tmp_path, number) for number in (0, *changes)] == wanted
    assert len(set(wanted)) > len(wanted) // 2


def test_what_the_compiler_must_know_is_not_switched():
    fixed = {change.statement.line for change in changes_to(CODE) if not can_switch(change)}
    assert fixed == {2, 4, 10, 12}


@pytest.mark.slow
@pytest.mark.parametrize("compiler", [pytest.param(name, marks=needs(name)) for name in ("gcc", "clang", "g++")])
def test_the_changes_that_do_not_compile_are_named(tmp_path, compiler):
    text = """\
struct box { int low; char *name; }; struct pen { int ink; }; struct nib { int low, ink, name; };
#define TWICE(x) ((x) * 2)
int f(struct box *box, struct pen *pen) { return pen->ink + *box->name; }
int g(struct box *box) {
    return TWICE(box->low) + 1;
}
int main(void) { return 0; }
"""
    changes = dict(enumerate((one for one in changes_to(text) if one.statement.line == 5), 1))
    switches = Switches(changes)
    refused = switches.refused(build(tmp_path, switches.texts["a.c"], compiler).stderr)
    assert {"use `ink` for `low`", "use `name` for `low`"} <= {changes[number].words for number in refused}
    rest = {number: change for number, change in changes.items() if number not in refused}
    assert "use 2 for 1" in {change.words for change in rest.values()}
    done = build(tmp_path, Switches(rest).texts["a.c"] + "int faultloc_change;\n", compiler)
    assert not done.returncode, done.stderr


@pytest.mark.slow
@needs("gcc", "g++")
@pytest.mark.parametrize(("compiler", "head"), [("gcc", "static"), ("g++", "constexpr")])
def test_a_change_without_a_value_is_refused_alone_and_constexpr_stays_so(tmp_path, compiler, head):
    text = f"void drop(int n) {{}}\n{head} int keep(int n) {{ return n; }}\n{head} int f(int n) {{\n"
    text += "    int m = keep(n + 1);\n    return m;\n}\n" + 'static_assert(f(1) == 2, "");\n' * (compiler == "g++")
    changes = dict(enumerate((one for one in changes_to(text) if one.statement.line == 4), 1))
    switches, end = Switches(changes), "int faultloc_change;\nint main(void) { return f(0); }\n"
    refused = switches.refused(build(tmp_path, switches.texts["a.c"] + end, compiler).stderr)
    assert {changes[number].words for number in refused} == {"use `drop` for `keep`"}
    rest = Switches({number: change for number, change in changes.items() if number not in refused})
    assert not build(tmp_path, rest.texts["a.c"] + end, compiler).returncode


@needs("gcc")
def test_a_name_that_is_not_known_is_refused_everywhere_though_gcc_says_so_once(tmp_path):
    text = "int main(int n, char **v) {\n    n += 1;\n    n *= 2;\n    return n - 3;\n}\n"
    numbers = [one for one in changes_to(text) if one.replacement.isdigit()]
    changes = dict(enumerate([*numbers, *(replace(one, replacement="gone") for one in numbers)], 1))
    switches = Switches(changes)
    refused = switches.refused(build(tmp_path, switches.texts["a.c"], "gcc").stderr)
    assert refused == {number for number, change in changes.items() if change.replacement == "gone"} != set()


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("return items[size];", "return items[size - 1];"),
        ("return items[at++];", "return items[++at];"),
        ("return at & size == 0;", "return (at & size) == 0;"),
        ("return sizeof(items);", "return sizeof(*items);"),
        ("return at & 0x7e;", "return at & 0x7f;"),
        ("if (at = size) go();", "if (at == size) go();"),
        ("while (at && size) go();", "while (at && !(size)) go();"),
        ("strchr(text, 0);", "strrchr(text, 0);"),
        ("at = size;", "at += size;"),
        ("copy(text, items, at);", "copy(items, text, at);"),
    ],
)
def test_mix_ups_of_c_are_put_right(written, meant):
    text = f"int f(int *items, char *text, int at, long size) {{\n{written}\n}}\n"
    assert meant in {change.code for change in changes_to(text)}


def test_only_a_variable_that_is_known_there_and_of_a_like_type_is_offered():
    text = "int f(int a, char *b, long c) {\n{ int gone; }\ng(a);\nint late;\n}\n"
    offered = {change.words for change in changes_to(text) if change.words.endswith("` for `a`")}
    assert offered == {"use `c` for `a`", "use `a - 1` for `a`", "use `a + 1` for `a`"}


def test_members_and_constants_are_offered_from_the_headers():
    header = """
        enum colour { RED = 1, /* not, this */ GREEN };
        typedef struct { int low, high, all[2], *some; int (*call)(int a, int b); unsigned on : 1; } box;
        struct pen { int ink; };
    """
    tree = parse(Source("a.c", "int f(box *b) {\nreturn b->low == RED;\n}\n"))
    edits = CMixups(tree, (), [header]).edits(tree.statements[2])
    assert {edit.text for edit in edits if edit.text.isidentifier()} == {"high", "on", "GREEN"}
