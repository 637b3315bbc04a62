<%! from stoclib.queues.serving import HEADER %>\
<%include file="/common/types.cl"/>
<%include file="heap.cl"/>
// The waiting times at several servers, first come, first served. `free_at` is a heap of the times at which the servers
// become free, once they have served everyone who came earlier. So a customer's fate is known on arrival:
//
//     wait = max(earliest of free_at - now, 0);    if wait <= patience, that server is next free at now + wait + service
//
// A second heap, `leave_at`, has the time at which each place in the system becomes free. An arrival is lost if none is.
// A lost customer's wait is NaN, and one who gives up gets INF. Times that differ by `tolerance` count as equal.
//
// With a schedule, a service starts only while fewer customers are in service than servers are on duty. So `free_at`
// keeps only the latest times, one for each server on duty. The earlier ones are on the stack `off_duty`.
//
// Layout: a state is a row of `size` reals. Its times count from an origin that moves on with the arrivals.
//
//     | Header | free_at: heap_slots(servers) | off_duty: servers, with a schedule | leave_at: heap_slots(capacity) |
//
// Who does what: a work-item serves `each` consecutive customers. They are a block of one run of a simulation, or a
// partition of a trace. A queue forgets its past, so a partition's last customers alone, served from an empty system,
// give a good guess at the state that it leaves. Then all partitions are served whole. `hand_over` compares each guess
// with the state that the previous partition really left, and the host repeats the partitions that guessed wrongly.
${HEADER.declaration()}
#define HEADER_SIZE ${HEADER.size}
#define SHORTEST_WINDOW 64  // customers between two moves of the origin; a move touches the whole state

typedef struct {
    __global real *free_at;
    __global real *off_duty;
    int servers;  // the most that are ever on duty
    int on_duty;
    int period;  // the step of the schedule in which the next service can start
    real period_end;
} Staff;

FUNCTION void set_on_duty(Staff *staff, int wanted)
{
    for (; staff->on_duty > wanted; staff->on_duty--)
        staff->off_duty[staff->servers - staff->on_duty] = pop_earliest(staff->free_at, staff->on_duty);
    for (; staff->on_duty < wanted; staff->on_duty++)
        push_time(staff->free_at, staff->on_duty, staff->off_duty[staff->servers - staff->on_duty - 1]);
}

// Return the first time from `now` on at which a server is on duty and free, and move the schedule on to that time.
// No later customer can start sooner, so the schedule never has to go back.
FUNCTION real scheduled_start(Staff *staff, real now, __global const int *levels, int periods, real duration,
                              real tolerance)
{
    real start = later(now, staff->on_duty < staff->servers ? staff->off_duty[0] : staff->free_at[1]);
    for (int tried = 0; tried <= periods; tried++) {  // within a cycle, all servers are on duty
        if (start + tolerance >= staff->period_end) {
            const real passed = floor((start + tolerance - staff->period_end) / duration) + 1.0;
            staff->period_end += passed * duration;
            staff->period = modulo(staff->period + (int)fmod(passed, (real)periods), periods);
            set_on_duty(staff, levels[staff->period]);
        }
        start = later(later(start, staff->period_end - duration), staff->free_at[1]);
        if (start + tolerance < staff->period_end) break;
        start = staff->period_end;
    }
    return start;
}

// Serve the customers of each of `jobs` blocks, or of the listed `partitions`, from the states `found` to the states `left`.
// Without an array of `services` or `patiences`, all customers have the one `service` or `patience`. `capacity` is 0 if
// there is none. The system is `empty` again before the customer `restart`, and after every `trace_length` more.
// Only the `last` customers of a job are served, and as many before them as fill their first window.
KERNEL void serve(int jobs, int each, int last, int count, __global const int *partitions, __global const real *gaps,
                  __global const real *services, real service, __global const real *patiences, real patience,
                  int servers, int capacity, __global const int *levels, int periods, real duration, real tolerance,
                  real long_gap, int restart, int trace_length, int size, __global const real *empty,
                  __global const real *found, __global real *left, __global real *waits)
{
    if (get_global_id(0) >= jobs) return;
    const int job = partitions ? partitions[get_global_id(0)] : get_global_id(0);
    __global real *state = left + (size_t)job * size;
    if (found)
        for (int i = 0; i < size; i++) state[i] = found[(size_t)job * size + i];
    __global Header *header = (__global Header *)state;
    __global real *free_at = state + HEADER_SIZE;
    __global real *off_duty = free_at + heap_slots(servers);
    __global real *leave_at = off_duty + (periods > 1 ? servers : 0);

    const int first = job * each;
    const int customers = min(each, count - first);
    const int window = max(size / 4, SHORTEST_WINDOW);
    for (int done = max(customers - last, 0) / window * window; done < customers;) {
        if (done == restart) {
            for (int i = 0; i < size; i++) state[i] = empty[i];
            restart += trace_length;
        }
        Staff staff = {free_at, off_duty, servers, (int)header->on_duty, (int)header->period, header->period_end};
        real last_departure = header->last_departure;
        real now = 0.0;
        const int window_end = min(min(done + window, customers), restart);
        for (; done < window_end; done++) {
            const int k = first + done;
            real gap = gaps[k];
            if (gap > long_gap && now + gap > last_departure) {  // skip most of an idle time, which would cost digits
                const real kept = later(last_departure - now, long_gap);
                staff.period_end -= gap - kept;
                gap = kept;
            }
            now += gap;
            if (capacity && leave_at[1] > now + tolerance) {
                waits[k] = NAN;
                continue;
            }

            real start = periods > 1 ? scheduled_start(&staff, now, levels, periods, duration, tolerance) : free_at[1];
            start = start > now + tolerance ? start : now;
            const real limit = patiences ? patiences[k] : patience;
            real departure = now + limit;
            if (start <= departure + tolerance) {
                waits[k] = start - now;
                departure = start + (services ? services[k] : service);
                replace_earliest(free_at, staff.on_duty, departure);
            } else {
                waits[k] = INF;
            }
            if (capacity) replace_earliest(leave_at, capacity, departure);
            last_departure = later(departure, last_departure);
        }
        move_origin(free_at, size - HEADER_SIZE, now);
        header->on_duty = staff.on_duty;
        header->period = staff.period;
        header->period_end = periods > 1 ? staff.period_end - now : 0.0;
        header->last_departure = later(last_departure - now, 0.0);
    }
}

// A sum of 64-bit hashes (SplitMix64's finaliser). Heaps that hold the same times in another order have the same sum.
FUNCTION ulong checksum(__global const real *times, int count)
{
    ulong sum = 0;
    for (int i = 0; i < count; i++) {
        ulong bits = bits_of(times[i]);
        bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9UL;
        bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EBUL;
        sum += bits ^ (bits >> 31);
    }
    return sum;
}

// Each work-item copies the final state of one listed partition to the start of the next partition, and records whether
// that starting state has changed.
KERNEL void hand_over(int size, int servers, int jobs, __global const int *partitions, __global const real *left,
                      __global real *found, __global real *has_changed)
{
    const int job = get_global_id(0);
    if (job >= jobs) return;
    left += (size_t)partitions[job] * size;
    found += (size_t)(partitions[job] + 1) * size;
    const int rest = HEADER_SIZE + heap_slots(servers);  // where the servers' heap ends
    const bool same_servers = checksum(left, rest) == checksum(found, rest);
    const bool same_places = checksum(left + rest, size - rest) == checksum(found + rest, size - rest);
    has_changed[job] = !(same_servers && same_places);
    for (int i = 0; i < size; i++) found[i] = left[i];
}
