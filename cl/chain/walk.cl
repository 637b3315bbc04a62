<%include file="/common/types.cl"/>
<%include file="/common/elementary.cl"/>
<%include file="/common/philox.cl"/>
// Simulate a Markov chain in parallel. Step n's random number fixes the next state from every state, so a
// partition is a function from its first state to its last. `compose` finds that function, the host
// chains the partitions, and `walk` then knows where each begins. Paths that meet stay together, which
// soon leaves `compose` a single one to follow.
//
// Thresholds are 64-bit integers, so the path is the same in every real type. A step's outcome may say
// more than the state (a batch size, say): the state is outcome % states.
FUNCTION int outcome_of(__global const ulong *thresholds, int outcomes, int state, ulong bits)
{
    __global const ulong *row = thresholds + state * outcomes;
    int outcome = 0;
    for (int stride = 1 << (31 - clz(outcomes)); stride > 0; stride /= 2)
        outcome += outcome + stride < outcomes && row[outcome + stride - 1] <= bits / 2 ? stride : 0;
    return outcome;
}

#define FOR_EACH_STEP(n, bits) \
    for (int at = part * length, end = min(at + length, count); at < end; at += WIDTH) { \
        ulong bits[WIDTH]; \
        STORE(philox(key, first + at + TO_VULONG(LANE), 0).first, bits); \
        for (int n = at; n < min(at + WIDTH, end); n++)
#define ARGUMENTS int count, int length, int states, int outcomes, ulong key, ulong first, __global const ulong *thresholds

KERNEL void compose(ARGUMENTS, __global int *last)
{
    int part = get_global_id(0);
    if (part * length >= count) return;
    last += part * states;
    int paths = states;
    for (int i = 0; i < states; i++) last[i] = i;
    FOR_EACH_STEP(n, bits) {
        bool together = true;
        for (int i = 0; i < paths; i++) {
            last[i] = outcome_of(thresholds, outcomes, last[i], bits[n - at]) % states;
            together &= last[i] == last[0];
        }
        if (together) paths = 1;
    }}
    for (int i = paths; i < states; i++) last[i] = last[0];
}

KERNEL void walk(ARGUMENTS, __global const int *starts, __global int *path)
{
    int part = get_global_id(0);
    if (part * length >= count) return;
    int state = starts[part];
    FOR_EACH_STEP(n, bits) {
        path[n] = outcome_of(thresholds, outcomes, state, bits[n - at]);
        state = path[n] % states;
    }}
}
