<%include file="/common/types.cl"/>
<%include file="/common/elementary.cl"/>
// The E-step of hyper-Erlang models on weighted values, in closed form (Thummler, Buchholz and Telek).
// A work-item takes one model and `length` values. Each branch is (log constant, order - 1, rate), and
// `firsts` says where each model's branches begin. A report has, for each branch, the log-likelihood
// (in the first only), the expected visits and the expected time.
#define MOST ${most}

KERNEL void mixture(int count, int length, int models, int weighted, real unit, __global const int *firsts,
                    __global const real *branches, __global const real *values, __global const real *weights, __global real *reports)
{
    int parts = (count + length - 1) / length, model = get_global_id(0) / parts, part = modulo(get_global_id(0), parts);
    if (model >= models) return;
    int size = firsts[model + 1] - firsts[model];
    branches += 3 * firsts[model];
    reports += 3 * ((size_t)part * firsts[models] + firsts[model]);
    const real per_unit = 1.0 / unit;
    vreal loglik = 0.0, visits[MOST], times[MOST], shares[MOST];
    for (int j = 0; j < size; j++) visits[j] = times[j] = 0.0;
    for (int i = part * length; i < min((part + 1) * length, count); i += WIDTH) {
        vreal x = load_some(values + i, count - i) * per_unit, log_x = x > TINY ? log_positive(x) : (vreal)(-1e30), top = -INF, sum = 0.0;
        vreal weight = i + LANE < count ? (weighted ? load_some(weights + i, count - i) : (vreal)1.0) : (vreal)0.0;
        for (int j = 0; j < size; j++) {
            shares[j] = branches[3 * j] + branches[3 * j + 1] * log_x - branches[3 * j + 2] * x;
            top = larger(shares[j], top);
        }
        for (int j = 0; j < size; j++) {
            shares[j] = shares[j] - top > -0.4 * EXP_LIMIT ? exp_clamped(shares[j] - top) : (vreal)0.0;
            sum += shares[j];
        }
        loglik += weight * (top + log_positive(sum));
        weight /= sum;
        for (int j = 0; j < size; j++) {
            visits[j] += shares[j] * weight;
            times[j] += shares[j] * weight * x;
        }
    }
    for (int j = 0; j < size; j++) {
        reports[3 * j] = j ? 0.0 : lanes_sum(loglik);
        reports[3 * j + 1] = lanes_sum(visits[j]);
        reports[3 * j + 2] = lanes_sum(times[j]);
    }
}
