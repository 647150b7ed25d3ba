"""A program that is stopped from outside keeps its stack and gains no line, at whichever instruction it stands."""

import subprocess

import pytest

from support.cprojects import COMPILERS, collect, lines, marked, write

pytestmark = pytest.mark.slow

# `stepper N PROGRAM` lets the program run until it raises SIGUSR1, then N more instructions, and sends it SIGALRM.
STEPPER = """\
    #include <signal.h>
    #include <stdlib.h>
    #include <sys/ptrace.h>
    #include <sys/wait.h>
    #include <unistd.h>
    int main(int argc, char **argv) {
        int status, child = fork();
        if (!child)
            _exit(ptrace(PTRACE_TRACEME, 0, 0, 0) || execvp(argv[2], argv + 2));
        while (waitpid(child, &status, 0) > 0 && WIFSTOPPED(status) && WSTOPSIG(status) != SIGUSR1)
            ptrace(PTRACE_CONT, child, 0, 0);
        for (int left = atoi(argv[1]); left; left--)
            if (ptrace(PTRACE_SINGLESTEP, child, 0, 0) || waitpid(child, &status, 0) < 0)
                return 77;
        kill(child, SIGALRM);
        if (ptrace(PTRACE_DETACH, child, 0, 0))
            return 77;
        waitpid(child, &status, 0);
        return 1;
    }
    """
BRANCHES = """\
    #include <signal.h>
    static int step(unsigned n) {
        if (n % 3) /* ran */
            return 1; /* ran */
        return 2; /* ran */
    }
    int main(int argc, char **argv) {
        unsigned n = 0, odd = 0;
        while (argc && odd != -1u) { /* ran */
            if (n == 99) /* ran */
                raise(SIGUSR1); /* ran */
            if (n++ % 2) /* ran */
                odd ^= step(n); /* ran */
            if (argc > 5) /* ran */
                break; /* after */
        }
        odd++; /* after */
        return odd; /* after */
    }
    """
JUMPS = """\
    #include <signal.h>
    int main(int argc, char **argv) {
        unsigned n = 0, sum = 0;
        do {
            if (n == 99) /* ran */
                raise(SIGUSR1); /* ran */
            switch (n++ % 2) { /* ran */
            case 0:
                sum = n & 2 ? 1 : argc; /* ran */
                break;
            case 1:
                if (argc > 5 || sum > 9) /* ran */
                    goto out; /* after */
                continue;
            default:
                sum = 9; /* after */
            }
            for (int k = 0; k < 1; k++) /* ran */
                sum += k; /* ran */
        } while (argc < 5 || sum); /* ran */
        sum++; /* after */
    out:
        return sum; /* after */
    }
    """
INSTRUCTIONS = 360  # the way back from `raise`, and at least three rounds of each loop


@pytest.mark.parametrize("source", [BRANCHES, JUMPS], ids=["branches", "jumps"])
@pytest.mark.parametrize("cc", COMPILERS)
def test_a_busy_loop_gains_no_line_wherever_it_is_stopped(tmp_path, cc, source):
    stepper = write(tmp_path, {"stepper.c": STEPPER}) / "stepper"
    subprocess.run([cc, "stepper.c", "-o", stepper], cwd=tmp_path, check=True)
    if subprocess.run([stepper, "1", "sh", "-c", "kill -USR1 $$"]).returncode != 1:
        pytest.skip("this system does not allow single steps with ptrace")
    root = write(tmp_path / "project", {"a.c": source})
    run = collect(root, [f"{stepper} {n} ./a" for n in range(INSTRUCTIONS)], build=f"{cc} a.c -o a", recheck=False)
    ran, after = marked(run, "a.c", "ran"), marked(run, "a.c", "after")
    assert [test.id for test in run.tests if not test.frames] == []
    assert {test.frames[-1].line for test in run.tests} >= ran
    assert [test.id for test in run.tests if lines(run, test.id, "a.c") & (ran | after) != ran] == []
