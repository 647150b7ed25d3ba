/* Linked into every instrumented program and shared library. However a process ends, it saves the coverage
 * counters, and it records the stack if the end was not a return from main.
 *
 * Each module has its own copy of this file and of the compiler's counters. The copies find each other through
 * the handler of STOP_SIGNAL, because a linker script can hide any symbol. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <link.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <ucontext.h>
#include <unistd.h>
#include <unwind.h>

#define WEAK __attribute__((weak))
#define LOCAL __attribute__((visibility("hidden")))
#define STOP_SIGNAL (SIGRTMAX - 3)
#define MAX_PLACES 200
#define MAX_DEPTH 2000000

enum request { SAVE = 0, RESCUE = -1 };
typedef void (*handler)(int, siginfo_t *, void *);

extern void __gcov_dump(void);
extern void __real_exit(int) __attribute__((noreturn));
extern void __sanitizer_set_death_callback(void (*)(void)) WEAK;
extern void *__libc_malloc(size_t) WEAK;
extern void __libc_free(void *) WEAK;

static char folder[2048]; /* copied at the start: a test may change its environment */
static handler earlier_module;
static pid_t owner; /* a child of vfork shares its parent's counters, and must leave them alone */
static volatile sig_atomic_t saved, dying, entries, unwinding;
/* Saving allocates, and must succeed on a heap that the test has overrun. One large block would not be on the heap. */
static void *reserve[2];
static char spare_stack[1 << 17];

static struct { ElfW(Addr) address; long times; int exact; } places[MAX_PLACES];
static int place_count, report;

static void release_reserve(void)
{
    void *first = reserve[0], *second = reserve[1];
    reserve[0] = reserve[1] = NULL;
    if (first)
        __libc_free(first), __libc_free(second);
}

#if __GNUC__ >= 12 && !defined(__clang__)
struct gcov_info { unsigned version; struct gcov_info *next; }; /* so it begins in every version */
extern struct { struct gcov_info *list; } __gcov_root LOCAL;
extern void __gcov_info_to_gcda(const struct gcov_info *, void (*)(const char *, void *),
                                void (*)(const void *, unsigned, void *), void *(*)(unsigned, void *), void *);

static void open_counts(const char *name, void *file)
{
    char path[2 * sizeof folder], *slash = path + strlen(folder);
    snprintf(path, sizeof path, "%s%s", folder, name);
    while ((slash = strchr(slash + 1, '/')))
        *slash = 0, mkdir(path, 0777), *slash = '/';
    *(int *)file = open(path, O_WRONLY | O_CREAT | O_TRUNC, 0666);
}

static void write_counts(const void *data, unsigned size, void *file) { size = write(*(int *)file, data, size); }

/* The last resort on a ruined heap. It needs no memory, but overwrites what the test's earlier processes saved. */
static void rescue_counters(void)
{
    const struct gcov_info *object;
    for (object = __gcov_root.list; object; object = object->next) {
        int file = -1;
        __gcov_info_to_gcda(object, open_counts, write_counts, NULL, &file);
        close(file);
    }
}
#else
static void rescue_counters(void) {}
#endif

static void on_signal(int number, siginfo_t *info, void *context);

static handler newest_module(void)
{
    struct sigaction action;
    sigaction(STOP_SIGNAL, NULL, &action);
    return action.sa_flags & SA_SIGINFO ? action.sa_sigaction : NULL;
}

