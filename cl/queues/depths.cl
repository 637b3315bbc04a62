<%include file="/common/types.cl"/>
<%include file="/common/elementary.cl"/>
// The depth of an interval: how far the queue length would fall below its starting value if it could go negative. The
// interval has a arrivals and d departures, in random order. By the reflection principle, the depth is m or more with
// probability
//
//     d (d - 1) ... (d - m + 1) / ((a + 1) (a + 2) ... (a + m))
//
// A depth is sampled as the largest m for which this probability is at least exp(-variate), for an exponential variate.
//
// Layout: arrays of `count` values. Each lane finds one depth, by bisection.
#define MAX_BISECTIONS 64

// The sum of the logs of m consecutive numbers, by a second-order expansion about their `middle`.
FUNCTION vreal log_product(vreal middle, vreal m)
{
    return m * (log_positive(middle) - (m * m - 1.0) / (24.0 * middle * middle));
}

KERNEL void depths(int count, __global const real *arrivals, __global const real *departures,
                   __global const real *variates, __global real *out)
{
    FOR_EACH_VECTOR(i, count) {
        const vreal a = load_some(arrivals + i, count - i);
        const vreal d = load_some(departures + i, count - i);
        const vreal variate = load_some(variates + i, count - i);
        vreal reached = larger(d - a, 0.0);  // the net fall over the whole interval is always reached
        vreal missed = d + 1.0;
        for (int halving = 0; halving < MAX_BISECTIONS && ANY(missed - reached > 1.0); halving++) {
            const vreal m = floor(0.5 * (reached + missed));
            const vreal log_probability = log_product(d - 0.5 * (m - 1.0), m) - log_product(a + 0.5 * (m + 1.0), m);
            const vmask is_reached = log_probability >= -variate;
            reached = is_reached ? m : reached;
            missed = is_reached ? missed : m;
        }
        store_some(reached, out + i, count - i);
    }
}
