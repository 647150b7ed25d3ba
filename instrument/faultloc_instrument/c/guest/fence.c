/* A program that tries small repairs holds many, and `faultloc_change` says which one is in force. No one wrote that
 * code, so the kernel keeps the process and its children from having effects outside the private copy.
 *
 * This stops accidents, and is no sandbox. The kernel's own headers may not be installed, so its numbers stand here. */
#include <sys/prctl.h>
#include <sys/time.h>

#define UNFENCED 125
enum { CREATE_RULESET = 444, ADD_RULE, RESTRICT_SELF }; /* Landlock's calls, alike on all processors but MIPS */
enum { WRITE_FILE = 1 << 1, MAKE_OR_REMOVE = 0x1ff << 4, MOVE = 1 << 13, TRUNCATE = 1 << 14 };
enum { LOAD = 0x20, IF_EQUAL = 0x15, ANSWER = 0x06, ALLOW = 0x7fff0000, FAIL_WITH = 0x50000 };
#define FIRST_ARGUMENT (__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__ ? 16 : 20)

LOCAL int faultloc_change __attribute__((section(".data")));

static int allow_writes(int rules, const char *path, unsigned long long rights)
{
    struct __attribute__((packed)) { unsigned long long rights; int place; } rule;
    int failed;
    rule.rights = rights, rule.place = open(path, O_PATH | O_CLOEXEC);
    failed = rule.place < 0 || syscall(ADD_RULE, rules, 1, &rule, 0);
    close(rule.place);
    return !failed;
}

/* Landlock: write only in the copy, and where this runtime reports. */
static int fence_files(const char *copy)
{
    long version = syscall(CREATE_RULESET, NULL, 0, 1);
    unsigned long long rights = WRITE_FILE | MAKE_OR_REMOVE | (version > 1 ? MOVE : 0) | (version > 2 ? TRUNCATE : 0);
    int rules = syscall(CREATE_RULESET, &rights, sizeof rights, 0), is_set;
    is_set = rules >= 0 && allow_writes(rules, copy, rights) && allow_writes(rules, folder, rights) &&
             allow_writes(rules, "/dev/null", rights & (WRITE_FILE | TRUNCATE)) && !syscall(RESTRICT_SELF, rules, 0);
    close(rules);
    return is_set;
}

/* seccomp: no socket, no signal to another program, and none of the changes to files that Landlock lets pass. */
static int fence_calls(void)
{
    static const unsigned refused[] = {
        SYS_socket, SYS_truncate, SYS_fchmodat, SYS_fchownat,
#ifdef SYS_chmod
        SYS_chmod, SYS_chown, SYS_lchown,
#endif
    };
    enum { COUNT = sizeof refused / sizeof *refused };
    struct step { unsigned short code; unsigned char yes, no; unsigned value; } steps[COUNT + 7], *next = steps;
    struct { unsigned short length; struct step *steps; } program = {COUNT + 7, steps};
    int n;
    *next++ = (struct step){LOAD, 0, 0, 0};
    for (n = 0; n < COUNT; n++)
        *next++ = (struct step){IF_EQUAL, COUNT - n + 3, 0, refused[n]};
    *next++ = (struct step){IF_EQUAL, 0, 4, SYS_kill};
    *next++ = (struct step){LOAD, 0, 0, FIRST_ARGUMENT};
    *next++ = (struct step){IF_EQUAL, 2, 0, 0}; /* its own group, which holds only this test */
    *next++ = (struct step){IF_EQUAL, 1, 0, getpid()};
    *next++ = (struct step){ANSWER, 0, 0, FAIL_WITH | EPERM};
    *next++ = (struct step){ANSWER, 0, 0, ALLOW};
    return !prctl(PR_SET_SECCOMP, 2, &program, 0, 0);
}

/* FAULTLOC_CHANGE holds the change's number, the milliseconds of CPU time that it may take, and the copy's folder. */
static void take_change(int is_first_module)
{
    char *rest = getenv("FAULTLOC_CHANGE");
    struct itimerval timer = {{0, 0}, {0, 0}};
    long milliseconds;
    if (!rest)
        return;
    faultloc_change = strtol(rest, &rest, 10);
    milliseconds = strtol(rest, &rest, 10);
    if (!is_first_module)
        return;
    if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) || !fence_files(rest + 1) || !fence_calls())
        syscall(SYS_exit_group, UNFENCED);
    timer.it_value.tv_sec = milliseconds / 1000, timer.it_value.tv_usec = milliseconds % 1000 * 1000;
    setitimer(ITIMER_PROF, &timer, NULL);
    limit(RLIMIT_FSIZE, 1 << 30);
}
