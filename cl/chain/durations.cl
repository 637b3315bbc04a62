<%include file="/common/types.cl"/>
<%include file="/common/elementary.cl"/>
<%include file="/common/philox.cl"/>
// The time that each event of a simulated path takes. Given the path, the events are independent.
FUNCTION vword load_indices(__global const int *p, int left)
{
    word lanes[WIDTH];
    for (int lane = 0; lane < WIDTH; lane++) lanes[lane] = p[min(lane, left - 1)];
    return LOAD(lanes);
}

// Erlang times, by Marsaglia and Tsang, "A Simple Method for Generating Gamma Variables".
KERNEL void erlang_times(int count, __global const int *branches, __global real *out, __global const real *orders,
                         __global const real *rates, ulong key, ulong first)
{
    FOR_EACH_VECTOR(i, count) {
        vword branch = load_indices(branches + i, count - i);
        vreal d = gather(orders, branch) - 1.0 / 3.0, c = 1.0 / sqrt(9.0 * d), found = 0.0;
        for (ulong attempt = 0; attempt < 32 && ANY(found == 0.0); attempt++) {
            Bits bits = philox(key, first + i + TO_VULONG(LANE), attempt);
            vreal normal = sqrt(2.0 * exponential(bits.first)) * sin_quadrant(PI * (uniform(bits.second) - 0.5));
            vreal root = larger(1.0 + c * normal, EPSILON), cube = root * root * root;
            // The low half of the angle's bits is spare.
            vreal bound = 0.5 * normal * normal + d * (1.0 - cube + 3.0 * log_positive(root));
            found = found == 0.0 && -exponential(bits.second << 32) < bound ? d * cube : found;
        }
        store_some(found / gather(rates, branch), out + i, count - i);
    }
}

// Times to absorption. Each event starts in a row of a table; a row has the mean sojourn there, and the
// rows that may follow (or -1: absorbed) with their thresholds, from `offsets[row]` on.
KERNEL void absorption_times(int count, __global const int *rows, __global real *out, __global const real *sojourns,
                             __global const int *offsets, __global const ulong *thresholds, __global const int *following,
                             int most_jumps, ulong key, ulong first)
{
    FOR_EACH_VECTOR(i, count) {
        vword row = load_indices(rows + i, count - i);
        vreal time = 0.0;
        for (int jump = 0; jump < most_jumps && ANY(row >= 0); jump++) {
            Bits bits = philox(key, first + i + TO_VULONG(LANE), (ulong)jump);
            time += row >= 0 ? exponential(bits.first) * gather(sojourns, max(row, (vword)0)) : (vreal)0.0;
            word at[WIDTH];
            ulong choice[WIDTH];
            STORE(row, at);
            STORE(bits.second >> 1, choice);
            for (int lane = 0; lane < WIDTH; lane++) {
                if (at[lane] < 0) continue;
                int k = offsets[at[lane]];
                while (thresholds[k] <= choice[lane]) k++;  // a row's last threshold is above every choice
                at[lane] = following[k];
            }
            row = LOAD(at);
        }
        store_some(row >= 0 ? (vreal)NAN : time, out + i, count - i);
    }
}
