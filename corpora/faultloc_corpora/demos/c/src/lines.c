#include "ring.h"

#include <string.h>

int ring_read_line(struct ring *ring, char *out, size_t size)
{
    size_t seen = ring_peek(ring, out, size);
    char *end = memchr(out, '\n', seen);
    if (!end)
        return -1;
    ring_drop(ring, (size_t)(end - out) + 1);
    if (end > out && end[-1] == '\r')
        end--;
    *end = '\0';
    return (int)(end - out);
}
