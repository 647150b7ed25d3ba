#include "ring.h"

#include <string.h>

static size_t smaller(size_t a, size_t b)
{
    return a < b ? a : b;
}

void ring_init(struct ring *ring, char *storage, size_t capacity)
{
    ring->data = storage;
    ring->capacity = capacity;
    ring->start = ring->used = 0;
}

size_t ring_write(struct ring *ring, const char *bytes, size_t count)
{
    size_t end = (ring->start + ring->used) % ring->capacity;
    count = smaller(count, ring->capacity - ring->used);
    size_t first = smaller(count, ring->capacity - end);
    memcpy(ring->data + end, bytes, first);
    if (count > first)
        memcpy(ring->data, bytes + first, count - first);
    ring->used += count;
    return count;
}

size_t ring_peek(const struct ring *ring, char *out, size_t count)
{
    count = smaller(count, ring->used);
    size_t first = smaller(count, ring->capacity - ring->start);
    memcpy(out, ring->data + ring->start, first);
    if (count > first)
        memcpy(out, ring->data, count - first);
    return count;
}

size_t ring_drop(struct ring *ring, size_t count)
{
    count = smaller(count, ring->used);
    ring->start = (ring->start + count) % ring->capacity;
    ring->used -= count;
    return count;
}

size_t ring_read(struct ring *ring, char *out, size_t count)
{
    return ring_drop(ring, ring_peek(ring, out, count));
}
