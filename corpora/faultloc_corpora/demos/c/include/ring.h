/* A ring buffer of bytes, as a serial port's driver would use, and a reader of lines on top of it. */
#ifndef RING_H
#define RING_H

#include <stddef.h>

struct ring {
    char *data;
    size_t capacity, start, used;
};

void ring_init(struct ring *ring, char *storage, size_t capacity);

/* Each gives the number of bytes that it could handle. */
size_t ring_write(struct ring *ring, const char *bytes, size_t count);
size_t ring_peek(const struct ring *ring, char *out, size_t count);
size_t ring_drop(struct ring *ring, size_t count);
size_t ring_read(struct ring *ring, char *out, size_t count);

/* Takes one line and gives its length without the line end, or -1 if no whole line has arrived. */
int ring_read_line(struct ring *ring, char *out, size_t size);

#endif
