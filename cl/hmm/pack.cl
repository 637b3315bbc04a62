<%! from stoclib.hmm.shard import PACKING_RUN %>\
<%include file="/common/types.cl"/>
<%include file="layout.cl"/>
// Put a shard's events into tiles, once, so that every pass reads them in order.
//
//     packed[tile][step][column][lane] = |raw[first event of the lane's partition + step]| / unit
#define RUN ${PACKING_RUN}

// A work-item takes RUN steps of one tile, in one of the `columns`.
KERNEL void pack(int count, int partitions, int column, int columns, real unit, __global const real *raw, long raw_offset,
                 __global vreal *packed)
{
    const int tiles = divided_up(partitions, WIDTH);
    const Tile tile = tile_of(modulo(get_global_id(0), tiles), count, partitions);
    const int from = get_global_id(0) / tiles * RUN;
    for (int step = from; step < min(from + RUN, tile.steps); step++) {
        vword event = tile.first + step;
        if (step == tile.steps - 1) event = tile.is_short ? event - 1 : event;  // an idle lane repeats its last event
        packed[place_of(&tile, step, columns) + column * tile.stride] = fabs(gather(raw + raw_offset, event)) / unit;
    }
}

// Set the sign bit of the events that start a trace. A work-item takes one of them.
KERNEL void mark(int count, int partitions, int columns, int marks, __global const int *starts, __global real *packed)
{
    if (get_global_id(0) >= marks) return;
    const int steps = divided_up(count, partitions);
    const int full_partitions = count - (steps - 1) * partitions;
    const int event = starts[get_global_id(0)];
    const int past_full = event - full_partitions * steps;
    const int partition = past_full < 0 ? event / steps : full_partitions + past_full / (steps - 1);
    const int step = past_full < 0 ? modulo(event, steps) : modulo(past_full, steps - 1);

    const Tile tile = tile_of(partition / WIDTH, count, partitions);
    __global real *sample = packed + place_of(&tile, step, columns) * WIDTH + partition % WIDTH;
    *sample = copysign(*sample, (real)(-1.0));
}

// Replace each sample by its index among the shard's distinct values. The index is stored in the low mantissa bits of
// 1.0, and the sign bit is kept. `bounds` separate the distinct values, and are padded with infinity to `size`, a power
// of two. A work-item takes RUN vectors.
KERNEL void number(int vectors, int size, __global const real *bounds, __global vreal *packed)
{
    const int from = get_global_id(0) * RUN;
    for (int k = from; k < min(from + RUN, vectors); k++) {
        vreal x = fabs(packed[k]);
        vword below = 0;  // by bisection
        for (int stride = size / 2; stride > 0; stride /= 2)
            below += x > gather(bounds + stride - 1, below) ? (vword)stride : (vword)0;
        packed[k] = copysign(AS_VREAL(AS_VWORD((vreal)1.0) + below), packed[k]);
    }
}
