// The test that a device must pass before it counts as usable.
__kernel void probe(__global float *out)
{
    out[get_global_id(0)] = exp((float)get_global_id(0));
}
