<%include file="/common/types.cl"/>
// What a fit needs to know of many values, in one pass.
#define BITS 8  // an octave has 2^BITS bins

// The first four weighted moments about the centre of each bin, in bin widths. The bins are read off a value's
// bits, from `first` on; zeros have one after the last. Each work-item fills a histogram of its own.
KERNEL void moments(int count, int length, int first, int bins, int weighted, real scale, __global const real *values,
                    __global const real *weights, __global real *histograms)
{
    int from = get_global_id(0) * length;
    if (from >= count) return;
    histograms += (size_t)get_global_id(0) * 4 * (bins + 1);
    for (int bin = 0; bin <= bins; bin++) vstore4((${real}4)0.0, bin, histograms);
    for (int i = from; i < min(from + length, count); i += WIDTH) {
        vreal x = load_some(values + i, count - i);
        vword bits = AS_VWORD(x * scale), one = AS_VWORD((vreal)1.0), bin = ((bits - one) >> (MANTISSA_BITS - BITS)) - first;
        vreal offset = AS_VREAL(one | ((bits << BITS) & (((word)1 << MANTISSA_BITS) - 1))) - 1.5;
        real offsets[WIDTH], weight[WIDTH];
        word at[WIDTH];
        STORE(offset, offsets);
        STORE(weighted ? load_some(weights + i, count - i) : (vreal)1.0, weight);
        STORE(x > 0.0 ? clamp(bin, (vword)0, (vword)(bins - 1)) : (vword)bins, at);
        for (int lane = 0; lane < min(WIDTH, count - i); lane++) {
            real d = offsets[lane];
            vstore4(vload4(at[lane], histograms) + weight[lane] * (${real}4)(1.0, d, d * d, d * d * d), at[lane], histograms);
        }
    }
}

// How many values of each stretch of `length`, a multiple of WIDTH, exceed each edge.
KERNEL void exceedances(int stretches, int length, int edges, __global const real *edge, __global const real *values, __global real *counts)
{
    int stretch = get_global_id(0) / edges;
    if (stretch >= stretches) return;
    vreal above = 0.0;
    for (int i = 0; i < length; i += WIDTH)
        above += LOAD(values + stretch * length + i) > edge[modulo(get_global_id(0), edges)] ? (vreal)1.0 : (vreal)0.0;
    counts[get_global_id(0)] = lanes_sum(above);
}
