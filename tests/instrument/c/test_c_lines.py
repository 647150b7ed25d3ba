"""The lines that are read from the counters, against gcov and llvm-cov themselves."""

import random
import subprocess

import pytest

from faultloc_instrument.c.counters.flow import Flow
from faultloc_instrument.c.counters.notes import UnreadableError, read_notes
from faultloc_instrument.errors import CollectionError
from faultloc_instrument.trees import parse
from support.cprojects import COMPILERS, DRIVER, LIBRARY, collect, lines, marked, needs, write

pytestmark = pytest.mark.slow


def random_program(seed):
    rng = random.Random(seed)

    def block(depth, looping, callable_):
        rows = []
        for _ in range(rng.randint(1, 3)):
            test = f"x % {rng.randint(2, 5)} == 1 {rng.choice(['', '&& x > 9', '|| x < 4'])}"
            kind = rng.choice(["if", "if", "for", "switch", "leave", "call"]) if depth else "plain"
            if kind == "if":
                rows += [f"if ({test}) {{", *block(depth - 1, looping, callable_), "} else {"]
                rows += [*block(depth - 1, looping, callable_), "}"]
            elif kind == "for":
                rows += ["for (unsigned i = x % 3; i; i--) {", *block(depth - 1, True, callable_), "}"]
            elif kind == "switch":
                rows += ["switch (x % 4) {", "case 0:", "x++;", "case 1:", "x += 2;", "break;", "default:", "x--;", "}"]
            elif kind == "leave":
                rows += [f"if ({test})", rng.choice(["return x;", "goto out;", *["break;", "continue;"] * looping])]
            else:
                rows.append(f"x = f{rng.randrange(callable_)}(x);" if kind == "call" and callable_ else "x = half(x);")
        return rows

    rows = ["#include <stdlib.h>", '#include "half.h"']
    for n in range(8):
        rows += [f"unsigned f{n}(unsigned x) {{", *block(3, False, n), "out:", "return x + 1;", "}"]
    return "\n".join([*rows, "int main(int c, char **v) {", "return f7(f6(f5(atoi(v[1])))) % 2;", "}\n"])


OTHER_LAYOUTS = [
    pytest.param("clang -Xclang -coverage-version='B11*'", marks=needs("clang", "llvm-cov")),
    pytest.param("gcc-11", marks=needs("gcc-11", "gcov-11")),
]


@pytest.mark.parametrize("cc", [*COMPILERS, *OTHER_LAYOUTS])
def test_every_test_has_the_lines_that_the_compilers_own_tool_reports(tmp_path, cc):
    header = "static inline unsigned half(unsigned x) {\nif (x % 2)\nreturn 3 * x + 1;\nreturn x / 2;\n}\n"
    root = write(tmp_path / "project", {"src/a.c": random_program(1), "src/half.h": header})
    tests, build = [f"./a {n}" for n in range(40)], f"cd src && {cc} -c a.c -o ../a.o && cd .. && {cc} a.o -o a"
    own = collect(root, tests, build=build, recheck=False)
    tool = collect(
        root,
        tests,
        build=build,
        recheck=False,
        env={"GCOV": "llvm-cov" if "clang" in cc else cc.replace("gcc", "gcov")},
    )
    assert own.sources == tool.sources and [source.path for source in own.sources] == ["src/a.c", "src/half.h"]
    # gcov does not always credit a label that was reached from the line above it.
    labels = {line for line, text in enumerate(own.sources[0].lines) if text == "out:"}
    assert [set(ids) - labels for ids in own.covered] == [set(ids) - labels for ids in tool.covered]
    assert len({ids.tobytes() for ids in own.covered}) > 10


@needs("gcc", "clang", "llvm-cov")
@pytest.mark.parametrize(
    ("tool", "slug", "words"), [("gcov-99", "no-gcov", "Cannot find gcov-99"), ("gcov", "gcov-mismatch", "llvm-cov")]
)
def test_a_missing_or_mismatched_gcov_is_named(tmp_path, tool, slug, words):
    root = write(tmp_path / "project", {"sign.c": LIBRARY, "test.c": DRIVER})
    with pytest.raises(CollectionError, match=words) as caught:
        collect(root, ["./t 1 1"], build="clang sign.c test.c -o t", env={"GCOV": tool})
    assert caught.value.slug == slug and tool in str(caught.value)


@pytest.mark.parametrize("cc", COMPILERS)
def test_line_directives_macros_and_generated_files_lose_no_line(tmp_path, cc):
    files = {
        "renumbered.c": """\
            #define TWICE(x) do { x; x; } while (0)
            #line 900 "gone.y"
            int first(int n) {
                TWICE(n++); /* ran */
                if (n > 100)
                    return 0; /* not */
                return n; /* ran */
            }
            #line 2 "renumbered.c"
            int second(int n) {
                return n + 1; /* ran */
            }
            """,
        "rules.txt": "rules\nint third(int n) {\nreturn n * 2; /* ran */\n}\n",
        "make.sh": """\
            { echo '#line 2 "rules.txt"'; tail -n +2 rules.txt; } > rules.c
            printf 'int fourth(int n) {\\nreturn n; /* ran */\\n}\\n' > made.c
            """,
        "test.c": "int first(int), second(int), third(int), fourth(int);\n"
        "int main(void) { return fourth(third(second(first(1)))); }\n",
    }
    root = write(tmp_path / "project", files)
    run = collect(root, ["./t"], build=f"sh make.sh && {cc} *.c -o t", recheck=False)
    for path in ("renumbered.c", "rules.txt", "made.c"):
        ran = lines(run, "./t", path)
        assert ran >= marked(run, path, "ran") > set() and not ran & marked(run, path, "not")
        tree = parse(run.sources[run.index[path]], ran)
        assert all(tree.owner[line] for line in ran)
    assert any("generates made.c" in warning for warning in run.warnings)


@pytest.mark.parametrize("cc", COMPILERS)
def test_mangled_counter_files_raise_only_our_own_error(tmp_path, cc):
    write(tmp_path, {"a.c": LIBRARY + DRIVER})
    subprocess.run(
        f"{cc} --coverage -c a.c && {cc} --coverage a.o && ./a.out 1 1", shell=True, cwd=tmp_path, check=True
    )
    files, rng, refused = [(tmp_path / name).read_bytes() for name in ("a.gcno", "a.gcda")], random.Random(0), 0
    for _ in range(600):
        notes, counts = mangled = [bytearray(data) for data in files]
        victim = rng.choice(mangled)
        victim[rng.randrange(len(victim))] = rng.randrange(256)
        del victim[rng.randrange(3 * len(victim)) :]
        try:
            Flow(read_notes(bytes(notes)), lambda function: [row[2] for row in function.lines]).executed(bytes(counts))
        except UnreadableError:
            refused += 1
    assert 0 < refused < 600
