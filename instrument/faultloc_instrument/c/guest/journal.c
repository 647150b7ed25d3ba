/* The journal of a process: which counters grew between one boundary and the next.
 *
 * A boundary is the start or end of a function of the test code, or the end of its call into the product. The
 * compiler calls the two hooks at the foot of this file in every function, and a table that was made when the program
 * was linked (see programs.py) tells test code from the product. Each boundary also writes a mark into the pipe that
 * carries the test's output, so that the collector knows what was printed when.
 *
 * All modules of a process share one journal. It needs no heap, and lies apart from the program's own variables. */

enum role { OTHER, PRODUCT, TEST, CASE };
enum event { START, ENTER, LEAVE, CALL, CAUGHT, EXIT, END };

#define MAX_RANGES 200000
#define MAX_NESTING 16
#define MAX_PAIRS 32768
#define MAX_EVENTS 100000
#define SITES 65521
#define GAP 8 /* counters that lie at most so many words apart are compared as one range */

typedef unsigned long long word;
/* A name is a module's tag in the upper half of a word, and an offset in that module in the lower half. */
struct record { word event, number, function, site, calls, pairs; };
struct range { word *now, *before, name; size_t size; };
struct frame { char *base, *module; word function, site; };

struct journal {
    char *floor; /* calls below this on the main stack are of no interest */
    char *stack_low, *stack_high;
    int file, marks, busy, depth, modules, status, range_count, threads, events;
    word number, calls;
    struct frame frames[MAX_NESTING];
    unsigned visits[SITES];
    struct { struct record head; word pairs[2 * MAX_PAIRS]; } out;
    struct range ranges[MAX_RANGES];
};

SAFE struct journal *journal;
SAFE struct { char *base; word tag; unsigned char *roles; size_t size; } module;
SAFE int first_range, table = -1;

static void *pages(size_t size)
{
    void *found = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    return found == MAP_FAILED ? NULL : found;
}

/* Far from the numbers that a test may expect `open` to give. */
static int open_aside(const char *path, int flags)
{
    int low = open(path, flags | O_CLOEXEC, 0666), high = low < 0 ? -1 : fcntl(low, F_DUPFD_CLOEXEC, 700);
    return high < 0 ? low : (close(low), high);
}

static word name_of(void *address) { return module.tag << 32 | (unsigned)((char *)address - module.base); }

/* Finding the counters. The first process of a program also writes down which function each belongs to. */

static void note_object(const char *name)
{
    if (table >= 0)
        dprintf(table, "%s\n", name);
}

static void note_counters(const unsigned key[3], word *counters, size_t size)
{
    struct range *last = journal->ranges + journal->range_count - 1;
    int own = journal->range_count > first_range;
    if (table >= 0)
        dprintf(table, "\t%u %u %u %lu %lu\n", key[0], key[1], key[2],
                (unsigned long)((char *)counters - module.base), (unsigned long)size);
    if (own && counters >= last->now + last->size && counters <= last->now + last->size + GAP) {
        last->size = counters + size - last->now;
    } else if (own && counters + size <= last->now && counters + size + GAP >= last->now) {
        last->size += last->now - counters;
        last->now = counters;
    } else if (journal->range_count < MAX_RANGES) {
        journal->range_count++;
        last[1].now = counters, last[1].size = size;
    }
}

#ifdef __clang__
/* clang's objects register a function that saves their counters. It is called once here with the writing left out. */
SAFE int surveying;
SAFE unsigned current_key[3];

extern void __real_llvm_gcda_start_file(const char *, word, unsigned), __real_llvm_gcda_emit_arcs(unsigned, word *);
extern void __real_llvm_gcda_emit_function(unsigned, unsigned, unsigned), __real_llvm_gcda_summary_info(void);
extern void __real_llvm_gcda_end_file(void), __real_llvm_gcov_init(void (*)(void), void (*)(void));

LOCAL void __wrap_llvm_gcda_start_file(const char *name, word version, unsigned checksum)
{
    surveying ? note_object(name) : __real_llvm_gcda_start_file(name, version, checksum);
}

LOCAL void __wrap_llvm_gcda_emit_function(unsigned number, unsigned line_sum, unsigned graph_sum)
{
    current_key[0] = number, current_key[1] = line_sum, current_key[2] = graph_sum;
    if (!surveying)
        __real_llvm_gcda_emit_function(number, line_sum, graph_sum);
}

