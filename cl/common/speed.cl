<%include file="types.cl"/>
<%include file="elementary.cl"/>
// A fixed amount of typical arithmetic per lane, for comparing the speeds of devices.
//
//     v[k] <- 2^-(v[k] + v[last]), STEPS times
//
// Each work-item has a few such dependency chains, so that the pipeline stays full. The kernel touches no memory.
#define CHAINS 4
#define STEPS 64

KERNEL void speed(int count, __global real *never)
{
    if (get_global_id(0) >= count) return;
    vreal v[CHAINS] = {0.1, 0.2, 0.3, 1.0 / (2 + get_global_id(0))};
    for (int step = 0; step < STEPS; step++)
        UNROLL for (int k = 0; k < CHAINS; k++) v[k] = exp2_bounded(-v[k] - v[CHAINS - 1]);
    // The sum is positive, but the compiler cannot know, and so must do the work.
    real sum = lanes_sum(v[0] + v[1] + v[2]);
    if (sum < 0.0) *never = sum;
}
