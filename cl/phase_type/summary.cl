<%! from stoclib.phase_type import compression %>\
<%include file="/common/types.cl"/>
// Summaries of many values that a fit needs, each computed in one pass.
#define BIN_BITS ${compression.BIN_BITS}  // an octave has 2^BIN_BITS bins
#define MOMENTS ${compression.MOMENTS}
typedef ${real}${compression.MOMENTS} Moments;

KERNEL void clear(int count, __global real *histograms)
{
    FOR_EACH_VECTOR(i, count) store_some((vreal)0.0, histograms + i, count - i);
}

// The weighted moments about the centre of each bin, in bin widths:
//
//     histogram[bin][k] = sum over the values in the bin of weight * (distance from its centre)^k
//
// A value's bin is its exponent and its leading bits, counted from `first`. The other bits give its position in the
// bin. Zeros have an extra bin after the last. A work-item takes one part of the values, and fills its own cleared
// histogram.
KERNEL void moments(int count, int parts, int first, int bins, real scale, __global const real *values,
                    __global const real *weights, __global Moments *histograms)
{
    const int part = get_global_id(0);
    if (part >= parts) return;
    __global Moments *histogram = histograms + (size_t)part * (bins + 1);
    const vword one = AS_VWORD((vreal)1.0);
    const word mantissa = ((word)1 << MANTISSA_BITS) - 1;

    FOR_EACH_OF_PART(i, part, parts, count, WIDTH) {
        const vreal x = load_some(values + i, count - i);
        const vword bits = AS_VWORD(x * scale);
        const vword bin = ((bits - one) >> (MANTISSA_BITS - BIN_BITS)) - first;
        const vreal place = AS_VREAL(one | ((bits << BIN_BITS) & mantissa));  // from 1 to 2

        // Lanes add one after another, as two may have the same bin.
        word lane_bins[WIDTH];
        real distances[WIDTH], lane_weights[WIDTH];
        STORE(x > 0.0 ? clamp(bin, (vword)0, (vword)(bins - 1)) : (vword)bins, lane_bins);
        STORE(place - 1.5, distances);
        STORE(weights ? load_some(weights + i, count - i) : (vreal)1.0, lane_weights);
        for (int lane = 0; lane < min(WIDTH, count - i); lane++) {
            const real d = distances[lane];
            histogram[lane_bins[lane]] += lane_weights[lane] * (Moments)(1.0, d, d * d, d * d * d);
        }
    }
}

// How many values of each stretch of `length`, a multiple of WIDTH, exceed each edge. A work-item takes one stretch and
// one edge, and `counts` is (stretch, edge).
KERNEL void exceedances(int stretches, int length, int edge_count, __global const real *edges, __global const real *values,
                        __global real *counts)
{
    const int stretch = get_global_id(0) / edge_count;
    if (stretch >= stretches) return;
    const real edge = edges[modulo(get_global_id(0), edge_count)];
    vreal above = 0.0;
    for (int i = 0; i < length; i += WIDTH) above += LOAD(values + stretch * length + i) > edge ? (vreal)1.0 : (vreal)0.0;
    counts[get_global_id(0)] = lanes_sum(above);
}