LOCAL void __wrap_llvm_gcda_emit_arcs(unsigned size, word *counters)
{
    surveying ? note_counters(current_key, counters, size) : __real_llvm_gcda_emit_arcs(size, counters);
}

LOCAL void __wrap_llvm_gcda_summary_info(void) { surveying ? (void)0 : __real_llvm_gcda_summary_info(); }
LOCAL void __wrap_llvm_gcda_end_file(void) { surveying ? (void)0 : __real_llvm_gcda_end_file(); }

struct saver { void (*save)(void); struct saver *next; };
SAFE struct saver *savers;

LOCAL void __wrap_llvm_gcov_init(void (*save)(void), void (*reset)(void))
{
    struct saver *saver = malloc(sizeof *saver);
    if (saver)
        saver->save = save, saver->next = savers, savers = saver;
    __real_llvm_gcov_init(save, reset);
}

static void survey(void)
{
    const struct saver *saver;
    surveying = 1;
    for (saver = savers; saver; saver = saver->next)
        saver->save();
    surveying = 0;
}
#elif __GNUC__ >= 8 && __GNUC__ <= 15
struct gcov_function { const struct gcov_info *object; unsigned key[3]; struct { unsigned size; word *values; } arcs; };
struct gcov_info {
    unsigned version;
    struct gcov_info *next;
    unsigned stamps[__GNUC__ >= 12 ? 2 : 1];
    const char *name;
    void *merge[__GNUC__ >= 15 ? 10 : __GNUC__ == 14 || __GNUC__ < 10 ? 9 : 8];
    unsigned count;
    const struct gcov_function *const *functions;
};
extern struct { struct gcov_info *list; } __gcov_root LOCAL;

static void survey(void)
{
    const struct gcov_info *object;
    unsigned n;
    for (object = __gcov_root.list; object; object = object->next) {
        note_object(object->name);
        for (n = 0; n < object->count; n++) {
            const struct gcov_function *function = object->functions[n];
            if (function && function->object == object) /* of an inline function's copies, the linker keeps one */
                note_counters(function->key, function->arcs.values, function->arcs.size);
        }
    }
}
#else
#define NO_JOURNAL
static void survey(void) {}
#endif

/* Writing. */

static void mark(void)
{
    struct pollfd room = {journal->marks, POLLOUT, 0};
    char text[48];
    int size = snprintf(text, sizeof text, "\036\037%ld.%llu\036", (long)owner, ++journal->number);
    while (journal->marks >= 0 && write(journal->marks, text, size) < 0)
        if (errno != EAGAIN || poll(&room, 1, 2000) <= 0)
            journal->marks = -1; /* the test is over, and this process has outlived it */
}

static void put(size_t pairs)
{
    journal->out.head.pairs = pairs;
    if (write(journal->file, &journal->out, sizeof(struct record) + 2 * sizeof(word) * pairs) < 0)
        journal->file = -1;
}

/* Writes the counters that grew since the last record, as pairs of a name and a difference. */
static void record(enum event event, word function, word site)
{
    struct record head = {event, journal->number, function, site, journal->calls, 0};
    const struct range *range;
    size_t pairs = 0, at, n, stop;
    journal->out.head = head;
    journal->calls = 0;
    for (range = journal->ranges; range < journal->ranges + journal->range_count; range++) {
        word *now = range->now, *before = range->before;
        for (at = 0; before && at < range->size; at = stop) {
            word differ = 0;
            if ((stop = at + 16) <= range->size)
                for (n = 0; n < 16; n++)
                    differ |= now[at + n] ^ before[at + n];
            else
                stop = range->size, differ = 1;
            for (n = at; differ && n < stop; n++) {
                word value = now[n];
                if (value == before[n])
                    continue;
                journal->out.pairs[2 * pairs] = range->name + n * sizeof(word);
                journal->out.pairs[2 * pairs + 1] = value < before[n] ? value : value - before[n]; /* fork resets */
                before[n] = value;
                if (++pairs == MAX_PAIRS)
                    put(pairs), pairs = 0;
            }
        }
    }
    put(pairs);
}

static void boundary(enum event event, word function, word site)
{
    mark();
    record(event, function, site);
}

