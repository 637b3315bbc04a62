<%! from stoclib.stable.samples import BIN, JOB, MOMENTS %>\
<%include file="/common/types.cl"/>
// The moments of the values in each bin of sorted samples, from which the host makes a Gauss quadrature rule.
//
//     moment[k] = sum of w t^k,        t = (x - centre) / radius, which is in [-1, 1];  w = 1 without `weights`
//
// Layout: a job is a slice of `x` within one bin. A work-item takes one part of one job, a value in each lane.
// `sums` is (job, part, MOMENTS), and `reduce` adds up the parts.
#define MOMENTS ${MOMENTS}

${JOB.declaration()}

${BIN.declaration()}

KERNEL void moments(int job_count, int parts, __global const Job *jobs, __global const Bin *settings,
                    __global const real *x, __global const real *weights, __global real *sums)
{
    const int item = get_global_id(0);
    if (item >= job_count * parts) return;
    const int count = jobs[item / parts].count;
    const Bin bin = settings[item / parts];
    const int start = jobs[item / parts].start;

    vreal totals[MOMENTS];
    UNROLL for (int k = 0; k < MOMENTS; k++) totals[k] = 0.0;
    FOR_EACH_OF_PART(i, modulo(item, parts), parts, count, WIDTH) {
        const vreal position = (load_some(x + start + i, count - i) - bin.centre) / bin.radius;
        const vreal t = smaller(larger(position, -1.0), 1.0);  // rounding may have put it just outside
        vreal weight = 1.0;
        if (weights) weight = load_some(weights + start + i, count - i);
        vreal power = LANE + i < count ? weight : (vreal)0.0;
        UNROLL for (int k = 0; k < MOMENTS; k++) {
            totals[k] += power;
            power *= t;
        }
    }
    UNROLL for (int k = 0; k < MOMENTS; k++) sums[MOMENTS * item + k] = lanes_sum(totals[k]);
}
