<%! from stoclib.hmm.simulation import ABSORBED %>\
<%include file="/common/types.cl"/>
<%include file="/common/elementary.cl"/>
<%include file="/common/philox.cl"/>
// The time that each event of a simulated path takes. Given the path, the events are independent.
//
// Layout: flat arrays with an element for each event, of which the first is event `first` of the whole path. A
// work-item takes SPAN events, one in each lane.
#define ABSORBED (${ABSORBED})
#define MAX_ATTEMPTS 32  // each succeeds with a probability above 0.95

FUNCTION vword load_indices(__global const int *p, int left)
{
    word lanes[WIDTH];
    for (int lane = 0; lane < WIDTH; lane++) lanes[lane] = p[min(lane, left - 1)];
    return LOAD(lanes);
}

// Erlang times, by Marsaglia and Tsang, "A Simple Method for Generating Gamma Variables". With d = order - 1/3, a normal
// Z and v = (1 + Z / sqrt(9 d))^3, accept d v if log U < Z^2 / 2 + d (1 - v + log v).
KERNEL void erlang_times(int count, __global const int *branches, __global real *out, __global const real *orders,
                         __global const real *rates, ulong key, ulong first)
{
    FOR_EACH_VECTOR(i, count) {
        const vword branch = load_indices(branches + i, count - i);
        const vreal d = gather(orders, branch) - 1.0 / 3.0;
        const vreal c = 1.0 / sqrt(9.0 * d);
        vreal found = 0.0;
        for (ulong attempt = 0; attempt < MAX_ATTEMPTS && ANY(found == 0.0); attempt++) {
            Bits bits = philox(key, first + i + TO_VULONG(LANE), attempt);
            vreal radius = sqrt(2.0 * exponential_variate(bits.first));  // Box and Muller
            vreal normal = radius * sin_quadrant(PI * (uniform_variate(bits.second) - 0.5));
            vreal root = larger(1.0 + c * normal, EPSILON);
            vreal cube = root * root * root;
            vreal bound = 0.5 * normal * normal + d * (1.0 - cube + 3.0 * log_positive(root));
            vreal log_uniform = -exponential_variate(bits.second << 32);  // the low half of the angle's bits is spare
            found = found == 0.0 && log_uniform < bound ? d * cube : found;
        }
        store_some(found / gather(rates, branch), out + i, count - i);
    }
}

// Draw the next row for each lane, or ABSORBED. The choices of row r begin at `firsts[r]`, and the threshold of its
// last choice is above every random number.
FUNCTION vword jump_from(vword row, vulong bits, __global const int *firsts, __global const ulong *thresholds,
                         __global const int *following)
{
    word rows[WIDTH];
    ulong random[WIDTH];
    STORE(row, rows);
    STORE(bits >> 1, random);
    for (int lane = 0; lane < WIDTH; lane++) {
        if (rows[lane] == ABSORBED) continue;
        int choice = firsts[rows[lane]];
        while (thresholds[choice] <= random[lane]) choice++;
        rows[lane] = following[choice];
    }
    return LOAD(rows);
}

// Times to absorption. Starting from its entry of `rows`, an event adds an exponential sojourn time for each row of the
// jump table that it visits. An event that is not absorbed within `max_jumps` jumps gets NaN.
KERNEL void absorption_times(int count, __global const int *rows, long rows_offset, __global real *out, long out_offset,
                             __global const real *sojourns, __global const int *firsts, __global const ulong *thresholds,
                             __global const int *following, int max_jumps, ulong key, ulong first)
{
    FOR_EACH_VECTOR(i, count) {
        vword row = load_indices(rows + rows_offset + i, count - i);
        vreal time = 0.0;
        for (int jump = 0; jump < max_jumps && ANY(row != ABSORBED); jump++) {
            Bits bits = philox(key, first + i + TO_VULONG(LANE), (ulong)jump);
            vreal sojourn = exponential_variate(bits.first) * gather(sojourns, max(row, (vword)0));
            time += row == ABSORBED ? (vreal)0.0 : sojourn;
            row = jump_from(row, bits.second, firsts, thresholds, following);
        }
        store_some(row == ABSORBED ? time : (vreal)NAN, out + out_offset + i, count - i);
    }
}
