<%include file="/common/types.cl"/>
<%include file="/common/elementary.cl"/>
<%include file="/common/philox.cl"/>
// Simulate a Markov chain in parallel.
//
//     outcome[t] = the first whose threshold, in the row of state[t], is above random number t
//     state[t + 1] = outcome[t] % states
//
// The random number of step t fixes the next state for every current state, so a partition is a function from its first
// state to its last. `compose` finds that function, a scan (`compose.cl`) chains the partitions, and `walk` then knows
// the state in which each partition begins. Paths that meet stay together, so `compose` soon follows only one path.
//
// Layout: `thresholds` is (states, outcomes), in 63-bit integers, so the path is the same in every real type. An
// outcome may encode more than the state, such as a batch size. A work-item takes a partition of `length` steps, and
// its lanes draw the random numbers of WIDTH steps at once. Step 0 of the shard is step `first` of the whole path.

FUNCTION int outcome_of(__global const ulong *thresholds, int outcomes, int state, ulong bits)
{
    __global const ulong *row = thresholds + state * outcomes;
    int outcome = 0;  // by bisection
    for (int stride = 1 << (31 - clz(outcomes)); stride > 0; stride /= 2)
        outcome += outcome + stride < outcomes && row[outcome + stride - 1] <= bits / 2 ? stride : 0;
    return outcome;
}

FUNCTION void draw(ulong key, ulong first_step, ulong *bits) { STORE(philox(key, first_step + TO_VULONG(LANE), 0).first, bits); }

// `images` is (partitions, states).
KERNEL void compose(int count, int length, int states, int outcomes, ulong key, ulong first,
                    __global const ulong *thresholds, __global int *images)
{
    if (get_global_id(0) >= divided_up(count, length)) return;
    const int start = get_global_id(0) * length;
    const int stop = min(start + length, count);
    images += get_global_id(0) * states;

    int paths = states;
    for (int i = 0; i < states; i++) images[i] = i;
    for (int step = start; step < stop; step += WIDTH) {
        ulong bits[WIDTH];
        draw(key, first + step, bits);
        for (int lane = 0; lane < min(WIDTH, stop - step); lane++) {
            bool have_met = true;
            for (int i = 0; i < paths; i++) {
                images[i] = outcome_of(thresholds, outcomes, images[i], bits[lane]) % states;
                have_met &= images[i] == images[0];
            }
            if (have_met) paths = 1;
        }
    }
    for (int i = paths; i < states; i++) images[i] = images[0];
}

KERNEL void walk(int count, int length, int states, int outcomes, ulong key, ulong first, __global const ulong *thresholds,
                 __global const int *first_states, __global int *path, long path_offset)
{
    if (get_global_id(0) >= divided_up(count, length)) return;
    const int start = get_global_id(0) * length;
    const int stop = min(start + length, count);

    int state = first_states[get_global_id(0)];
    for (int step = start; step < stop; step += WIDTH) {
        ulong bits[WIDTH];
        draw(key, first + step, bits);
        for (int lane = 0; lane < min(WIDTH, stop - step); lane++) {
            const int outcome = outcome_of(thresholds, outcomes, state, bits[lane]);
            path[path_offset + step + lane] = outcome;
            state = outcome % states;
        }
    }
}
