<%! from stoclib.stable.samples import FREQUENCY, JOB %>\
<%include file="/common/types.cl"/>
// The empirical characteristic function of many samples, at many frequencies.
//
//     (sum of w cos t (x - loc), sum of w sin t (x - loc)),        w = 1 without `weights`
//
// Layout: a job is a slice of `x` with its own setting. A work-item takes one part of one job, a value in each lane.
// `sums` is (job, part, 2), and `reduce` adds up the parts.
${JOB.declaration()}

${FREQUENCY.declaration()}

KERNEL void characteristic(int job_count, int parts, __global const Job *jobs, __global const Frequency *settings,
                           __global const real *x, __global const real *weights, __global real *sums)
{
    const int item = get_global_id(0);
    if (item >= job_count * parts) return;
    const int count = jobs[item / parts].count;
    const Frequency setting = settings[item / parts];
    const int start = jobs[item / parts].start;

    vreal cosines = 0.0, sines = 0.0;
    FOR_EACH_OF_PART(i, modulo(item, parts), parts, count, WIDTH) {
        const vreal angle = setting.t * (load_some(x + start + i, count - i) - setting.loc);
        const vmask is_counted = LANE + i < count && isfinite(angle);
        vreal weight = 1.0;
        if (weights) weight = load_some(weights + start + i, count - i);
        cosines += is_counted ? weight * cos(angle) : (vreal)0.0;
        sines += is_counted ? weight * sin(angle) : (vreal)0.0;
    }
    sums[2 * item] = lanes_sum(cosines);
    sums[2 * item + 1] = lanes_sum(sines);
}