/* The process ends or has caught a fatal signal, perhaps in the middle of a call into the product. */
static void interrupt_journal(enum event event, int status)
{
    if (journal && getpid() == owner) {
        struct frame *top = journal->frames + journal->depth - 1;
        int busy = journal->busy;
        journal->busy = 1;
        boundary(event, status, journal->depth && !top->function ? top->site : 0);
        journal->busy = busy || event == END;
    }
}

/* The first record has the parent's process id, and the command line in place of pairs. */
static void open_journal(void)
{
    char path[sizeof folder + 40];
    int command = open("/proc/self/cmdline", O_RDONLY);
    struct record head = {START, 0, getppid(), 0, 0, 0};
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    journal->number = now.tv_sec * 1000000000ull + now.tv_nsec; /* after `exec`, the same file goes on */
    snprintf(path, sizeof path, "%s/journal.%ld", folder, (long)owner);
    journal->file = open_aside(path, O_WRONLY | O_CREAT | O_APPEND);
    mark();
    head.number = journal->number;
    journal->out.head = head;
    memset(journal->out.pairs, 0, 256);
    put(read(command, journal->out.pairs, 256) > 0 ? 256 / (2 * sizeof(word)) : 0);
    close(command);
}

/* A child of `fork` starts from zero, since its parent accounts for all that came before. The compilers' own `fork`
 * resets the counters too, but only after this. */
static void fork_journal(void)
{
    const struct range *range;
    size_t n;
    ask_modules(RESET);
    for (range = journal->ranges; range < journal->ranges + journal->range_count; range++)
        for (n = 0; range->before && n < range->size; n++)
            range->before[n] = range->now[n];
    close(journal->file);
    journal->calls = 0;
    open_journal();
}

static int find_module(struct dl_phdr_info *found, size_t size, void *unused)
{
    const ElfW(Phdr) *part, *end = found->dlpi_phdr + found->dlpi_phnum;
    for (part = found->dlpi_phdr; part < end; part++)
        if (part->p_type == PT_LOAD && (ElfW(Addr))&module - found->dlpi_addr - part->p_vaddr < part->p_memsz)
            break;
    if (part == end)
        return 0;
    module.base = (char *)found->dlpi_addr;
    for (part = found->dlpi_phdr; part < end; part++) {
        const unsigned *note = (const unsigned *)(module.base + part->p_vaddr), *stop = note + part->p_memsz / 4;
        for (; part->p_type == PT_NOTE && note + 4 < stop; note += 3 + (note[0] + 3) / 4 + (note[1] + 3) / 4)
            if (note[0] == 4 && note[2] == NT_GNU_BUILD_ID)
                module.tag = note[4] >> 1;
    }
    return 1;
}

static void note_status(int status, void *unused) { journal->status = status & 255; }

static struct journal *new_journal(void)
{
    char path[sizeof folder + 8];
    struct rlimit stack;
    if (!(journal = pages(sizeof *journal)))
        return NULL;
    getrlimit(RLIMIT_STACK, &stack);
    journal->stack_high = (char *)__builtin_frame_address(0) + (1 << 16);
    journal->stack_low = journal->stack_high - (stack.rlim_cur < 1 << 27 ? stack.rlim_cur + (1 << 16) : 1 << 27);
    snprintf(path, sizeof path, "%s/pipe", folder);
    journal->marks = open_aside(path, O_RDWR | O_NONBLOCK);
    open_journal();
    return journal;
}

