<%! from stoclib.phase_type.mixture_step import BRANCH %>\
<%include file="/common/types.cl"/>
<%include file="/common/elementary.cl"/>
<%include file="/common/team.cl"/>
// The E-step of hyper-Erlang models on weighted values, in closed form (Thummler, Buchholz and Telek).
//
//     log f_j(x) = log_constant_j + power_j log x - rate_j x,        r_j(x) = f_j(x) / sum of all f(x)
//
// r_j(x) is the responsibility of branch j for x. The branch's expected visits are the weighted sum of r_j(x). Its
// expected time is the weighted sum of x r_j(x).
//
// Layout: `firsts` says where each model's branches begin. Reports are (model, part, 1 + 2 * max_branches):
//
//     | log-likelihood | visits to each branch, then zeros | time in each branch, then zeros |
//
// Work: a work-item takes one model and one part of the values, with a value in each lane. On a GPU, a model with many
// branches goes to a team, whose members divide the branches among them.
#define OWNED ${-(-most // members)}
#define NEGLIGIBLE_LOG (-0.4 * EXP_LIMIT)  // of a responsibility: products of smaller ones would be subnormal, and slow

${BRANCH.declaration()}

// A GPU keeps an array in registers only if its loops are unrolled.
#define BRANCH_OF(n) (RANK + (n) * MEMBERS)
% if profile == "gpu":
#define EACH_OWNED(n) UNROLL for (int n = 0; n < OWNED; n++) if (BRANCH_OF(n) < size)
% else:
#define EACH_OWNED(n) for (int n = 0; n < size; n++)
% endif

TEAM_KERNEL void mixture(int count, int parts, int model_count, int max_branches, real unit,
                         __global const int *firsts, __global const Branch *branches, __global const real *values,
                         __global const real *weights, __global real *reports)
{
    DECLARE_LOCAL_MEMORY(1);
    if (TEAM_INDEX >= model_count * parts) return;
    const int model = TEAM_INDEX / parts;
    const int size = firsts[model + 1] - firsts[model];
    const real per_unit = 1.0 / unit;
    branches += firsts[model];

    vreal loglik = 0.0, visits[OWNED], times[OWNED];
    EACH_OWNED(n) visits[n] = times[n] = 0.0;
    FOR_EACH_OF_PART(i, modulo(TEAM_INDEX, parts), parts, count, WIDTH) {
        const vreal x = load_some(values + i, count - i) * per_unit;
        const vreal log_x = x > TINY ? log_positive(x) : (vreal)NO_LOG;
        vreal weight = weights ? load_some(weights + i, count - i) : (vreal)1.0;
        weight = i + LANE < count ? weight : (vreal)0.0;

        vreal r[OWNED], top = -INF, sum = 0.0;
        EACH_OWNED(n) {
            __global const Branch *branch = branches + BRANCH_OF(n);
            r[n] = branch->log_constant + branch->power * log_x - branch->rate * x;
            top = larger(r[n], top);
        }
        top = team_max(local_memory, top);
        EACH_OWNED(n) {  // relative to the largest: otherwise one long value would underflow every branch
            r[n] = r[n] - top > NEGLIGIBLE_LOG ? exp_clamped(r[n] - top) : (vreal)0.0;
            sum += r[n];
        }
        sum = team_sum(local_memory, sum);
        loglik += weight * (top + log_positive(sum));
        weight /= sum;
        EACH_OWNED(n) {
            visits[n] += r[n] * weight;
            times[n] += r[n] * weight * x;
        }
    }

    __global real *report = reports + (size_t)TEAM_INDEX * (1 + 2 * max_branches);
    __global real *all_visits = report + 1, *all_times = all_visits + max_branches;
    if (IS_LEADER) report[0] = lanes_sum(loglik);
    EACH_OWNED(n) all_visits[BRANCH_OF(n)] = lanes_sum(visits[n]);
    EACH_OWNED(n) all_times[BRANCH_OF(n)] = lanes_sum(times[n]);
    FOR_MY_SHARE(n, max_branches - size, 1) all_visits[size + n] = all_times[size + n] = 0.0;
}
