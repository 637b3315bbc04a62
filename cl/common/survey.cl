<%! from stoclib.runtime.formulas import SURVEY %>\
<%include file="types.cl"/>
// Summary statistics of an array on the device: its sum, its numbers of zeros and NaNs, and its range.
//
// A work-item takes one part of the values, and writes one Survey. The kernel `reduce` then merges the Surveys.
${SURVEY.declaration()}

KERNEL void survey(int count, int parts, __global const real *values, long values_offset, __global Survey *surveys)
{
    const int part = get_global_id(0);
    if (part >= parts) return;
    vreal total = 0.0, zeros = 0.0, nans = 0.0;
    vreal highest = -INF, lowest = INF, largest = 0.0, least = INF;
    FOR_EACH_OF_PART(i, part, parts, count, WIDTH) {
        vreal x = load_some(values + values_offset + i, count - i);
        vmask exists = i + LANE < count;
        total += exists && isfinite(x) ? x : (vreal)0.0;
        zeros += exists && x == 0.0 ? (vreal)1.0 : (vreal)0.0;
        nans += exists && isnan(x) ? (vreal)1.0 : (vreal)0.0;
        highest = larger(x, highest);
        lowest = smaller(x, lowest);
        largest = x < INF ? larger(x, largest) : largest;
        least = x > 0.0 ? smaller(x, least) : least;
    }
    surveys[part].total = lanes_sum(total);
    surveys[part].zeros = lanes_sum(zeros);
    surveys[part].nans = lanes_sum(nans);
    surveys[part].highest = lanes_max(highest);
    surveys[part].minus_lowest = -lanes_min(lowest);
    surveys[part].largest = lanes_max(largest);
    surveys[part].minus_least = -lanes_min(least);
}