/* Enters this module's counters into the journal of an earlier module, or into a new one. */
static void join_journal(struct journal *earlier)
{
    const char *programs = getenv("FAULTLOC_PROGRAMS");
    char path[sizeof folder + 40], draft[sizeof path + 20];
    struct range *range;
    struct stat about;
    word *before;
    size_t size = 0;
    int file;
#ifdef NO_JOURNAL
    return;
#endif
    dl_iterate_phdr(find_module, NULL);
    if (!programs || !module.tag || !((journal = earlier) || new_journal()))
        return;
    journal->modules++;
    if (on_exit)
        on_exit(note_status, NULL);
    snprintf(path, sizeof path, "%s/%08llx.counters", programs, module.tag);
    snprintf(draft, sizeof draft, "%s.%ld", path, (long)owner);
    if (access(path, F_OK))
        table = open(draft, O_WRONLY | O_CREAT | O_TRUNC, 0666);
    first_range = journal->range_count;
    survey();
    if (table >= 0)
        close(table), rename(draft, path);
    for (range = journal->ranges + first_range; range < journal->ranges + journal->range_count; range++)
        size += range->size;
    before = pages(size * sizeof(word));
    for (range = journal->ranges + first_range; before && range < journal->ranges + journal->range_count; range++)
        range->before = before, range->name = name_of(range->now), before += range->size;
    snprintf(path, sizeof path, "%s/%08llx.roles", programs, module.tag);
    if ((file = open(path, O_RDONLY)) < 0)
        return;
    if (!fstat(file, &about))
        module.roles = mmap(NULL, about.st_size, PROT_READ, MAP_SHARED, file, 0);
    if (module.roles && module.roles != MAP_FAILED)
        module.size = about.st_size;
    close(file);
}

/* The hooks. */

/* A loop must not flood the journal: the longer that is, the fewer visits of one call are boundaries. */
static int is_wanted(void *function, void *site, enum role role)
{
    /* Only the last bits of an address are the same in every run, and so they alone may decide. */
    unsigned *visits = journal->visits + ((unsigned)name_of(function) * 4099 + ((size_t)site & 4095)) % SITES;
    unsigned events = journal->events;
    unsigned allowed = events < 4000 ? 300 : role != PRODUCT ? (events < 20000 ? 30 : 12) : events < 12000 ? 2 : 0;
    if (events > MAX_EVENTS || (++*visits > allowed && role != CASE && !__fpending(stdout)))
        return 0;
    return ++journal->events;
}

/* Ends the calls at or below `base`. Those below it were left by `longjmp` or by an exception. */
static void unwind_to(char *base)
{
    while (journal->depth && journal->frames[journal->depth - 1].base <= base) {
        const struct frame *top = journal->frames + --journal->depth;
        int error = errno;
        journal->busy = 1;
        if (top->function)
            fflush(stdout), boundary(LEAVE, top->function, top->site);
        else if (top->site)
            record(CALL, 0, top->site);
        journal->floor = NULL;
        journal->busy = 0;
        errno = error;
    }
}

static void enter(void *function, void *site, char *base)
{
    size_t slot = (size_t)((char *)function - module.base) >> 3;
    enum role role = slot < module.size ? module.roles[slot] : module.size ? module.roles[0] : OTHER;
    struct frame *frame;
    unwind_to(base);
    if (role == OTHER || (role == PRODUCT && !journal->depth) || journal->floor)
        return;
    frame = journal->frames + journal->depth++;
    frame->base = base, frame->function = frame->site = 0;
    if (is_wanted(function, site, role)) {
        int error = errno;
        journal->busy = 1;
        fflush(stdout);
        frame->module = module.base;
        frame->site = name_of((char *)site - 1);
        if (journal->depth > 1) /* the caller is the function above, which may be in another module */
            frame->site = frame[-1].function >> 32 << 32 | (unsigned)((char *)site - 1 - frame[-1].module);
        if (role == PRODUCT)
            mark();
        else
            boundary(ENTER, frame->function = name_of(function), frame->site);
        journal->busy = 0;
        errno = error;
    }
    if (role != TEST || !frame->function || journal->depth == MAX_NESTING)
        journal->floor = base, journal->calls++;
}

/* A handler needs a stack of its own to survive the overflow of a thread's. */
static void prepare_thread(void)
{
    static __thread char prepared;
    if (!prepared && (prepared = 1) && __sync_add_and_fetch(&journal->threads, 1) < 4000)
        give_spare_stack();
}

WEAK LOCAL void __cyg_profile_func_enter(void *function, void *site)
{
    char *base = __builtin_frame_address(1);
    if (!journal)
        return;
    if (base < journal->stack_low || base > journal->stack_high)
        prepare_thread();
    else if (base >= journal->floor && !journal->busy)
        enter(function, site, base);
}

WEAK LOCAL void __cyg_profile_func_exit(void *function, void *site)
{
    char *base = __builtin_frame_address(1);
    if (journal && base >= journal->floor && base <= journal->stack_high && journal->depth && !journal->busy)
        unwind_to(base);
}
