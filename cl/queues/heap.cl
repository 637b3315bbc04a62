// A binary heap of `size` times, with the earliest in heap[1]. The children of heap[k] are heap[2k] and heap[2k + 1].
//
//                     1
//               2           3            The slots from size + 1 to the next power of two hold INF. So every path
//            4     5    INF   INF        down has the same length, and a processor predicts the loop's end.

// The number of slots that a heap of `size` times reads, counting the unused heap[0].
FUNCTION int heap_slots(int size) { return 2 << (31 - clz(size | 1)); }

FUNCTION word bits_of(real time) { return ${"as_long" if real == "double" else "as_int"}(time); }
FUNCTION real time_of(word bits) { return as_${real}(bits); }
FUNCTION real later(real a, real b) { return a > b ? a : b; }

// Remove the earliest time, and insert `time`. At each depth, the earlier of `time` and the children moves up.
// No time is negative, so their bits have the same order as integers, which a processor compares three times as fast.
FUNCTION void replace_earliest(__global real *heap, int size, real time)
{
    const size_t slots = heap_slots(size);
    word sinking = bits_of(time);
    size_t node = 1;
    while (2 * node < slots) {
        const word left = bits_of(heap[2 * node]);
        const word right = bits_of(heap[2 * node + 1]);
        const word child = min(left, right);
        heap[node] = time_of(min(sinking, child));
        sinking = max(sinking, child);
        node = 2 * node + (right < left);
    }
    heap[node] = time_of(sinking);
}

// Remove and return the earliest time. The heap then has size - 1 times.
FUNCTION real pop_earliest(__global real *heap, int size)
{
    const real earliest = heap[1];
    const real last = heap[size];
    heap[size] = INF;
    if (size > 1) replace_earliest(heap, size - 1, last);
    return earliest;
}

// Insert a time. The heap then has size + 1 times.
FUNCTION void push_time(__global real *heap, int size, real time)
{
    int node = size + 1;
    for (; node > 1 && heap[node / 2] > time; node /= 2) heap[node] = heap[node / 2];
    heap[node] = time;
}

// Count `count` times from `now` on, so that they stay small and keep their digits. Past times become 0.
FUNCTION void move_origin(__global real *times, int count, real now)
{
    int i = 0;
    for (; i + WIDTH <= count; i += WIDTH) STORE(larger(LOAD(times + i) - now, 0.0), times + i);
    for (; i < count; i++) times[i] = later(times[i] - now, 0.0);
}
