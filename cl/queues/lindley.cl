<%include file="/common/types.cl"/>
<%include file="trace.cl"/>
// The waiting times at a single server, by Lindley's recursion. `backlog` is the work that is left just after an arrival.
//
//     wait[k] = max(backlog[k - 1] - gap[k], 0),        backlog[k] = wait[k] + service[k]
//
// This recursion is linear in the max-plus algebra. So the effect of a whole partition is one 2 by 2 matrix,
//
//     (backlog, 0)  ->  (max(backlog + net, from_empty), 0)
//
// where `net` is the partition's total service time minus its duration, and `from_empty` is the backlog that it leaves
// if it starts with none. `begin_empty` computes both, `common/scan.cl` carries the backlog across the partitions, and
// `add_backlog` corrects the waits. No sum spans more than a partition or a busy period, so late waits are as accurate
// as early ones. A wait within `tolerance` comes from the rounding of the times, and is given as 0.
//
// Layout: a map is (net, unused; from_empty, 0). That 0 is NaN if a time was invalid, and the scan carries it to the end.
typedef real Number;

#define MAP_SIZE 4
#define NET 0
#define FROM_EMPTY 2
#define VALIDITY 3

FUNCTION void set_unit(__global real *vector, int row, int rows)
{
    for (int i = 0; i < rows; i++) vector[i] = i == row ? 0.0 : -INF;
}

FUNCTION void carry(__global const real *from, __global const real *map, __global real *to, int rows, bool is_backward)
{
    to[0] = fmax(from[0] + map[NET], from[1] + map[FROM_EMPTY]);
    to[1] = from[1] + map[VALIDITY];
}

<%include file="/common/scan.cl"/>

KERNEL void begin_empty(int count, int length, __global const real *gaps, __global const real *services, real service,
                        real tolerance, __global real *waits, __global real *maps)
{
    const vword partition = (word)get_global_id(0) * WIDTH + LANE;
    if (FIRST_LANE(partition) * length >= count) return;

    vreal backlog = 0.0, net = 0.0, min_time = 0.0;
    for (int step = 0; step < length; step++) {
        const Arrival customer = arrival(partition * length + step, count, gaps, services, service);
        const vreal wait = larger(backlog - customer.gap, 0.0);
        scatter(wait > tolerance ? wait : (vreal)0.0, waits, customer.at, customer.exists);
        backlog = wait + customer.service;
        net += customer.service - customer.gap;
        min_time = smaller(smaller(customer.gap, customer.service), min_time);
    }

    const vmask exists = partition * length < count;
    const vmask is_valid = min_time == 0.0 && isfinite(net);
    scatter(net, maps + NET, partition * MAP_SIZE, exists);
    scatter(backlog, maps + FROM_EMPTY, partition * MAP_SIZE, exists);
    scatter(is_valid ? (vreal)0.0 : (vreal)NAN, maps + VALIDITY, partition * MAP_SIZE, exists);
}

// `boundaries` has the vector that enters each partition. Once the server is idle, the past no longer matters.
KERNEL void add_backlog(int count, int length, __global const real *gaps, __global const real *services, real service,
                        real tolerance, __global const real *boundaries, __global real *waits)
{
    const vword partition = (word)get_global_id(0) * WIDTH + LANE;
    if (FIRST_LANE(partition) * length >= count) return;

    vmask is_busy = partition * length < count;
    vreal backlog = gather(boundaries, is_busy ? 2 * partition : (vword)0);
    for (int step = 0; step < length && ANY(is_busy); step++) {
        const Arrival customer = arrival(partition * length + step, count, gaps, services, service);
        const vreal wait = backlog - customer.gap;
        is_busy = is_busy && customer.exists && wait > 0.0;
        scatter(wait, waits, customer.at, is_busy && wait > tolerance);
        backlog = wait + customer.service;
    }
}
