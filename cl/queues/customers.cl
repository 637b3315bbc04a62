<%! from stoclib.queues.durations import TABLE_BITS, TABLE_OCTAVES %>\
<%include file="/common/types.cl"/>
<%include file="/common/elementary.cl"/>
<%include file="/common/philox.cl"/>
// The next block of customers in each run of a simulation: their gaps, service times or patience times.
//
// A random number depends only on the key, the run and the customer's number. So queues that differ in their servers
// meet the same customers, however the runs are cut into blocks.
//
// Layout: `times` is (run, each), for the customers from `first` on. A vector holds consecutive customers of one run.

// ---- Times that do not depend on each other. A work-item takes SPAN customers.
#define FOR_EACH_VECTOR_OF_A_RUN(run, i)                                                                           \
    for (int items = divided_up(each, SPAN), run = get_global_id(0) / items,                                       \
             i = ((int)get_global_id(0) - run * items) * SPAN, end = run < runs ? min(i + SPAN, each) : 0; i < end; \
         i += WIDTH)

BUILDER Bits bits_from(ulong key, int run, ulong number) { return philox(key, number + TO_VULONG(LANE), (ulong)run); }

// `quantiles` is (2, POINTS): the lower and the upper half of a distribution, each from its tail towards the median. The
// share of its half that lies beyond a point doubles in each octave of equal steps. So the exponent and the first bits of
// a uniform number are an index, and its other bits say how far to go towards the next point.
#define POINTS ${(TABLE_OCTAVES << TABLE_BITS) + 1}
#define OTHER_BITS (MANTISSA_BITS - ${TABLE_BITS})

KERNEL void draw_by_quantiles(int runs, int each, ulong first, ulong key, __global const real *quantiles,
                              __global real *times)
{
    FOR_EACH_VECTOR_OF_A_RUN(run, i) {
        const Bits bits = bits_from(key, run, first + i);
        const vword beyond = AS_VWORD(larger(uniform_variate(bits.first), ${2.0 ** -TABLE_OCTAVES}));
        const vword point = (beyond >> OTHER_BITS) - ((word)(EXPONENT_BIAS - ${TABLE_OCTAVES}) << ${TABLE_BITS});
        const vword other = beyond & (((word)1 << OTHER_BITS) - 1);
        const vreal fraction = AS_VREAL(other << ${TABLE_BITS} | AS_VWORD((vreal)1.0)) - 1.0;
        const vword at = point + (-TO_VWORD(bits.second & 1UL) & POINTS);
        const vreal time = gather(quantiles, at);
        store_some(time + fraction * (gather(quantiles, at + 1) - time), times + run * each + i, each - i);
    }
}

KERNEL void draw_from_pool(int runs, int each, ulong first, ulong key, int size, __global const real *pool,
                           __global real *times)
{
    FOR_EACH_VECTOR_OF_A_RUN(run, i) {
        const vulong bits = bits_from(key, run, first + i).first;
        const vulong fraction = (bits & LOW_WORD) * (ulong)size >> 32;  // the index is bits * size / 2^64
        const vulong index = ((bits >> 32) * (ulong)size + fraction) >> 32;
        store_some(gather(pool, TO_VWORD(index)), times + run * each + i, each - i);
    }
}

// Every run goes through the `size` values of a trace, again and again. `first` is an index into the trace.
KERNEL void repeat_trace(int runs, int each, int first, int size, __global const real *trace, __global real *times)
{
    int at = -1;
    FOR_EACH_VECTOR_OF_A_RUN(run, i) {
        if (at < 0) at = modulo(first + i, size);
        for (int k = i; k < min(i + WIDTH, each); k++) {
            times[run * each + k] = trace[at];
            at = at + 1 == size ? 0 : at + 1;
        }
    }
}

// ---- Gaps that depend on those before. A work-item takes a run.

