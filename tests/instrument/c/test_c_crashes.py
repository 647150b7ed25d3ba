"""However a test ends, it keeps the lines that it reached, and gains none."""

import pytest

from support.cprojects import COMPILERS, collect, lines, marked, needs, outcomes, result, write

pytestmark = pytest.mark.slow

LIBRARY = """\
    #include <assert.h>
    #include <signal.h>
    #include <stdlib.h>
    #include <string.h>
    #include <unistd.h>
    int *nowhere, zero;
    void (*no_function)(void);
    static int recurse(int n) {
        return recurse(n + 1) + 1; /* overflow */
    }
    static void overrun(void) {
        char *block = malloc(5000);
        memset(block, 255, 5100);
        block = malloc(200000 - zero); /* heap */
    }
    int play(char how) {
        int total = 0; /* before */
        for (int round = 0; round < 3; round++) {
            total += round; /* before */
            if (round < 2)
                continue; /* before */
            if (how == 's') {
                total += *nowhere; /* segfault */
                total++; /* after */
            }
            if (how == 'l') {
                total += strlen((char *)nowhere); /* library */
                total++; /* after */
            }
            if (how == 'c' && zero == 0 && nowhere[1] > 0) /* condition */
                total--; /* after */
            if (how == 'p') {
                no_function(); /* pointer */
                total++; /* after */
            }
            if (how == 'a')
                assert(total == 0); /* assert */
            if (how == 'e')
                _exit(3); /* _exit */
            if (how == 'x')
                exit(3); /* exit */
            if (how == 'o')
                recurse(0);
            if (how == 'm')
                overrun();
            if (how == 'h') {
                signal(SIGTERM, SIG_IGN);
                sleep(100); /* hang */
                total++; /* after */
            }
            if (how == 'k')
                raise(SIGKILL);
            if (total)
                total = 0; /* after */
        }
        return total; /* after */
    }
    """
MAIN = """\
    int play(char);
    int main(int argc, char **argv) {
        int status = 0; /* before */
        status = play(argv[1][0]); /* call */
        if (status)
            status = 1; /* after */
        return status; /* after */
    }
    """
ENDINGS = {
    "s": ("segfault", "crash"),
    "l": ("library", "crash"),
    "c": ("condition", "crash"),
    "p": ("pointer", "crash"),
    "o": ("overflow", "crash"),
    "a": ("assert", "assertion"),
    "e": ("_exit", "assertion"),
    "x": ("exit", "assertion"),
    "h": ("hang", "timeout"),
}


@pytest.fixture(scope="module", params=COMPILERS)
def run(request, tmp_path_factory):
    files = {"end.c": LIBRARY, "main.c": MAIN, "hide.map": "{ global: play; local: *; };"}
    root = write(tmp_path_factory.mktemp("crashes") / "project", files)
    cc = request.param
    build = f"{cc} -O2 -s -shared -fPIC -Wl,--version-script=hide.map end.c -o libend.so && {cc} main.c -L. -lend -o t"
    tests = [f"./t {how}" for how in (*ENDINGS, "m", "k", "-")] + ["./t s | cat; false"]
    return collect(root, tests, build=build, timeout=4, env={"LD_LIBRARY_PATH": "."}, recheck=False)


@pytest.mark.parametrize("how", ENDINGS)
def test_lines_and_stack(run, how):
    name, (mark, kind) = f"./t {how}", ENDINGS[how]
    test = result(run, name)
    assert (test.outcome, test.kind) == ("failed", kind)
    assert [(frame.path, frame.function) for frame in test.frames[:2]] == [("main.c", "main"), ("end.c", "play")]
    assert {test.frames[0].line} == marked(run, "main.c", "call")
    assert marked(run, "end.c", mark) & {frame.line for frame in test.frames[-2:]}
    for path, last in (("end.c", mark), ("main.c", "call")):
        assert lines(run, name, path) >= marked(run, path, "before") | marked(run, path, last)
        assert not lines(run, name, path) & marked(run, path, "after")


def test_an_overrun_heap_still_saves_its_counters(run):
    assert result(run, "./t m").kind == "crash"
    assert lines(run, "./t m", "end.c") >= marked(run, "end.c", "heap")


def test_a_crash_behind_a_shell_is_seen(run):
    test = result(run, "./t s | cat; false")
    assert test.kind == "crash" and "SIGSEGV" in test.message
    assert {test.frames[-1].line} == marked(run, "end.c", "segfault")


def test_sigkill_is_reported_and_the_other_tests_run(run):
    assert (outcomes(run)["./t k"], outcomes(run)["./t -"]) == ("failed", "passed")
    assert any("No coverage came from ./t k" in warning for warning in run.warnings)


@pytest.mark.parametrize("cc", COMPILERS)
def test_a_sanitizer_report_gives_the_stack_and_keeps_the_lines(tmp_path, cc):
    source = """\
        #include <stdlib.h>
        static int last(int *items, int count) {
            int item = items[count]; /* fault */
            item++; /* after */
            return item;
        }
        int main(void) { int *items = calloc(3, sizeof(int));
            free(items);
            return last(items, 2); }
        """
    root = write(tmp_path / "project", {"a.c": source})
    run = collect(root, ["./a"], build=f"{cc} -fsanitize=address a.c -o a", recheck=False)
    [test] = run.tests
    assert test.kind == "crash" and test.message.startswith("AddressSanitizer: heap-use-after-free")
    assert [(frame.function, frame.line) for frame in test.frames] == [("main", 9), ("last", 3)]
    assert [(stack.label, stack.frames[-1].line) for stack in test.stacks] == [("freed here", 8), ("allocated here", 7)]
    assert lines(run, "./a", "a.c") == {2, 3, 7, 8, 9}


