<%! from stoclib.queues.simulated.histogram import BINS, BITS_PER_OCTAVE, OCTAVES_BELOW %>\
<%include file="/common/types.cl"/>
<%include file="heap.cl"/>
// What a simulation keeps of each block of customers: counts and sums, separately for each run.
//
// Layout: `gaps`, `services`, `patiences` and `waits` are (run, each), as `servers.cl` describes them. A work-item takes a
// run, and adds to that run's row of each table.
#define BINS ${BINS}

FUNCTION vreal times_at(__global const real *times, real otherwise, int at, int left)
{
    return times ? load_some(times + at, left) : (vreal)otherwise;
}

// The exponent and the first bits of a positive number are its bin, on a nearly logarithmic scale. Bin 0 is for zero.
FUNCTION vword bin_of(vreal x)
{
    const word lowest = (word)(EXPONENT_BIAS - ${OCTAVES_BELOW}) << ${BITS_PER_OCTAVE};
    const vword bin = (AS_VWORD(x) >> (MANTISSA_BITS - ${BITS_PER_OCTAVE})) - lowest + 2;
    return x > 0.0 ? min(max(bin, (vword)1), (vword)(BINS - 1)) : (vword)0;
}

// `counts` is (run, 2 BINS + 2): the histograms of the waits and the responses in multiples of `unit`, and the customers
// who were lost and who gave up. `sums` is (run, 3): the waits and service times of the served, and the time that those
// who gave up spent waiting.
KERNEL void count_waits(int runs, int each, __global const real *services, real service, __global const real *patiences,
                        real patience, __global const real *waits, real unit, real tolerance, __global int *counts,
                        __global real *sums)
{
    const int run = get_global_id(0);
    if (run >= runs) return;
    counts += run * (2 * BINS + 2);
    const real per_unit = 1.0 / unit;
    vreal waiting = 0.0, serving = 0.0, in_vain = 0.0;
    for (int i = 0; i < each; i += WIDTH) {
        const int at = run * each + i;
        const vreal wait = load_some(waits + at, each - i);
        const vreal work = times_at(services, service, at, each - i);
        const vmask exists = LANE < each - i;
        const vmask is_served = wait < INF;
        const vmask gave_up = wait == INF;
        waiting += exists && is_served ? wait : (vreal)0.0;
        serving += exists && is_served ? work : (vreal)0.0;
        in_vain += exists && gave_up ? times_at(patiences, patience, at, each - i) : (vreal)0.0;

        word wait_bins[WIDTH], response_bins[WIDTH];
        const vword not_served = gave_up ? (vword)(2 * BINS + 1) : (vword)(2 * BINS);
        STORE(is_served ? bin_of((wait - tolerance) * per_unit) : not_served, wait_bins);
        STORE(BINS + bin_of((wait + work - tolerance) * per_unit), response_bins);
        for (int lane = 0; lane < min(WIDTH, each - i); lane++) {
            counts[wait_bins[lane]]++;
            counts[response_bins[lane]] += wait_bins[lane] < BINS;
        }
    }
    sums[3 * run] += lanes_sum(waiting);
    sums[3 * run + 1] += lanes_sum(serving);
    sums[3 * run + 2] += lanes_sum(in_vain);
}

// `counts` is (run, period, 2): the arrivals in each period of a cycle, and those whose service does not start within
// `longest_wait`. `clocks` is (run, 2): the period, and the time since it began.
KERNEL void count_late(int runs, int each, __global const real *gaps, __global const real *waits, real longest_wait,
                       int periods, real duration, real tolerance, int restart, int trace_length, __global real *clocks,
                       __global int *counts)
{
    const int run = get_global_id(0);
    if (run >= runs) return;
    counts += (size_t)run * periods * 2;
    int period = clocks[2 * run];
    real elapsed = clocks[2 * run + 1];
    for (int i = 0; i < each; i++) {
        if (i == restart) {
            period = 0;
            elapsed = 0.0;
            restart += trace_length;
        }
        elapsed += gaps[run * each + i];
        if (periods > 1 && elapsed + tolerance >= duration) {
            const real passed = floor((elapsed + tolerance) / duration);
            elapsed -= passed * duration;
            period = modulo(period + (int)fmod(passed, (real)periods), periods);
        }
        counts[2 * period]++;
        counts[2 * period + 1] += !(waits[run * each + i] <= longest_wait + tolerance);
    }
    clocks[2 * run] = period;
    clocks[2 * run + 1] = elapsed;
}

// The work in each period of a cycle. A service adds 1 to `changes` in the period where it starts, and takes 1 off where
// it ends. `parts` has the fractions of those periods that had already passed, and its last entry counts the services
// that run into a new cycle. They are (run, periods) and (run, periods + 1). `clocks` is as above, but the period is 0.
KERNEL void time_services(int runs, int each, __global const real *gaps, __global const real *services, real service,
                          __global const real *waits, int periods, real duration, int restart, int trace_length,
                          __global real *clocks, __global int *changes, __global real *parts)
{
    const int run = get_global_id(0);
    if (run >= runs) return;
    changes += (size_t)run * periods;
    parts += (size_t)run * (periods + 1);
    const real cycle = periods * duration;
    real elapsed = clocks[2 * run + 1];
    for (int i = 0; i < each; i++) {
        if (i == restart) {
            elapsed = 0.0;
            restart += trace_length;
        }
        const int k = run * each + i;
        elapsed += gaps[k];
        elapsed -= floor(elapsed / cycle) * cycle;
        if (!(waits[k] < INF)) continue;
        real place = (elapsed + waits[k]) / duration;
        for (int change = 1; change >= -1; change -= 2) {
            const real cycles = floor(place / periods);
            place -= cycles * periods;
            const int period = clamp((int)place, 0, periods - 1);
            changes[period] += change;
            parts[period] += change * (place - period);
            parts[periods] += change < 0 ? cycles : 0.0;
            place += (services ? services[k] : service) / duration;
        }
    }
    clocks[2 * run + 1] = elapsed;
}

// `stays` is (run, slots): the time with each number of customers in the system. `departures` is (run, slots): a heap of
// their departure times, with its size in slot 0. If `stays[slots - 1]` is not 0, the heap may have been too small.
KERNEL void time_lengths(int runs, int each, __global const real *gaps, __global const real *services, real service,
                         __global const real *patiences, real patience, __global const real *waits, int restart,
                         int trace_length, int slots, __global real *departures, __global real *stays)
{
    const int run = get_global_id(0);
    if (run >= runs) return;
    departures += (size_t)run * slots;
    stays += (size_t)run * slots;
    int present = departures[0];
    real now = 0.0;
    int since_moved = 0;
    for (int i = 0; i < each; i++) {
        if (i == restart) {
            for (; present; present--) departures[present] = INF;
            restart += trace_length;
        }
        const int k = run * each + i;
        const real arrival = now + gaps[k];
        for (; departures[1] <= arrival; present--) {
            const real departure = pop_earliest(departures, present);
            stays[present] += departure - now;
            now = departure;
        }
        stays[present] += arrival - now;
        now = arrival;
        if (++since_moved > present / 4 + 64 || !present || i == each - 1) {
            move_origin(departures + 1, present, now);
            now = 0.0;
            since_moved = 0;
        }

        const real wait = waits[k];
        if (isnan(wait) || present == slots - 1) continue;
        const real stay = wait < INF ? wait + (services ? services[k] : service) : (patiences ? patiences[k] : patience);
        push_time(departures, present++, now + stay);
    }
    departures[0] = present;
}