// The gaps of a Markov arrival process, jump by jump. `thresholds`, `targets` and `batches` are (state, columns): the
// cumulative probabilities of a state's jumps times 2^63, the states that they lead to, and the arin_span that they bring.
// `columns` is a power of two. `progress` is (run, 3): the state, the jumps so far, and the arin_span left of a batch.
KERNEL void walk_chain(int runs, int each, ulong key, int columns, __global const ulong *thresholds,
                       __global const int *targets, __global const int *batches, __global const real *mean_sojourns,
                       __global ulong *progress, __global real *times)
{
    const int run = get_global_id(0);
    if (run >= runs) return;
    times += run * each;
    progress += 3 * run;
    int state = progress[0];
    ulong jumps = progress[1];
    int pending = progress[2];

    int done = 0;
    real gap = 0.0;
    for (; pending && done < each; pending--) times[done++] = 0.0;
    while (done < each) {
        const Bits bits = bits_from(key, run, jumps);
        real sojourns[WIDTH];
        ulong choices[WIDTH];
        STORE(exponential_variate(bits.first), sojourns);
        STORE(bits.second >> 1, choices);
        for (int lane = 0; lane < WIDTH && done < each; lane++, jumps++) {
            int jump = state * columns;
            for (int reach = columns / 2; reach > 0; reach /= 2) jump += reach * (thresholds[jump + reach - 1] <= choices[lane]);
            gap += sojourns[lane] * mean_sojourns[state];
            state = targets[jump];

            // Whether a jump brings an arrival cannot be predicted, so this has no branch on it.
            const int arrives = batches[jump] > 0;
            times[done] = gap;
            done += arrives;
            gap *= 1 - arrives;
            for (pending = batches[jump] - arrives; pending && done < each; pending--) times[done++] = 0.0;
        }
    }
    progress[0] = state;
    progress[1] = jumps;
    progress[2] = pending;
}

// The gaps of arin_span that are spread at random over their intervals. The first of k uniform times in a span of time
// comes after the fraction 1 - exp(-E / k) of it, for an exponential variate E. So the times need no sorting.
//
// `counts` has the `intervals` that are not empty, and `idle_before` the length of the empty ones before each. `progress`
// is (run, 2): the interval, and its arin_span still to come. `time_left` is what remains of that interval in each run.
KERNEL void spread_counts(int runs, int each, ulong first, ulong key, int intervals, real width,
                          __global const int *counts, __global const real *idle_before, __global int *progress,
                          __global real *time_left, __global real *times)
{
    const int run = get_global_id(0);
    if (run >= runs) return;
    times += run * each;
    int interval = progress[2 * run];
    int to_come = progress[2 * run + 1];
    real remaining = time_left[run];

    for (int i = 0; i < each; i += WIDTH) {
        const int lanes = min(WIDTH, each - i);
        real in_span[WIDTH];  // k
        int opened[WIDTH];   // the interval that an arrival is the first of, or -1
        for (int lane = 0; lane < WIDTH; lane++) {
            const bool opens = !to_come && lane < lanes;
            if (opens) {
                interval = interval + 1 == intervals ? 0 : interval + 1;
                to_come = counts[interval];
            }
            opened[lane] = opens ? interval : -1;
            in_span[lane] = max(to_come, 1);
            to_come -= lane < lanes;
        }
        real fractions[WIDTH];
        STORE(-expm1_clamped(-exponential_variate(bits_from(key, run, first + i).first) / LOAD(in_span)), fractions);
        for (int lane = 0; lane < lanes; lane++) {
            real idle = 0.0;
            if (opened[lane] >= 0) {
                idle = idle_before[opened[lane]] + (opened[lane] ? remaining : 0.0);  // the trace starts afresh at 0
                remaining = width;
            }
            const real gap = fractions[lane] * remaining;
            remaining -= gap;
            times[i + lane] = idle + gap;
        }
    }
    progress[2 * run] = interval;
    progress[2 * run + 1] = to_come;
    time_left[run] = remaining;
}
