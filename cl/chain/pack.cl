<%include file="/common/types.cl"/>
<%include file="layout.cl"/>
// Transpose one of a shard's `columns` into tiles, as multiples of `unit`, in runs of RUN steps.
#define RUN 256

KERNEL void pack(int count, int partitions, int column, int columns, real unit, __global const real *raw, __global vreal *packed)
{
    int tiles = (partitions + WIDTH - 1) / WIDTH, tile = modulo(get_global_id(0), tiles), from = get_global_id(0) / tiles * RUN;
    Tile t = tile_of(tile, count, partitions);
    packed += HOME(tile, t.steps * columns);
    for (int k = from; k < min(from + RUN, t.steps); k++) {
        vword at = t.first + k;
        if (k == t.steps - 1) at = t.is_short ? at - 1 : at;
        packed[(k * columns + column) * t.stride] = fabs(gather(raw, at)) / unit;
    }
}

// Mark the samples that start a trace.
KERNEL void mark(int count, int partitions, int columns, int marks, __global const int *starts, __global real *packed)
{
    if (get_global_id(0) >= marks) return;
    Tile t = tile_of(0, count, partitions);
    int at = starts[get_global_id(0)], in_full = (count - (t.steps - 1) * partitions) * t.steps;
    int partition = at < in_full ? at / t.steps : in_full / t.steps + (at - in_full) / (t.steps - 1);
    int k = at < in_full ? modulo(at, t.steps) : modulo(at - in_full, t.steps - 1);
    packed += (HOME(partition / WIDTH, t.steps * columns) + k * columns * t.stride) * WIDTH + partition % WIDTH;
    *packed = copysign(*packed, (real)(-1.0));
}

// Replace each sample by its number among the shard's distinct values, in the low bits; marks stay.
// `bounds` lie between those values, padded with infinity to `size`, a power of two.
KERNEL void number(int vectors, int size, __global const real *bounds, __global vreal *packed)
{
    int from = get_global_id(0) * RUN, to = min(from + RUN, vectors);
    for (int k = from; k < to; k++) {
        vreal x = fabs(packed[k]);
        vword at = 0;
        for (int stride = size / 2; stride > 0; stride /= 2) at += x > gather(bounds + stride - 1, at) ? (vword)stride : (vword)0;
        packed[k] = copysign(AS_VREAL(AS_VWORD((vreal)1.0) + at), packed[k]);
    }
}
