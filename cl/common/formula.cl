<%include file="types.cl"/>
// Evaluate one expression for every element of some arrays, so that the small steps of a call stay on the device.
//
//     out[i] = ${expression}
//
// Layout: flat arrays of one length, and numbers. A work-item takes SPAN elements.
KERNEL void formula(int count,
% for name in arrays:
                    __global const real *${name}_array, long ${name}_array_offset,
% endfor
% for name in numbers:
                    real ${name}_number,
% endfor
                    __global real *out, long out_offset)
{
% for name in numbers:
    const vreal ${name} = ${name}_number;
% endfor
    FOR_EACH_VECTOR(i, count) {
% for name in arrays:
        const vreal ${name} = load_some(${name}_array + ${name}_array_offset + i, count - i);
% endfor
        store_some(${expression}, out + out_offset + i, count - i);
    }
}
