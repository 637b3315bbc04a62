<%include file="types.cl"/>
<%include file="elementary.cl"/>
// A fixed amount of typical arithmetic per lane, to compare devices by.
KERNEL void speed(int count, __global real *out)
{
    if (get_global_id(0) >= count) return;
    vreal v[4] = {0.1, 0.2, 0.3, 1.0 / (2 + get_global_id(0))};
    for (int step = 0; step < 256; step++) UNROLL for (int k = 0; k < 4; k++) v[k] = exp2_bounded(-v[k] - v[3]);
    out[get_global_id(0)] = lanes_sum(v[0] + v[1] + v[2]);
}
