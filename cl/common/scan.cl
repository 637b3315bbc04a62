// Scan: carry a vector through a long sequence of maps, and keep it at every boundary.
//
//     v[k + 1] = v[k] M[k]        and, backward,        w[k] = M[k] w[k + 1]
//
// That looks serial, but maps compose. `fold` multiplies each run of maps into one, which makes a shorter sequence, and
// so on up to a single run. `unfold` then goes down again: the level above gives the vector that enters each run, so
// all runs proceed at once. No work-item handles more than one run.
//
//     level 2   v0 [              M0..7              ] v8           fold ^    | unfold
//     level 1   v0 [    M0..3     ] v4 [    M4..7    ] v8                |    |
//     level 0   v0 [M0][M1][M2][M3] v4 [M4][M5][M6][M7] v8               |    v
//
// Layout: a vector is `length` Numbers, and a map is `rows` vectors: the images of the unit vectors.
//
//     maps      (sequence, count, rows, length)
//     vectors   (sequence, direction, count + 1, length)
//
// The template that includes this file defines what a map does:
//
//     Number                                          the type of the entries
//     set_unit(vector, row, rows)                     the vector whose image is that row of a map
//     carry(from, map, to, rows, is_backward)         to = from M, or M from

FUNCTION void copy_vector(__global Number *to, __global const Number *from, int length)
{
    for (int i = 0; i < length; i++) to[i] = from[i];
}

// A work-item computes one row of the product of one run. Each sequence has `upper_count` maps in the level above, and
// the products are stored there from index `first_upper` on. `spare` is a scratch vector for each work-item.
KERNEL void fold(int sequences, int count, int run, int rows, int length, __global const Number *maps,
                 int first_upper, int upper_count, __global Number *products, __global Number *spare)
{
    const int item = get_global_id(0);
    const int runs = divided_up(count, run);
    const int row = modulo(item, rows);
    const int run_index = modulo(item / rows, runs);
    const int sequence = item / (rows * runs);
    if (sequence >= sequences) return;
    maps += (size_t)sequence * count * rows * length;
    spare += (size_t)item * length;
    __global Number *product = products + (((size_t)sequence * upper_count + first_upper + run_index) * rows + row) * length;

    set_unit(product, row, rows);
    for (int k = run_index * run; k < min((run_index + 1) * run, count); k++) {
        carry(product, maps + (size_t)k * rows * length, spare, rows, false);
        copy_vector(product, spare, length);
    }
}

// A work-item takes one run in one direction. Without `upper`, the vector that enters is all zeros.
KERNEL void unfold(int sequences, int count, int run, int directions, int rows, int length, __global const Number *maps,
                   int first_upper, int upper_count, __global const Number *upper, __global Number *vectors)
{
    const int runs = divided_up(count, run);
    const int run_index = modulo(get_global_id(0), runs);
    const int track = get_global_id(0) / runs;  // a sequence in one direction
    if (track >= sequences * directions) return;
    const bool is_backward = modulo(track, directions) == 1;
    maps += (size_t)(track / directions) * count * rows * length;
    vectors += (size_t)track * (count + 1) * length;

    const int first = run_index * run;
    const int last = min(first + run, count);
    const int step = is_backward ? -1 : 1;
    int boundary = is_backward ? last : first;
    const size_t entering = ((size_t)track * (upper_count + 1) + first_upper + run_index + is_backward) * length;
    for (int i = 0; i < length; i++) vectors[(size_t)boundary * length + i] = upper ? upper[entering + i] : 0;

    // The vector at the far end of this run is written by the next run, if there is one.
    const bool ends_the_sequence = is_backward ? first == 0 : last == count;
    for (int left = last - first - 1 + ends_the_sequence; left > 0; left--) {
        __global const Number *map = maps + (size_t)(boundary - is_backward) * rows * length;
        __global Number *from = vectors + (size_t)boundary * length;
        carry(from, map, from + step * length, rows, is_backward);
        boundary += step;
    }
}
