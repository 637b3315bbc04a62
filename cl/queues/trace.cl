// A trace in partitions of `length` arrivals. Each lane of a work-item passes one partition, in order.
//
//     gaps, services, waits    (count)    arrival k comes gaps[k] after the one before, and needs services[k]
//
// Without `services`, every arrival needs `service`.
typedef struct {
    vword at;
    vmask exists;  // past the end of the trace, nothing comes and no time passes
    vreal gap;
    vreal service;
} Arrival;

BUILDER Arrival arrival(vword at, int count, __global const real *gaps, __global const real *services, real service)
{
    Arrival own;
    own.exists = at < count;
    own.at = own.exists ? at : (vword)(count - 1);
    own.gap = own.exists ? gather(gaps, own.at) : (vreal)0.0;
    own.service = own.exists ? (services ? gather(services, own.at) : (vreal)service) : (vreal)0.0;
    return own;
}

// The opposite of `gather`, for the lanes that are `chosen`.
FUNCTION void scatter(vreal values, __global real *table, vword at, vmask chosen)
{
% for lane in [f".s{lane:x}" for lane in range(width)] if width > 1 else [""]:
    if (chosen${lane}) table[at${lane}] = values${lane};
% endfor
}