static void ask_modules(enum request request)
{
    handler first = newest_module();
    (first ? first : on_signal)(request, NULL, NULL);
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

static int write_place(struct dl_phdr_info *module, size_t size, void *index)
{
    char path[2048], row[2200];
    int n = *(int *)index, segment;
    ElfW(Addr) offset = places[n].address - module->dlpi_addr;
    for (segment = 0; segment < module->dlpi_phnum; segment++) {
        const ElfW(Phdr) *part = &module->dlpi_phdr[segment];
        if (part->p_type != PT_LOAD || offset - part->p_vaddr >= part->p_memsz)
            continue;
        memset(path, 0, sizeof path);
        if (*module->dlpi_name)
            strncpy(path, module->dlpi_name, sizeof path - 1);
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

/* A file `stack.PID`: how the process ended, then "offset times interrupted module" for each frame,
 * innermost first. A frame that was not interrupted is in a call. */
static void save_stack(const char *how, int number)
{
    char text[sizeof folder + 40];
    long depth = 0;
    snprintf(text, sizeof text, "%s/stack.%ld", folder, (long)owner);
    if (!*folder || (report = open(text, O_WRONLY | O_CREAT | O_TRUNC, 0666)) < 0)
        return;
    if (write(report, text, snprintf(text, sizeof text, "%s %d\n", how, number)) > 0) {
        memset(places, 0, sizeof places);
        _Unwind_Backtrace(note_frame, &depth);
        write_places();
    }
    close(report);
}

static void die_of(int number)
{
    sigset_t signals;
    signal(number, SIG_DFL);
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

static void serve(enum request request)
{
    if (request == RESCUE) {
        rescue_counters();
    } else if (!saved) {
        saved = 1;
        release_reserve();
        __gcov_dump();
    }
    if (earlier_module)
        earlier_module(request, NULL, NULL);
}

/* Takes signals, and requests from other modules. Saving can crash too, and then comes here again. */
static void on_signal(int number, siginfo_t *info, void *context)
{
    if (number <= 0) {
        serve(number);
        return;
    }
    if (getpid() != owner)
        die_of(number);
    if (!dying)
        dying = number;
    if (unwinding || ++entries > 2) { /* a smashed stack: keep the frames found so far */
        write_places();
        die_of(dying);
    }
    alarm(3); /* the interrupted code may hold the heap's lock */
    if (number == SIGSEGV)
        undo_wild_call(info, context);
    ask_modules(saved && (entries > 1 || number == SIGABRT || number == SIGSEGV) ? RESCUE : SAVE);
    unwinding = 1;
    save_stack(dying == STOP_SIGNAL ? "stop" : "signal", dying);
    die_of(dying);
}

static void on_sanitizer_death(void)
{
    ask_modules(SAVE);
    save_stack("sanitizer", 0);
}

WEAK LOCAL void __wrap_exit(int status)
{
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
        ask_modules(SAVE);
        save_stack("exit", status);
    }
    for (;;)
        syscall(SYS_exit_group, status);
}

WEAK void _Exit(int status) { _exit(status); }

static void take_ownership(void) { owner = getpid(); }

static void limit(int resource, rlim_t bytes)
{
    struct rlimit limits = {bytes, bytes};
    setrlimit(resource, &limits);
}

__attribute__((constructor(101))) static void start(void)
{
    static const int fatal[] = {SIGSEGV, SIGBUS,  SIGFPE,  SIGILL,  SIGABRT, SIGTRAP, SIGSYS,  SIGTERM,
                                SIGINT,  SIGQUIT, SIGHUP,  SIGALRM, SIGPIPE, SIGXCPU, SIGXFSZ};
    const char *setting = getenv("FAULTLOC_OUTPUT");
    struct sigaction action, old;
    stack_t stack;
    size_t n;
    if (!setting)
        return;
    strncpy(folder, setting, sizeof folder - 1);
    take_ownership();
    pthread_atfork(NULL, NULL, take_ownership);
    if (__libc_malloc && __libc_free)
        reserve[0] = __libc_malloc(100000), reserve[1] = __libc_malloc(100000);
    if (__sanitizer_set_death_callback)
        __sanitizer_set_death_callback(on_sanitizer_death);
    else if ((setting = getenv("FAULTLOC_MEMORY")))
        limit(RLIMIT_DATA, strtoull(setting, NULL, 10));
    limit(RLIMIT_CORE, 0);
    if (!sigaltstack(NULL, &stack) && stack.ss_flags & SS_DISABLE) {
        stack.ss_sp = spare_stack, stack.ss_size = sizeof spare_stack, stack.ss_flags = 0;
        sigaltstack(&stack, NULL);
    }
    memset(&action, 0, sizeof action);
    action.sa_sigaction = on_signal;
    action.sa_flags = SA_SIGINFO | SA_ONSTACK | SA_NODEFER;
    sigaddset(&action.sa_mask, STOP_SIGNAL);
    earlier_module = newest_module();
    sigaction(STOP_SIGNAL, &action, NULL);
    for (n = 0; !earlier_module && n < sizeof fatal / sizeof *fatal; n++)
        if (!sigaction(fatal[n], NULL, &old) && old.sa_handler == SIG_DFL)
            sigaction(fatal[n], &action, NULL);
}

/* The compiler's own saving comes next. */
__attribute__((destructor(101))) static void finish(void)
{
    saved = 1;
    release_reserve();
}

#include "cases.c"
