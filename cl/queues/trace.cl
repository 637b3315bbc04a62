// A trace in partitions of `length` arrivals. Each lane of a work-item processes one partition, in order.
//
//     gaps, services, waits    (count)    arrival k comes gaps[k] after arrival k - 1, and needs services[k]
//
// Without `services`, every arrival needs `service`.
typedef struct {
    vword at;
    vmask exists;  // past the end of the trace, nothing arrives and no time passes
    vreal gap;
    vreal service;
} Arrival;

BUILDER Arrival arrival(vword at, int count, __global const real *gaps, __global const real *services, real service)
{
    Arrival customer;
    customer.exists = at < count;
    customer.at = customer.exists ? at : (vword)(count - 1);
    customer.gap = customer.exists ? gather(gaps, customer.at) : (vreal)0.0;
    customer.service = customer.exists ? (services ? gather(services, customer.at) : (vreal)service) : (vreal)0.0;
    return customer;
}

// The inverse of `gather`: store each `chosen` lane of `values` at its index in `table`.
FUNCTION void scatter(vreal values, __global real *table, vword at, vmask chosen)
{
% for lane in [f".s{lane:x}" for lane in range(width)] if width > 1 else [""]:
    if (chosen${lane}) table[at${lane}] = values${lane};
% endfor
}
