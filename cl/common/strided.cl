<%include file="types.cl"/>
<%
    size = {"char": 1, "short": 2, "int": 4, "float": 4, "long": 8, "double": 8}[source.removeprefix("u")]
    reversal = "".join(str(byte) for byte in reversed(range(size)))
%>\
// Copy a user's array of any strides, type and byte order into reals, in C order.
//
//     out[i] = the value at bytes[sum over axes of index[axis] strides[axis]],    where i counts through `shape`
//
// A work-item takes one element. An axis that is broadcast has a stride of 0. A value is read as bytes, so it need not
// be aligned.
FUNCTION ${source} value_at(__global const uchar *first, int is_swapped)
{
% if size == 1:
    return as_${source}(*first);
% else:
    const uchar${size} stored = vload${size}(0, first);
    return is_swapped ? as_${source}(stored.s${reversal}) : as_${source}(stored);
% endif
}

KERNEL void strided(int count, int axes, __global const long *shape, __global const long *strides, int is_swapped,
                    __global const uchar *bytes, long bytes_offset, __global real *out)
{
    if (get_global_id(0) >= count) return;
    int rest = get_global_id(0);
    long at = bytes_offset;
    for (int axis = axes - 1; axis >= 0; axis--) {
        at += modulo(rest, shape[axis]) * strides[axis];
        rest /= (int)shape[axis];
    }
    out[get_global_id(0)] = (real)value_at(bytes + at, is_swapped);
}
