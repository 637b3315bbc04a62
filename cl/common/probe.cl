// The test that a device must pass before it counts as usable. It also counts the iterations of a long loop: Mesa's
// software device silently ends all loops once a work-item has made 65,535 iterations.
// It has a static function, as all our kernels do. OpenCL C 1.1 has none, so Mesa's older driver fails the test.
static float once_more(float counted, float one) { return counted * one + one; }

__kernel void probe(__global float *out, int iterations, float one)
{
    float counted = 0.0;
    for (int n = 0; n < iterations; n++) counted = once_more(counted, one);
    out[get_global_id(0)] = exp((float)get_global_id(0));
    out[4 + get_global_id(0)] = counted;
}
