<%include file="/common/types.cl"/>
<%include file="trace.cl"/>
// The waiting times at several servers, or with a finite waiting room, by Kiefer and Wolfowitz's recursion. `backlogs`
// holds the time until each server is free, in ascending order:
//
//     backlogs = max(backlogs - gap, 0),        wait = backlogs[0],        backlogs[0] += service, and sort again
//
// Customers start service in order of arrival. So the waiting room is full if the customer who was admitted `places`
// admissions ago has not yet started, and the new arrival is then lost. `starts` is a ring buffer of the last `places`
// starting times.
//
// These steps do not compose into small matrices, but a queue forgets its past. So every partition first guesses that
// it finds the system empty. `hand_over` compares each guess with the state that the previous partition left, and the
// host repeats the partitions that guessed wrongly, until all guesses are right.
//
// Layout: a state is the backlogs, and then the time until each of the last `places` customers starts, oldest first.
//
//     found, left    (partition, servers + places)    the states before and after; `found` has an extra row, for the end
//     scratch        servers + places vreals for each work-item
//
// `places` is negative if there is no limit.

// Let `gap` pass, give `service` to the first server that is free, and keep the backlogs sorted.
FUNCTION void serve(__global vreal *backlogs, int stride, int servers, vreal gap, vreal service)
{
    vreal inserted = larger(backlogs[0] - gap, 0.0) + service;
    for (int server = 1; server < servers; server++) {
        const vreal other = larger(backlogs[(size_t)server * stride] - gap, 0.0);
        backlogs[(size_t)(server - 1) * stride] = smaller(inserted, other);
        inserted = larger(inserted, other);
    }
    backlogs[(size_t)(servers - 1) * stride] = inserted;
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
    __global real *starts = (__global real *)(backlogs + (size_t)servers * stride);  // the lanes are interleaved
    for (int i = 0; i < size; i++) backlogs[(size_t)i * stride] = gather(found, partition * size + i);

    vreal now = 0.0;
    vword oldest = 0;
    for (int step = 0; step < length; step++) {
        const Arrival customer = arrival(partition * length + step, count, gaps, services, service);
        now += customer.gap;
        const vreal wait = larger(backlogs[0] - customer.gap, 0.0);
        vmask is_admitted = customer.exists && (wait == 0.0 || (vword)places != 0);
        if (places > 0) {
            const vword slot = oldest * stride * WIDTH + LANE;
            is_admitted = is_admitted && (wait == 0.0 || gather(starts, slot) <= now);
            scatter(now + wait, starts, slot, is_admitted);
            oldest = is_admitted ? oldest + 1 : oldest;
            oldest = oldest == places ? (vword)0 : oldest;
        }
        serve(backlogs, stride, servers, customer.gap, is_admitted ? customer.service : (vreal)0.0);
        scatter(is_admitted ? wait : (vreal)NAN, waits, customer.at, customer.exists && has_job);
    }

    for (int i = 0; i < servers; i++) scatter(backlogs[(size_t)i * stride], left, partition * size + i, has_job);
    for (int i = servers; i < size; i++) {
        const vreal start = gather(starts, oldest * stride * WIDTH + LANE);
        scatter(larger(start - now, 0.0), left, partition * size + i, has_job);
        oldest = oldest + 1 == places ? (vword)0 : oldest + 1;
    }
}

// Each work-item copies the final state of one listed partition to the start of the next partition, and records whether
// that starting state has changed.
KERNEL void hand_over(int size, int jobs, __global const int *partitions, __global const real *left,
                      __global real *found, __global real *has_changed)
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
    has_changed[job] = differs;
}
