<%include file="/common/types.cl"/>
<%include file="trace.cl"/>
// The waits at several servers, or with few places to wait, by Kiefer and Wolfowitz's recursion. `backlogs` has the time
// until each server is free, in ascending order:
//
//     backlogs = max(backlogs - gap, 0),        wait = backlogs[0],        backlogs[0] += service, and sort again
//
// Customers start in the order that they came. So all `places` to wait are taken if the one who was admitted so many
// arrivals ago has not started, and then the new one is lost. `starts` is a ring of those starting times.
//
// These steps do not compose into small maps, but a queue forgets its past. So every partition first guesses that it
// finds the system empty. `hand_over` compares each guess with what the partition before has left, and the host
// repeats those that were wrong, until none is.
//
// Layout: a state is the backlogs, and then the time until each of the last `places` customers starts, oldest first.
//
//     found, left    (partition, servers + places)    the state before and after; `found` has one more, for the end
//     scratch        servers + places vreals for each work-item
//
// `places` is negative if there is no limit.

// Let `gap` pass, give `service` to the first server that is free, and keep the order.
FUNCTION void serve(__global vreal *backlogs, int stride, int servers, vreal gap, vreal service)
{
    vreal rising = larger(backlogs[0] - gap, 0.0) + service;
    for (int server = 1; server < servers; server++) {
        const vreal other = larger(backlogs[(size_t)server * stride] - gap, 0.0);
        backlogs[(size_t)(server - 1) * stride] = smaller(rising, other);
        rising = larger(rising, other);
    }
    backlogs[(size_t)(servers - 1) * stride] = rising;
}

// Each lane takes one of the `jobs` partitions that are listed in `partitions`.
KERNEL void replay(int count, int length, __global const real *gaps, __global const real *services, real service,
                   int servers, int places, int jobs, __global const int *partitions, __global const real *found,
                   __global real *left, __global vreal *scratch, __global real *waits)
{
    const int item = get_global_id(0);
    const int items = divided_up(jobs, WIDTH);
    if (item >= items) return;
    word chosen[WIDTH];  // a lane without a job repeats the last one
    for (int lane = 0; lane < WIDTH; lane++) chosen[lane] = partitions[min(item * WIDTH + lane, jobs - 1)];
    const vword partition = LOAD(chosen);
    const vmask has_job = item * WIDTH + LANE < jobs;

    const int size = servers + max(places, 0);
    const int stride = STRIDE_AMONG(items);
    __global vreal *backlogs = scratch + FIRST_OF(item, size);
    __global real *starts = (__global real *)(backlogs + (size_t)servers * stride);  // each lane has its own place in it
    for (int i = 0; i < size; i++) backlogs[(size_t)i * stride] = gather(found, partition * size + i);

    vreal now = 0.0;
    vword oldest = 0;
    for (int step = 0; step < length; step++) {
        const Arrival own = arrival(partition * length + step, count, gaps, services, service);
        now += own.gap;
        const vreal wait = larger(backlogs[0] - own.gap, 0.0);
        vmask is_admitted = own.exists && (wait == 0.0 || (vword)places != 0);
        if (places > 0) {
            const vword slot = oldest * stride * WIDTH + LANE;
            is_admitted = is_admitted && (wait == 0.0 || gather(starts, slot) <= now);
            scatter(now + wait, starts, slot, is_admitted);
            oldest = is_admitted ? oldest + 1 : oldest;
            oldest = oldest == places ? (vword)0 : oldest;
        }
        serve(backlogs, stride, servers, own.gap, is_admitted ? own.service : (vreal)0.0);
        scatter(is_admitted ? wait : (vreal)NAN, waits, own.at, own.exists && has_job);
    }

    for (int i = 0; i < servers; i++) scatter(backlogs[(size_t)i * stride], left, partition * size + i, has_job);
    for (int i = servers; i < size; i++) {
        const vreal start = gather(starts, oldest * stride * WIDTH + LANE);
        scatter(larger(start - now, 0.0), left, partition * size + i, has_job);
        oldest = oldest + 1 == places ? (vword)0 : oldest + 1;
    }
}

// A work-item passes what one of the listed partitions has left on to the next, and notes whether that is news.
KERNEL void hand_over(int size, int jobs, __global const int *partitions, __global const real *left,
                      __global real *found, __global real *is_news)
{
    const int job = get_global_id(0);
    if (job >= jobs) return;
    left += (size_t)partitions[job] * size;
    found += (size_t)(partitions[job] + 1) * size;
    bool differs = false;
    for (int i = 0; i < size; i++) {
        differs |= found[i] != left[i];
        found[i] = left[i];
    }
    is_news[job] = differs;
}
