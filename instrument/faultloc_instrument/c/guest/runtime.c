/* Linked into every instrumented program and shared library. However a process ends, it saves the coverage
 * counters, and it records the stack if the end was not a return from main.
 *
 * Each module has its own copy of this file and of the compiler's counters. The copies find each other through
 * the handler of STOP_SIGNAL, because a linker script can hide any symbol. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <link.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdio_ext.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <time.h>
#include <ucontext.h>
#include <unistd.h>
#include <unwind.h>

#define WEAK __attribute__((weak))
#define LOCAL __attribute__((visibility("hidden")))
/* An overrun of a static array runs towards higher addresses. This file is linked first, so its data lies below. */
#define SAFE static __attribute__((section(".data")))
#define SPARE_STACK (1 << 17)
#define STOP_SIGNAL (SIGRTMAX - 3)
#define MAX_PLACES 200
#define MAX_DEPTH 2000000

enum request { SAVE = 0, RESET = -1, SHARE_JOURNAL = -2 };
typedef void (*handler)(int, siginfo_t *, void *);

extern void __gcov_dump(void), __gcov_reset(void);
extern int __real_sigaction(int, const struct sigaction *, struct sigaction *);
extern int on_exit(void (*)(int, void *), void *) WEAK;
extern void __real_exit(int) __attribute__((noreturn));
extern void __sanitizer_set_death_callback(void (*)(void)) WEAK;
extern void *__libc_malloc(size_t) WEAK;
extern void __libc_free(void *) WEAK;

SAFE char folder[2048]; /* copied at the start: a test may change its environment */
SAFE handler earlier_module;
SAFE pid_t owner; /* a child of vfork shares its parent's counters, and must leave them alone */
SAFE volatile sig_atomic_t saved, dying, stage, caught;
/* Saving allocates, and must succeed on a heap that the test has overrun. One large block would not be on the heap. */
SAFE void *reserve[2];
SAFE struct sigaction programs_own[32];

SAFE struct { ElfW(Addr) address; long times; int exact; } places[MAX_PLACES];
SAFE int place_count, report;

static void release_reserve(void)
{
    void *first = reserve[0], *second = reserve[1];
    reserve[0] = reserve[1] = NULL;
    if (first)
        __libc_free(first), __libc_free(second);
}

static void on_signal(int number, siginfo_t *info, void *context);

static handler newest_module(void)
{
    struct sigaction action;
    __real_sigaction(STOP_SIGNAL, NULL, &action);
    return action.sa_flags & SA_SIGINFO ? action.sa_sigaction : NULL;
}

static void ask_modules(enum request request)
{
    handler first = newest_module();
    (first ? first : on_signal)(request, NULL, NULL);
}

static void give_spare_stack(void);

#include "journal.c"

static void give_spare_stack(void)
{
    stack_t stack;
    if (!sigaltstack(NULL, &stack) && stack.ss_flags & SS_DISABLE && (stack.ss_sp = pages(SPARE_STACK))) {
        stack.ss_size = SPARE_STACK, stack.ss_flags = 0;
        sigaltstack(&stack, NULL);
    }
}

static _Unwind_Reason_Code note_frame(struct _Unwind_Context *frame, void *depth)
{
    int exact = 0, n = 0;
    ElfW(Addr) address = _Unwind_GetIPInfo(frame, &exact);
    address -= !exact; /* a return address may belong to the next line */
    while (n < place_count && places[n].address != address)
        n++;
    if (n == MAX_PLACES || ++*(long *)depth > MAX_DEPTH)
        return _URC_END_OF_STACK;
    place_count += n == place_count;
    places[n].address = address;
    places[n].exact = exact;
    places[n].times++;
    return _URC_NO_REASON;
}

static int write_place(struct dl_phdr_info *found, size_t size, void *index)
{
    char path[2048], row[2200];
    int n = *(int *)index, segment;
    ElfW(Addr) offset = places[n].address - found->dlpi_addr;
    for (segment = 0; segment < found->dlpi_phnum; segment++) {
        const ElfW(Phdr) *part = &found->dlpi_phdr[segment];
        if (part->p_type != PT_LOAD || offset - part->p_vaddr >= part->p_memsz)
            continue;
        memset(path, 0, sizeof path);
        if (*found->dlpi_name)
            strncpy(path, found->dlpi_name, sizeof path - 1);
        else if (readlink("/proc/self/exe", path, sizeof path - 1) < 0)
            return 1;
        size = snprintf(row, sizeof row, "%lx %ld %d %s\n", (unsigned long)offset, places[n].times, places[n].exact,
                        path);
        return write(report, row, size) != 0;
    }
    return 0;
}

static void write_places(void)
{
    int n, count = place_count;
    place_count = 0;
    for (n = 0; n < count; n++)
        dl_iterate_phdr(write_place, &n);
}

/* A file with how the process ended and the journal's last mark, then "offset times interrupted module" for each
 * frame, innermost first. A frame that was not interrupted is in a call. */
