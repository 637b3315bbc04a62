<%include file="/common/types.cl"/>
<%include file="/common/elementary.cl"/>
// The depth of an interval: how far the queue length, if it could go negative, would fall below the lower of its values
// at the two ends. Arrivals and departures come in random order; d is the smaller of their numbers, and a the larger.
// By the reflection principle, the depth is m or more with probability
//
//     d (d - 1) ... (d - m + 1) / ((a + 1) (a + 2) ... (a + m))
//
// A depth is sampled as the largest m for which this probability is at least exp(-variate), for an exponential variate.
//
// Layout: arrays of `count` values. Each lane finds one depth, by bisection.
#define MAX_BISECTIONS 64

// The sum of the logs of m consecutive numbers, by a second-order expansion about their `middle`. That is accurate
// unless m is comparable to the middle, which is improbable because d is at most a.
FUNCTION vreal log_product(vreal middle, vreal m)
{
    return m * (log_positive(middle) - (m * m - 1.0) / (24.0 * middle * middle));
}

KERNEL void depths(int count, __global const real *fewer, __global const real *more,
                   __global const real *variates, __global real *out)
{
    FOR_EACH_VECTOR(i, count) {
        const vreal a = load_some(more + i, count - i);
        const vreal d = load_some(fewer + i, count - i);
        const vreal variate = load_some(variates + i, count - i);
        vreal reached = 0.0;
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
