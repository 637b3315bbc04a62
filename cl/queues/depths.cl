<%include file="/common/types.cl"/>
<%include file="/common/elementary.cl"/>
// How far a queue falls within an interval, if it never runs empty. The interval has a arrivals and d departures, in a
// random order. By the reflection principle it falls by m or more with the chance
//
//     d (d - 1) ... (d - m + 1) / ((a + 1) (a + 2) ... (a + m))
//
// A depth is drawn as the largest m for which that is at least exp(-variate), for an exponential variate.
//
// Layout: arrays of `count` values. Each lane finds one depth, by bisection.
#define MOST_HALVINGS 64

// The sum of the logs of m consecutive numbers, from the log of their middle and its curvature.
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
        vreal reached = larger(d - a, 0.0);  // at the end, if not before
        vreal missed = d + 1.0;
        for (int halving = 0; halving < MOST_HALVINGS && ANY(missed - reached > 1.0); halving++) {
            const vreal m = floor(0.5 * (reached + missed));
            const vreal log_chance = log_product(d - 0.5 * (m - 1.0), m) - log_product(a + 0.5 * (m + 1.0), m);
            const vmask is_reached = log_chance >= -variate;
            reached = is_reached ? m : reached;
            missed = is_reached ? missed : m;
        }
        store_some(reached, out + i, count - i);
    }
}