static void save_stack(const char *how, int number)
{
    char text[sizeof folder + 80];
    long depth = 0;
    word last = journal ? journal->number : 0;
    snprintf(text, sizeof text, "%s/stack.%ld.%d", folder, (long)owner, strcmp(how, "caught") ? 0 : caught);
    if (!*folder || (report = open(text, O_WRONLY | O_CREAT | O_TRUNC, 0666)) < 0)
        return;
    if (write(report, text, snprintf(text, sizeof text, "%s %d %ld %llu\n", how, number, (long)owner, last)) > 0) {
        memset(places, 0, sizeof places);
        _Unwind_Backtrace(note_frame, &depth);
        write_places();
    }
    close(report);
}

static void die_of(int number)
{
    struct sigaction action = {0};
    sigset_t signals;
    __real_sigaction(number, &action, NULL);
    sigemptyset(&signals);
    sigaddset(&signals, number);
    sigprocmask(SIG_UNBLOCK, &signals, NULL);
    raise(number);
}

/* After a call through a bad pointer no frame can be unwound, so pretend to be back at the call. */
static void undo_wild_call(siginfo_t *info, ucontext_t *context)
{
#if defined(__x86_64__)
    greg_t *registers = context->uc_mcontext.gregs;
    if ((void *)registers[REG_RIP] == info->si_addr) {
        registers[REG_RIP] = *(greg_t *)registers[REG_RSP] - 1;
        registers[REG_RSP] += sizeof(greg_t);
    }
#elif defined(__aarch64__)
    if ((void *)context->uc_mcontext.pc == info->si_addr)
        context->uc_mcontext.pc = context->uc_mcontext.regs[30] - 4;
#endif
}

static void serve(enum request request, void *answer)
{
    if (request == SHARE_JOURNAL && journal) {
        *(struct journal **)answer = journal;
    } else if (request == RESET) {
        __gcov_reset();
    } else if (request == SAVE && !saved) {
        saved = 1;
        release_reserve();
        __gcov_dump();
    }
    if (earlier_module)
        earlier_module(request, NULL, answer);
}

/* Takes signals, and requests from other modules. Any step can crash too, and then the next one is taken. */
static void on_signal(int number, siginfo_t *info, void *context)
{
    if (number <= 0) {
        serve(number, context);
        return;
    }
    if (getpid() != owner)
        die_of(number);
    if (!dying) {
        dying = number;
        alarm(3); /* the interrupted code may hold the heap's lock */
        if (number == SIGSEGV)
            undo_wild_call(info, context);
    }
    if (stage < 1)
        stage = 1, interrupt_journal(END, -dying);
    if (stage < 2)
        stage = 2, save_stack(dying == STOP_SIGNAL ? "stop" : "signal", dying);
    if (stage < 3)
        stage = 3, write_places(); /* of a smashed stack, the frames that were found */
    if (stage < 4)
        stage = 4, ask_modules(SAVE);
    die_of(dying);
}

static int is_crash(int number)
{
    return number == SIGSEGV || number == SIGBUS || number == SIGFPE || number == SIGILL || number == SIGABRT;
}

/* Comes before a handler of the program's own, which may exit, jump away or raise the signal again. */
static void before_own_handler(int number, siginfo_t *info, void *context)
{
    struct sigaction own = programs_own[number], ours;
    if (dying)
        on_signal(number, info, context);
    if (caught < 20 && getpid() == owner) {
        ucontext_t copy = *(ucontext_t *)context;
        caught++;
        interrupt_journal(CAUGHT, -number);
        if (number == SIGSEGV)
            undo_wild_call(info, context);
        save_stack("caught", number);
        ((ucontext_t *)context)->uc_mcontext = copy.uc_mcontext;
    }
    if (own.sa_flags & SA_RESETHAND && !__real_sigaction(STOP_SIGNAL, NULL, &ours))
        __real_sigaction(number, &ours, NULL);
    own.sa_flags & SA_SIGINFO ? own.sa_sigaction(number, info, context) : own.sa_handler(number);
}

/* To the program, faultloc's handlers look like the default, and its own like what it installed. */
WEAK LOCAL int __wrap_sigaction(int number, const struct sigaction *wanted, struct sigaction *old)
{
    struct sigaction action, was, own;
    if (!*folder || !is_crash(number))
        return __real_sigaction(number, wanted, old);
    own = programs_own[number];
    if (wanted && (action = *wanted).sa_handler == SIG_DFL) {
        __real_sigaction(STOP_SIGNAL, NULL, &action);
    } else if (wanted && action.sa_handler != SIG_IGN) {
        programs_own[number] = action;
        action.sa_sigaction = before_own_handler;
        action.sa_flags = (action.sa_flags | SA_SIGINFO | SA_ONSTACK) & ~SA_RESETHAND;
    }
    if (__real_sigaction(number, wanted ? &action : NULL, &was))
        return -1;
    if (was.sa_sigaction == on_signal || was.sa_sigaction == newest_module())
        memset(&was, 0, sizeof was);
    if (old)
        *old = was.sa_sigaction == before_own_handler ? own : was;
    return 0;
}

