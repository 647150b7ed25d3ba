/* Runs the test that its argument names. */
#include "ring.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define EXPECT(condition) \
    if (!(condition)) \
    exit(fprintf(stderr, "%s:%d: expected %s\n", __FILE__, __LINE__, #condition) > 0)

static char storage[8], out[16];
static struct ring ring;

static size_t put(const char *text)
{
    return ring_write(&ring, text, strlen(text));
}

static void skip_ahead(size_t count)
{
    ring_drop(&ring, ring_write(&ring, "........", count));
}

static void starts_empty(void)
{
    EXPECT(ring_read(&ring, out, 4) == 0);
}

static void keeps_order(void)
{
    put("ab");
    put("cd");
    ring_read(&ring, out, 4);
    EXPECT(strcmp(out, "abcd") == 0);
}

static void refuses_overflow(void)
{
    EXPECT(put("0123456789") == 8);
}

static void peeks_without_taking(void)
{
    put("abc");
    ring_peek(&ring, out, 2);
    EXPECT(ring.used == 3);
}

static void drops_oldest(void)
{
    put("abcd");
    ring_drop(&ring, 3);
    ring_read(&ring, out, 4);
    EXPECT(strcmp(out, "d") == 0);
}

static void reuses_space_after_reads(void)
{
    skip_ahead(8);
    put("again");
    ring_read(&ring, out, 8);
    EXPECT(strcmp(out, "again") == 0);
}

static void writes_across_the_end(void)
{
    skip_ahead(6);
    EXPECT(put("wrap") == 4);
    EXPECT(memcmp(storage, "ap", 2) == 0);
}

static void reads_across_the_end(void)
{
    skip_ahead(5);
    put("hello");
    ring_read(&ring, out, 5);
    EXPECT(strcmp(out, "hello") == 0);
}

static void reads_one_line(void)
{
    put("ok\nno\n");
    EXPECT(ring_read_line(&ring, out, sizeof out) == 2);
    EXPECT(strcmp(out, "ok") == 0);
}

static void waits_for_the_line_end(void)
{
    put("half");
    EXPECT(ring_read_line(&ring, out, sizeof out) == -1);
}

static void strips_carriage_return(void)
{
    put("ok\r\n");
    EXPECT(ring_read_line(&ring, out, sizeof out) == 2);
}

static void reads_a_line_across_the_end(void)
{
    skip_ahead(6);
    put("ready\n");
    EXPECT(ring_read_line(&ring, out, sizeof out) == 5);
}

#define CASE(name) {#name, name}

static const struct {
    const char *name;
    void (*run)(void);
} cases[] = {
    CASE(starts_empty), CASE(keeps_order), CASE(refuses_overflow), CASE(peeks_without_taking), CASE(drops_oldest),
    CASE(reuses_space_after_reads), CASE(writes_across_the_end), CASE(reads_across_the_end), CASE(reads_one_line),
    CASE(waits_for_the_line_end), CASE(strips_carriage_return), CASE(reads_a_line_across_the_end),
};

int main(int argc, char **argv)
{
    ring_init(&ring, storage, sizeof storage);
    for (size_t n = 0; argc == 2 && n < sizeof cases / sizeof *cases; n++) {
        if (strcmp(cases[n].name, argv[1]) == 0) {
            cases[n].run();
            return 0;
        }
    }
    fprintf(stderr, "usage: %s TEST\n", argv[0]);
    return 2;
}