@needs("gcc")
def test_forks_threads_floods_and_daemons(tmp_path):
    source = """\
        #include <pthread.h>
        #include <stdio.h>
        #include <sys/wait.h>
        #include <unistd.h>
        static void *work(void *unused) {
            return NULL; /* ran */
        }
        int main(int argc, char **argv) {
            pthread_t thread;
            while (argc > 1)
                puts("flood");
            if (!vfork())
                _exit(0);
            if (!fork()) {
                getpid(); /* ran */
                _exit(0);
            }
            while (wait(NULL) > 0);
            pthread_create(&thread, NULL, work, NULL);
            return pthread_join(thread, NULL); /* ran */
        }
        """
    root, pid = write(tmp_path / "project", {"a.c": source}), tmp_path / "pid"
    tests = ["./a", "./a flood", f"setsid sleep 100 & echo $! > {pid}"]
    run = collect(root, tests, build="gcc a.c -o a -pthread", timeout=2)
    assert lines(run, "./a", "a.c") >= marked(run, "a.c", "ran")
    assert result(run, "./a flood").kind == "timeout" and len(result(run, "./a flood").message) < 3000
    command = type(pid)(f"/proc/{pid.read_text().strip()}/cmdline")
    assert not command.exists() or not command.read_bytes()


@needs("gcc-12")
@pytest.mark.parametrize("ending", ["abort()", "return 1"])
def test_counters_are_rescued_from_a_heap_on_which_nothing_can_be_allocated(tmp_path, ending):
    source = f"""\
        #include <stdlib.h>
        #include <string.h>
        int main(int argc, char **argv) {{
            for (int size = 24; size < 1040; size += 16) {{
                char *first = malloc(size), *second = malloc(size);
                free(first), free(second);
                memset(second, 'A', 8); /* ran */
                first = malloc(size);
            }}
            if (argc)
                {ending}; /* ran */
            return 0; /* after */
        }}
        """
    run = collect(write(tmp_path / "project", {"a.c": source}), ["./a"], build="gcc-12 a.c -o a", recheck=False)
    assert lines(run, "./a", "a.c") >= marked(run, "a.c", "ran")
    assert not lines(run, "./a", "a.c") & marked(run, "a.c", "after")


@pytest.mark.parametrize("cc", COMPILERS)
def test_crashes_that_destroy_the_evidence(tmp_path, cc):
    source = """\
        #include <pthread.h>
        #include <signal.h>
        #include <stdlib.h>
        static int table[4], *nowhere;
        static void again(int number) { signal(number, SIG_DFL), raise(number); }
        static void leave(int number) { exit(2); }
        static void *deep(void *unused) {
            return (char *)deep(unused) + 1; /* t */
        }
        int main(int argc, char **argv) {
            pthread_t thread;
            char how = argv[1][0]; /* ran */
            if (how == 't')
                pthread_create(&thread, NULL, deep, NULL), pthread_join(thread, NULL);
            for (unsigned n = 0; how == 'g'; n++)
                table[n] = -1; /* g */
            signal(SIGSEGV, how == 'r' ? again : leave);
            argc = *nowhere; /* r */ /* x */
            return argc; /* after */
        }
        """
    root = write(tmp_path / "project", {"a.c": source})
    run = collect(root, [f"./a {how}" for how in "rxtg"], build=f"{cc} a.c -o a -pthread", recheck=False)
    for how, test in zip("rxtg", run.tests, strict=True):
        assert test.message.startswith("Crashed with SIGSEGV")
        assert marked(run, "a.c", how) & {frame.line for frame in test.frames[-2:]}
        assert lines(run, test.id, "a.c") >= marked(run, "a.c", how)
        assert lines(run, test.id, "a.c") >= marked(run, "a.c", "ran") or (cc, how) == ("clang", "t")  # see docs/c.md
        assert not lines(run, test.id, "a.c") & marked(run, "a.c", "after")


@pytest.mark.parametrize("cxx", [pytest.param(name, marks=needs(name)) for name in ("g++", "clang++")])
def test_cpp_exceptions_caught_and_uncaught(tmp_path, cxx):
    header = """\
        #include <stdexcept>
        template <typename T> struct Box {
            T get(int at) const {
                if (at > 0) /* both */
                    throw std::out_of_range("no such item"); /* throws */
                return T(); /* returns */
            }
        };
        """
    tests = """\
        #include "box.hpp"
        static void test_first() { Box<int>().get(0); }
        static void test_caught() { try { Box<char>().get(1); } catch (...) {} }
        static void test_uncaught() { Box<int>().get(2); }
        int main() { test_first(); test_caught(); test_first(); test_uncaught(); }
        """
    root = write(tmp_path / "project", {"box.hpp": header, "test.cpp": tests})
    run = collect(root, ["./t"], build=f"{cxx} test.cpp -o t", recheck=False)
    throws, returns = marked(run, "box.hpp", "throws"), marked(run, "box.hpp", "returns")
    ran = [lines(run, f"./t::test_{name}", "box.hpp") & (throws | returns) for name in ("first", "caught", "uncaught")]
    assert ran == [returns, throws, throws]
    failure = result(run, "./t::test_uncaught")
    assert failure.message.startswith("Uncaught std::out_of_range: no such item")
    assert (failure.frames[-1].function, {failure.frames[-1].line}) == ("get", throws)