static sighandler_t install(int number, sighandler_t own, int flags)
{
    struct sigaction action = {0}, old;
    action.sa_handler = own, action.sa_flags = flags;
    return __wrap_sigaction(number, &action, &old) ? SIG_ERR : old.sa_handler;
}

extern sighandler_t __real_signal(int, sighandler_t);
WEAK LOCAL sighandler_t __wrap_signal(int number, sighandler_t own)
{
    return is_crash(number) ? install(number, own, SA_RESTART) : __real_signal(number, own);
}

/* What glibc makes of `signal` under -ansi or -std=c99. */
WEAK LOCAL sighandler_t __wrap___sysv_signal(int number, sighandler_t own)
{
    return install(number, own, SA_RESETHAND | SA_NODEFER);
}

static void on_sanitizer_death(void)
{
    interrupt_journal(END, 1);
    save_stack("sanitizer", 0);
    ask_modules(SAVE);
}

WEAK LOCAL void __wrap_exit(int status)
{
    if (journal && getpid() == owner) /* the functions that are under way do not return */
        fflush(stdout), interrupt_journal(EXIT, status & 255);
#ifndef __clang__ /* gcc's counters allow for calls that never return; clang's need the stack to add up */
    if (status)
#endif
        if (getpid() == owner)
            save_stack("exit", status);
    __real_exit(status);
}

/* These replace libc's, so that calls from a test framework's own library are caught too. */
WEAK void _exit(int status)
{
    if (getpid() == owner && !saved) {
        interrupt_journal(END, status & 255);
        save_stack("exit", status);
        ask_modules(SAVE);
    }
    for (;;)
        syscall(SYS_exit_group, status);
}

WEAK void _Exit(int status) { _exit(status); }

static void after_fork(void)
{
    owner = getpid();
    if (journal && !earlier_module)
        fork_journal();
}

static void limit(int resource, rlim_t bytes)
{
    struct rlimit limits = {bytes, bytes};
    setrlimit(resource, &limits);
}

#include "fence.c"

/* While a Makefile or script is searched for its tests, it is enough to know that a command starts this program. */
static void answer_probe(void)
{
    const char *path = getenv("FAULTLOC_PROBE");
    if (path && *path && close(open(path, O_WRONLY | O_CREAT, 0666)) == 0)
        kill(0, SIGKILL);
}

/* The counters of all objects are registered by now. */
__attribute__((constructor(102))) static void start(void)
{
    static const int fatal[] = {SIGSEGV, SIGBUS,  SIGFPE,  SIGILL,  SIGABRT, SIGTRAP, SIGSYS,  SIGTERM,
                                SIGINT,  SIGQUIT, SIGHUP,  SIGALRM, SIGPIPE, SIGXCPU, SIGXFSZ};
    const char *setting = getenv("FAULTLOC_OUTPUT");
    struct sigaction action, old;
    struct journal *shared = NULL;
    size_t n;
    answer_probe();
    if (!setting)
        return;
    strncpy(folder, setting, sizeof folder - 1);
    owner = getpid();
    pthread_atfork(NULL, NULL, after_fork);
    if (__libc_malloc && __libc_free)
        reserve[0] = __libc_malloc(100000), reserve[1] = __libc_malloc(100000);
    if (__sanitizer_set_death_callback)
        __sanitizer_set_death_callback(on_sanitizer_death);
    else if ((setting = getenv("FAULTLOC_MEMORY")))
        limit(RLIMIT_DATA, strtoull(setting, NULL, 10));
    limit(RLIMIT_CORE, 0);
    give_spare_stack();
    memset(&action, 0, sizeof action);
    action.sa_sigaction = on_signal;
    action.sa_flags = SA_SIGINFO | SA_ONSTACK | SA_NODEFER;
    sigaddset(&action.sa_mask, STOP_SIGNAL);
    earlier_module = newest_module();
    if (earlier_module)
        earlier_module(SHARE_JOURNAL, NULL, &shared);
    join_journal(shared);
    take_change(!earlier_module);
    __real_sigaction(STOP_SIGNAL, &action, NULL);
    for (n = 0; !earlier_module && n < sizeof fatal / sizeof *fatal; n++)
        if (!__real_sigaction(fatal[n], NULL, &old) && old.sa_handler == SIG_DFL)
            __real_sigaction(fatal[n], &action, NULL);
}

/* The compiler's own saving comes next. */
__attribute__((destructor(101))) static void finish(void)
{
    if (journal && !--journal->modules)
        fflush(stdout), interrupt_journal(END, journal->status);
    saved = 1;
    release_reserve();
}

#include "cases.c"
