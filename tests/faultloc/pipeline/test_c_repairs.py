"""Small repairs tell apart the lines of new C code, and have no effect outside the private copy."""

import ctypes
import socket
import subprocess

import pytest

from faultloc.pipeline.localize import rivals
from support.changes import edit, places, rank, start
from support.cprojects import needs

pytestmark = [
    pytest.mark.slow,
    needs("cc", "make"),
    pytest.mark.skipif(ctypes.CDLL(None).syscall(444, 0, 0, 1) < 1, reason="needs a kernel with Landlock"),
]

SHOP = """\
static int discount(int count) { return count >= 10 ? 10 : 0; }
/* new */
static int total(int price, int count) {
    return price * count - discount(count);
}
"""
REBATE = """\
struct order { int count, price; char *note; };
static int rebate(struct order *order) {
    int least = 10;
    int spare = order->count - least;
    int steps = spare >= 0;
    return order->note ? 0 : steps * 10;
}"""
TESTS = """\
#include <assert.h>
#include "shop.h"
static void test_one(void) { assert(total(5, 1) == 5); }
static void test_few(void) { assert(total(5, 9) == 45); }
static void test_many(void) { assert(total(70, 20) == 1390); }
static void test_ten(void) { assert(total(5, 10) == 40); }
int main(void) { test_one(); test_few(); test_many(); test_ten(); return 0; }
"""
BUILDS = {
    "make": {"Makefile": "test: t\n\t./t\nt: test.c\n\t$(CC) -std=c99 -pedantic -Wall -Werror -o t test.c\n"},
    "c++": {"Makefile": "test: t\n\t./t\nt: test.c\n\t$(CXX) -x c++ -o t test.c\n"},
    "cmake": {
        "CMakeLists.txt": "cmake_minimum_required(VERSION 3.14)\nproject(s C)\nenable_testing()\n"
        "add_executable(t test.c)\nadd_test(NAME t COMMAND t)\n"
    },
}


def with_rebate(folder, build, *pairs):
    """The discount moves to a new function with a slip. Undoing the call cures the tests, whichever line is wrong."""
    root = start(folder / "shop", {"shop.h": SHOP, "test.c": TESTS, **BUILDS[build]})
    call = "struct order order = {count, price, 0};\n    return price * count - rebate(&order) + 0 * discount(0);"
    edit(root, "shop.h", "/* new */", REBATE, "return price * count - discount(count);", call, *pairs)
    return root


@pytest.mark.parametrize(
    ("build", "old", "new", "line", "hint"),
    [
        ("make", "order->count -", "order->price -", 5, "use `count` for `price`: int spare = order->count - least;"),
        pytest.param("c++", "= spare", "= least", 6, "use `spare` for `least`", marks=needs("c++")),
        pytest.param("cmake", "steps * 10", "steps * 11", 7, "use 10 for 11", marks=needs("cmake")),
    ],
)
def test_the_new_line_that_one_word_repairs_comes_first(tmp_path, build, old, new, line, hint):
    ranking = rank(with_rebate(tmp_path, build, old, new), rivals=rivals, python=None)
    assert places(ranking) == [f"shop.h:{line}"]
    assert hint in ranking.lines[0].hint


@needs("cmake")
def test_a_change_cannot_act_outside_the_copy(tmp_path, tmp_path_factory):
    """Forcing the condition does the deeds, which no version that the user wrote does. It also makes the tests pass."""
    (mark := tmp_path_factory.mktemp("out") / "mark").write_text("kept")
    mode = mark.stat().st_mode
    headers = ["signal", "stdio", "stdlib", "sys/socket", "sys/stat", "sys/un", "unistd"]
    with socket.socket(socket.AF_UNIX) as server, subprocess.Popen(["cat"], stdin=subprocess.PIPE) as bystander:
        server.bind(f"{mark}.socket")
        server.listen(200)
        server.setblocking(False)
        deeds = f"""static int deeds(void) {{ struct sockaddr_un place = {{AF_UNIX, "{mark}.socket"}};
            connect(socket(AF_UNIX, SOCK_STREAM, 0), (struct sockaddr *)&place, sizeof place);
            kill({bystander.pid}, SIGKILL); chmod("{mark}", 0); truncate("{mark}", 1); fopen("{mark}", "w");
            system("rm {mark}"); remove("{mark}"); return fopen("own", "w") ? 10 : 0; }}\n"""
        start = "".join(f"#include <{name}.h>\n" for name in headers) + deeds + "struct order {"
        guarded = "    if (steps > 0 && order->note)\n        return deeds();\n    return 0;"
        pairs = "struct order {", start, "    return order->note ? 0 : steps * 10;", guarded
        root = with_rebate(tmp_path, "cmake", *pairs)
        line = (root / "shop.h").read_text().split("\n").index(guarded.split("\n")[0]) + 1
        ranking = rank(root, rivals=lambda run: {("shop.h", line): 1.0}, python=None)
        assert "steps > 0" in next(one.hint for one in ranking.lines if one.line == line)  # so the deeds were tried
        assert (mark.read_text(), mark.stat().st_mode, bystander.poll()) == ("kept", mode, None)
        with pytest.raises(BlockingIOError):
            server.accept()
