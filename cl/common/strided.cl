<%include file="types.cl"/>
// Copy a user's array of any strides and type into reals, in C order.
//
//     out[i] = values[sum over axes of index[axis] strides[axis]],    where i counts through `shape`
//
// A work-item takes one element. An axis that is broadcast has a stride of 0.
KERNEL void strided(int count, int axes, __global const long *shape, __global const long *strides,
                    __global const ${source} *values, long values_offset, __global real *out)
{
    if (get_global_id(0) >= count) return;
    int rest = get_global_id(0);
    long at = values_offset;
    for (int axis = axes - 1; axis >= 0; axis--) {
        at += modulo(rest, shape[axis]) * strides[axis];
        rest /= (int)shape[axis];
    }
    out[get_global_id(0)] = (real)values[at];
}
