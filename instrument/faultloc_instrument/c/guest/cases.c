/* Listing and selecting the cases of a test framework, by standing between a test program and the framework.
 *
 * Each case that the program offers is written to the file `cases`, as "framework name". If FAULTLOC_CASE is set,
 * only the case of that name runs and is written; if it is empty, all are written and none runs. */

static int offer(const char *framework, const char *group, const char *name)
{
    const char *wanted = getenv("FAULTLOC_CASE");
    char path[sizeof folder + 8], row[1024];
    int file, size;
    if (!*folder)
        return 1;
    snprintf(path, sizeof path, "%s/cases", folder);
    file = open(path, O_WRONLY | O_CREAT | O_APPEND, 0666); /* even an empty file tells that cases can be selected */
    size = snprintf(row, sizeof row, "%s %.400s%s%.400s\n", framework, group, *group ? "/" : "", name);
    if (wanted && *wanted) {
        size_t start = strlen(framework) + 1, length = size - 1 - start;
        if (strlen(wanted) != length || strncmp(wanted, row + start, length))
            return close(file), 0;
    }
    size = write(file, row, size);
    close(file);
    return !wanted || *wanted;
}

typedef void (*function)(void);

extern void __real_UnityDefaultTestRun(function, const char *, int) WEAK;
WEAK LOCAL void __wrap_UnityDefaultTestRun(function body, const char *name, int line)
{
    if (offer("unity", "", name))
        __real_UnityDefaultTestRun(body, name, line);
}

extern void __real_UnityTestRunner(function, function, function, const char *, const char *, const char *,
                                   const char *, unsigned) WEAK;
WEAK LOCAL void __wrap_UnityTestRunner(function setup, function body, function teardown, const char *title,
                                       const char *group, const char *name, const char *file, unsigned line)
{
    if (offer("unity", group, name))
        __real_UnityTestRunner(setup, body, teardown, title, group, name, file, line);
}

struct cmocka_test { const char *name; void (*body)(void **); function setup, teardown; void *state; };

/* cmocka catches a crash and jumps away from it, which would lose the stack and leave the counters unbalanced. */
static void (*cmocka_body)(void **);
static void run_cmocka_body(void **state)
{
    static const int crashes[] = {SIGSEGV, SIGBUS, SIGFPE, SIGILL};
    struct sigaction action;
    size_t n;
    __real_sigaction(STOP_SIGNAL, NULL, &action);
    for (n = 0; n < sizeof crashes / sizeof *crashes; n++)
        __real_sigaction(crashes[n], &action, NULL);
    cmocka_body(state);
}

extern int __real__cmocka_run_group_tests(const char *, const struct cmocka_test *, size_t, function, function) WEAK;
WEAK LOCAL int __wrap__cmocka_run_group_tests(const char *group, const struct cmocka_test *tests, size_t count,
                                              function setup, function teardown)
{
    int failures = 0, one_by_one = *folder && getenv("FAULTLOC_CASE");
    size_t n;
    for (n = 0; n < count; n++) {
        struct cmocka_test test = tests[n];
        if (!test.name || !test.body || !offer("cmocka", group, test.name) || !one_by_one)
            continue;
        cmocka_body = test.body;
        test.body = run_cmocka_body;
        failures += __real__cmocka_run_group_tests(group, &test, 1, setup, teardown);
    }
    return one_by_one ? failures : __real__cmocka_run_group_tests(group, tests, count, setup, teardown);
}

/* From Check 0.13 on, `test` points to a record that begins with the name. Older versions take a seventh argument. */
extern int check_major_version WEAK, check_minor_version WEAK;
extern void __real__tcase_add_test(void *, const char **, long, long, long, long, long) WEAK;
WEAK LOCAL void __wrap__tcase_add_test(void *group, const char **test, long a, long b, long c, long d, long e)
{
    int named = &check_minor_version && (check_major_version > 0 || check_minor_version >= 13);
    if (!named || offer("check", "", *test))
        __real__tcase_add_test(group, test, a, b, c, d, e);
}

/* Criterion lists and selects cases by itself; the collector only needs to know that it is here. */
extern char criterion_initialize[] WEAK;
__attribute__((constructor(103))) static void notice_criterion(void)
{
    const char *wanted = getenv("FAULTLOC_CASE");
    if (criterion_initialize)
        offer("criterion", "", wanted ? wanted : "");
}
